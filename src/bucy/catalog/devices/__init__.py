"""The catalog on another device: whether it agrees with the CPU, and how fast it is."""
