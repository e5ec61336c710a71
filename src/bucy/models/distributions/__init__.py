"""The distributions of a reading about the sensor's value."""
