"""Filters for models whose mode is a Markov chain."""
