"""The loop as a JAX primitive, on the kernel or on XLA."""
