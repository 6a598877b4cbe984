import os
import subprocess
import sys

import pytest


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


@pytest.mark.parametrize("flags", [None, "--xla_cpu_enable_fast_math=false"])
def test_xlas_flags_are_left_alone(flags):
    program = (
        "import os, diffmech as dm;"
        "dm.integrate(dm.Lagrangian(lambda t, q, v, _: v**2 - q**2), 1.0, 0.0, [0, 1]);"
        "print(os.environ.get('XLA_FLAGS'))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    environment |= {"XLA_FLAGS": flags} if flags else {}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == str(flags)
