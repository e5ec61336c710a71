"""Integration across the switches and the events of a model."""
