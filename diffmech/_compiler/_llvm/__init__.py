"""Scalar code with loops and memory, and the machine code that LLVM makes of it."""
