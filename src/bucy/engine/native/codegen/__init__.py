"""From the scalar graph to LLVM IR."""
