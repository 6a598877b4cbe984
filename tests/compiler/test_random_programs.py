"""Random programs, compiled natively, against XLA."""

import jax
import numpy as np
import pytest

from diffmech._compiler import as_kernel

from .random_programs import random_program

# Those that compile soonest. A seed's remainder by 12 sets the precision, the sizes and the loops.
QUICK_SEEDS = [0, 1, 3, 5, 7, 12, 15, 21, 22, 24, 28, 30, 31, 33, 36, 37, 38, 44, 46, 47, 49, 54]
SLOW_SEEDS = [x for x in range(64) if x not in QUICK_SEEDS]
ULPS = 8  # XLA's own elementary functions are off by several


def compare(seed):
    function, arguments, axes = random_program(seed)
    reference, kernel = jax.jit(function), as_kernel(function)
    each = [reference(*member) for member in zip(*arguments, strict=True)]
    expected = jax.tree.map(lambda *xs: np.stack(xs), *each)

    last = [x[-1] for x in arguments]
    batch = [x[0] if axis is None else x for x, axis in zip(arguments, axes, strict=True)]
    both = jax.jit(lambda last, batch: (kernel(*last), jax.vmap(kernel, axes)(*batch)))
    alone, together = both(last, batch)
    _assert_same(alone, each[-1], "alone")
    _assert_same(together, expected, "in lanes")


def _assert_same(found, expected, how):
    for x, y in zip(found[0], expected[0], strict=True):
        np.testing.assert_array_equal(x, y, how, strict=True)
    for x, y in zip(found[1], expected[1], strict=True):
        limits = np.finfo(y.dtype)
        np.testing.assert_allclose(x, y, ULPS * limits.eps, limits.tiny, err_msg=how, strict=True)


@pytest.mark.parametrize(
    "seed", [*QUICK_SEEDS, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW_SEEDS)]
)
def test_a_random_program_agrees_with_xla(seed, only_native):
    compare(seed)
