"""Outputs and states at any times, with the uncertainty of fitted parameters."""
