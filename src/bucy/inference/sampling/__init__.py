"""The posterior density, for samplers."""
