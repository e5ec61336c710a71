"""What a fit optimises: the parameter vector, the experiments and the priors."""
