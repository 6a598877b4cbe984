"""That our own solvers and models are compiled natively. XLA would give the same, only slowly."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffmech as dm
from diffmech.solvers import Composition, GaussRadau, Rattle, Variational, explain_backend


def swing(t, q, v, g):
    return v @ v / 2 + g * jnp.sum(jnp.cos(q))


PLAIN = dm.Lagrangian(swing)
HELD = dm.Lagrangian(swing, holonomic=lambda t, q, g: jnp.linalg.norm(q) - 1)
KINKED = dm.Lagrangian(swing, force=lambda t, q, v, g: jnp.interp(q, jnp.arange(3), jnp.ones(3)))
CASES = {
    "events": (PLAIN, {"event": dm.Impact(lambda t, q, g: q[0] + 0.5)}),
    "switches": (KINKED, {}),
    "constraints": (HELD, {}),
    "Tsit5": (PLAIN, {"solver": diffrax.Tsit5()}),
    "Kvaerno5": (PLAIN, {"solver": diffrax.Kvaerno5()}),
    "GaussRadau": (PLAIN, {"solver": GaussRadau()}),
    "Composition": (PLAIN, {"solver": Composition(4), "dt": 0.1}),
    "Variational": (PLAIN, {"solver": Variational(4), "dt": 0.1}),
    "Rattle": (HELD, {"solver": Rattle(2), "dt": 0.1}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_batch_and_its_gradient(name):
    system, options = CASES[name]
    q = np.tile([0.6, 0.8], (20, 1))

    def loss(g):
        return jnp.sum(dm.ensemble(system, q, 0 * q, [0, 1], g, **options).q ** 2)

    lines = explain_backend(jax.grad(loss), np.array(1.0)).splitlines()
    assert {line.split(":")[0] for line in lines} == {"native"}, lines
