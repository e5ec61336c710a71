"""Records of observations and inputs; reading and writing tables."""
