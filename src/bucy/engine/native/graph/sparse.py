"""Rules for sparse Jacobians and their factorisation."""

RULES = {}
