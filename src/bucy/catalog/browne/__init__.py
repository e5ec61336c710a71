"""Browne's switching system, and the paper's study."""
