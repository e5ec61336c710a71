"""Paths and records drawn from a model."""
