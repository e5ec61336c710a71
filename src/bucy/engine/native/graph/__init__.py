"""From jaxprs to a graph of scalar operations, and its derivative."""
