"""Fitting, uncertainty, diagnostics and experiment design."""
