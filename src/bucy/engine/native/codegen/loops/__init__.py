"""Blocks with arrays in them, as loops of vector instructions."""
