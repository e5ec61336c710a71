"""The CPU kernel: a traced loop as machine code. `kernel.py` is its interface."""
