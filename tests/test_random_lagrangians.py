"""Random Lagrangians against an independent reference, and that reference against closed forms.

`python experiments/random_lagrangians.py --seeds SEED --draws DRAW --verbose` repeats a finding.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from .random_lagrangians import comparison, generator, reference
from .random_lagrangians.generator import Structure, Term

QUICK_SEEDS = [3, 5]
# In 34 a second derivative needs the same steps for a gradient and for its tangent. 74 lands
# exactly on a table's knot at zero.
SLOW_SEEDS = [9, 11, 34, 74]


@pytest.mark.parametrize(
    "seed", QUICK_SEEDS + [pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS]
)
def test_a_random_lagrangian_agrees_with_the_reference(seed):
    structure = generator.random_structure(seed)
    outcomes = list(comparison.compare(structure, range(10 if seed in QUICK_SEEDS else 20)))
    findings = [str(x) for x in outcomes if x.verdict in ("wrong", "not ok")]
    assert not findings, "\n".join([str(structure), *findings])
    assert sum(x.verdict == "passed" for x in outcomes) >= 0.8 * len(outcomes)


@pytest.mark.parametrize(
    ("options", "verdict"), [({"rtol": 1e-3}, "wrong"), ({"max_steps": 2}, "not ok")]
)
def test_an_inaccurate_result_and_a_failure_are_told_apart(options, verdict):
    structure = Structure(0, 1, (Term("quartic"),), "Tsit5", "value")
    assert [x.verdict for x in comparison.compare(structure, [1], **options)] == [verdict]


def test_the_seeds_reach_every_profile_place_solver_and_mode():
    structures = [generator.random_structure(seed) for seed in range(100)]
    terms = [term for structure in structures for term in structure.terms]
    assert {x.profile for x in terms} > {*generator.NARROW, *generator.KINKS, *generator.STEPS}
    assert {x.place for x in terms} > set(generator.PLACES)
    assert {x.solver for x in structures} == set(generator.SOLVERS)
    assert {x.mode for x in structures} == set(generator.ORDER_OF_MODE)


def follow(size, terms, inputs, end, **options):
    unpack = partial(generator.unpack, Structure(0, size, terms, "default", "value"))
    return reference.motion(terms, unpack, np.array(inputs), [end], tolerance=1e-12, **options)


def assert_follows(closed_form, size, terms, inputs, end, direction=None):
    """The state at `end`, and its first and second derivatives in every input."""
    inputs = np.array(inputs, float)
    direction = np.cos(np.arange(len(inputs))) if direction is None else np.array(direction, float)
    motion = follow(size, terms, inputs, end, direction=direction, spacing=3e-5)

    def state(x):
        position = partial(closed_form, *x)
        return jnp.hstack(jax.jvp(position, (end,), (1.0,)))

    exact = jax.jit(lambda x: (state(x), *jax.jvp(jax.jacfwd(state), (x,), (direction,))))
    value, first, second = exact(inputs)
    np.testing.assert_allclose(motion.states[0], value, rtol=0, atol=1e-10)
    np.testing.assert_allclose(motion.first[0], first, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(motion.second[0], second, rtol=1e-6, atol=1e-6)
    return motion.events


@pytest.mark.parametrize(("height", "event"), [(0.3, "refraction"), (2.0, "reflection")])
def test_the_reference_obeys_snells_law_at_a_moving_step(height, event):
    def position(x, y, vx, vy, height, offset, speed, tilt, t):
        length = jnp.sqrt(1 + tilt**2)
        before = (vx + tilt * vy - speed) / length  # along the normal, in the step's frame
        after = jnp.sqrt(before**2 - 2 * height) if event == "refraction" else -before
        since = t - (offset - x - tilt * y) / length / before
        kick = (after - before) * jnp.array([1, tilt]) / length
        return jnp.array([x + vx * t, y + vy * t]) + kick * since

    terms, inputs = (Term("potential", "where", "moving"),), [-1, 0, 1.5, 0.4, height, 0, 0.2, 0.5]
    assert assert_follows(position, 2, terms, inputs, 2.0) == (event,)


def test_the_reference_bounces_a_ball():
    def height(q, v, gravity, start, wall, floor, t):
        landing = jnp.sqrt(v**2 + 2 * gravity * (q - floor))
        since = t - (v + 5 * landing) / gravity  # the third bounce
        return floor + landing * since - gravity * since**2 / 2

    terms = (Term("potential", "where", "time"), Term("potential", "cond", "plane"))
    assert assert_follows(height, 1, terms, [1, 0.3, 9.8, -1, 50, 0], 2.6) == ("reflection",) * 3


def test_the_reference_keeps_the_momentum_when_the_mass_jumps():
    def position(q, v, added, when, t):
        return q + v * when + v / (1 + added) * (t - when)

    assert_follows(position, 1, (Term("mass", "where", "time"),), [0.2, 1, 0.7, 0.9], 2.0)


def test_the_reference_moves_a_kink():
    def position(q, v, slope, corner, t):
        return q + v * t - slope * (t - (corner - q) / v) ** 2 / 2

    assert_follows(position, 1, (Term("potential", "relu", "plane"),), [0, 1, 1, 1], 2.0)


@pytest.mark.parametrize("strength", [0.0, 1.5])
def test_the_reference_drives_an_oscillator(strength):
    def position(q, v, stiffness, strength, frequency, t):
        natural, response = jnp.sqrt(stiffness), strength / (stiffness - frequency**2)
        free = (q - response) * jnp.cos(natural * t) + v / natural * jnp.sin(natural * t)
        return free + response * jnp.cos(frequency * t)

    assert_follows(position, 1, (Term("spring"), Term("drive")), [1, 0, 1.2, strength, 30], 3.0)


def test_the_reference_feels_a_brief_pulse():
    def position(q, v, strength, when, width, t):
        return q + v * t + strength * width * np.sqrt(np.pi) * (t - when)

    terms, inputs = (Term("force", "gaussian", "time"),), [0, 0, 100, 1.7, 0.002]
    assert_follows(position, 1, terms, inputs, 3.0, direction=[1, 1, 1, 1, 0.002])


def test_the_reference_drops_a_body_against_drag():
    def height(q, v, drag, gravity, t):
        terminal, phase = jnp.sqrt(gravity / drag), jnp.sqrt(gravity * drag) * t
        return q - jnp.log(jnp.cosh(phase) - v / terminal * jnp.sinh(phase)) / drag

    assert_follows(height, 1, (Term("drag"),), [0, 0, 0.1, 9.8], 2.0)


@pytest.mark.parametrize(
    ("terms", "inputs", "reason"),
    [
        ((Term("potential", "where", "plane"),), [-1, 1, 0.5, 0], "threshold"),
        ((Term("spring"), Term("force", "where", "plane")), [0, 1, 1, 1, 1], "grazing"),
        ((Term("force", "where", "time"),), [0, 1, 1, 2 - 1e-9], "output"),
    ],
)
def test_the_reference_is_unsure_near_a_change_of_events(terms, inputs, reason):
    with pytest.raises(reference.Unsure, match=reason):
        follow(1, terms, inputs, 2.0)
