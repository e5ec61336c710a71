"""A traced step to machine code. Knows nothing of filters."""
