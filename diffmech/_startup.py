"""The one process-wide setting that importing diffmech makes. A user's own choice wins."""

import os
import sys

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:  # JAX reads this when it is imported, which takes longer than the command's help may
        os.environ["JAX_ENABLE_X64"] = "1"
