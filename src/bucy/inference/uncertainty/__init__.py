"""Standard errors, identifiability and profile likelihoods."""
