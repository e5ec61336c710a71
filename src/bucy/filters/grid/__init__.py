"""The filter that solves for the density on a grid."""
