"""The two process-wide settings that importing diffmech makes. A user's own choice wins."""

import os

import jax

_OPTIONS = "--xla_backend_extra_options="
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"


def with_fused_loops(flags: str) -> str:
    """`XLA_FLAGS` that compile each small loop as one kernel, unless `flags` have a say on it.

    Otherwise every tiny operation in a loop is dispatched on its own, which is ten times slower.
    """
    if _THRESHOLD in flags:
        return flags
    setting = f"{_OPTIONS}{_THRESHOLD}=100000000"
    if _OPTIONS in flags:
        return flags.replace(_OPTIONS, f"{setting},")
    return f"{flags} {setting}".strip()


os.environ["XLA_FLAGS"] = with_fused_loops(os.environ.get("XLA_FLAGS", ""))
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
