"""The one loop over a record, on either back end and under every JAX transformation."""
