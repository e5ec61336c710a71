"""Filters for one state: those with error bounds, and the Beneš filter."""
