"""The two process-wide settings that importing diffmech makes. A user's own choice wins."""

import importlib.metadata
import os
import sys
import warnings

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


def _fuse_loops() -> None:
    before = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = after = with_fused_loops(before)
    bridge = sys.modules.get("jax._src.xla_bridge")
    if after != before and bridge and bridge.backends_are_initialized():
        warnings.warn(
            "diffmech was imported after JAX had started, so small systems will integrate about "
            "ten times slower. Import diffmech before making any JAX array.",
            stacklevel=1,
        )


if importlib.metadata.version("jax").startswith(("0.10.", "0.11.")):  # later ones fuse by default
    _fuse_loops()
if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:  # JAX reads this when it is imported, which takes longer than the command's help may
        os.environ["JAX_ENABLE_X64"] = "1"
