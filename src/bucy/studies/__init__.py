"""Monte Carlo studies of filters."""
