import os
import subprocess
import sys

import pytest

from diffmech._startup import with_fused_loops


@pytest.mark.parametrize(
    ("setting", "dtype"), [({}, "float64"), ({"JAX_ENABLE_X64": "0"}, "float32")]
)
def test_import_sets_float64_unless_told_otherwise_and_loads_no_astronomy(setting, dtype):
    program = (
        "import sys, diffmech, jax.numpy as jnp;"
        "print(jnp.ones(1).dtype, *{'matplotlib', 'jplephem', 'erfa'} & set(sys.modules))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"} | setting
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.split() == [dtype]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_any_export_can_be_the_first_used_even_while_tracing():
    """Modules load on first use, so none may rely on another's loading, or make an array."""
    program = """
import os, diffmech as dm, diffrax, erfa, optax
from jax._src import xla_bridge
for package in [getattr(dm, name) for name in dm._PACKAGES]:
    for name in package.__all__:
        if not os.fork():
            getattr(package, name)
            os._exit(xla_bridge.backends_are_initialized())
        assert os.wait()[1] == 0, name
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_users_own_xla_flags_are_kept():
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
    assert with_fused_loops(own) == own
    merged = with_fused_loops("--xla_dump_to=x --xla_backend_extra_options=a=1")
    assert merged.startswith("--xla_dump_to=x --xla_backend_extra_options=xla_cpu_small_while")
    assert merged.endswith(",a=1")
