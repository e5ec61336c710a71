"""The search for the maximum of a likelihood, and the curvature there."""
