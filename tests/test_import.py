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


def test_a_users_own_xla_flags_are_kept():
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
    assert with_fused_loops(own) == own
    merged = with_fused_loops("--xla_dump_to=x --xla_backend_extra_options=a=1")
    assert merged.startswith("--xla_dump_to=x --xla_backend_extra_options=xla_cpu_small_while")
    assert merged.endswith(",a=1")
