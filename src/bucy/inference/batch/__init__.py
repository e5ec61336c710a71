"""A separate fit of every record of a batch, and the bootstrap."""
