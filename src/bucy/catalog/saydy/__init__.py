"""Saydy's scalar examples, and the paper's studies."""
