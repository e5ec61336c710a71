"""Nodes that stand for whole arrays, with which a large step is a sequence of loops."""
