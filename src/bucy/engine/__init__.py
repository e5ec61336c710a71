"""Runs a traced loop fast. It knows nothing of filters."""
