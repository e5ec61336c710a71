"""Models and fitting problems from the exchange formats of systems biology."""
