"""Bounds on the mean square error of a filter."""
