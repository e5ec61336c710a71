"""Expectations under a Gaussian: linearised, exact polynomial, and sigma points."""
