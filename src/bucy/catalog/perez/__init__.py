"""Perez's cubic sensor, and the paper's experiment."""
