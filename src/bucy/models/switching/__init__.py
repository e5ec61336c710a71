"""Models whose equations switch with a Markov chain."""
