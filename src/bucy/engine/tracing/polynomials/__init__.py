"""Finds the polynomial that a traced function computes."""
