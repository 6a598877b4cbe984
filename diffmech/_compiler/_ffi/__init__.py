"""How XLA calls a kernel: through its foreign function interface, with no C extension."""
