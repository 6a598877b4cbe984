"""Keeping compiled code between runs, since compiling takes longer than fitting."""

import os
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """Use JAX's cache where the user has set one, else our own. Do without if none is writable."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "diffmech"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
