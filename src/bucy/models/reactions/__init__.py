"""Models from chemical reactions."""
