import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipj

import diffmech as dm

oscillator = dm.Lagrangian(lambda t, q, v, args: (v**2 - q**2) / 2)
kepler = dm.Lagrangian(lambda t, q, v, mu: v @ v / 2 + mu / jnp.linalg.norm(q))


def double_pendulum(t, q, v, args):
    kinetic = v[0] ** 2 + v[1] ** 2 / 2 + v[0] * v[1] * jnp.cos(q[0] - q[1])
    return kinetic + 2 * jnp.cos(q[0]) + jnp.cos(q[1])


def test_an_oscillator_runs_to_1000_from_python_integers():
    path = dm.integrate(oscillator, 1, 0, [0, 1000])
    assert path.q.dtype == path.ts.dtype == jnp.float64
    assert path.result == diffrax.RESULTS.successful
    assert path.q[-1] == pytest.approx(np.cos(1000), abs=1e-9)


def test_a_wide_pendulum_follows_the_elliptic_function_at_every_output():
    system = dm.Lagrangian(lambda t, q, v, args: v**2 / 2 + args["g"] * jnp.cos(q))
    ts, k = np.linspace(0, 30, 1001), np.sin(1.4)
    path = dm.integrate(system, 0.0, 2 * k * 3, ts, {"g": 9.0})
    np.testing.assert_allclose(path.q, 2 * np.arcsin(k * ellipj(3 * ts, k**2)[0]), atol=2e-9)


def test_explicit_time_a_force_and_pytrees_match_scipy():
    system = dm.Lagrangian(
        lambda t, q, v, _: (2 + jnp.sin(t)) * v["x"] ** 2 / 2 - q["x"] ** 4 / 4,
        force=lambda t, q, v, _: {"x": jnp.cos(2 * t) - v["x"] / 10},
    )

    def field(t, y):
        return y[1], (np.cos(2 * t) - y[1] * (0.1 + np.cos(t)) - y[0] ** 3) / (2 + np.sin(t))

    ts = np.linspace(3, -7, 9)
    expected = solve_ivp(field, (3, -7), [1, 0], "DOP853", ts, rtol=1e-13, atol=1e-13).y
    path = dm.integrate(system, {"x": 1.0}, {"x": 0.0}, ts)
    np.testing.assert_allclose([path.q["x"], path.v["x"]], expected, atol=1e-10)


def test_an_eccentric_inner_orbit_goes_out_for_900_days_and_back():
    mu = 2.959122e-4
    r, v = dm.orbits.Keplerian(0.65, 0.7, 0.3, 1.0, 2.0, 0.5).to_state(mu)
    out = dm.integrate(kepler, r, v, [0.0, 900.0], mu, atol=1e-14)
    back = dm.integrate(kepler, out.q[-1], out.v[-1], [900.0, 0.0], mu, atol=1e-14)
    np.testing.assert_allclose(out.q[-1], dm.orbits.propagate(r, v, 900.0, mu)[0], atol=1e-10)
    np.testing.assert_allclose(back.q[-1], r, atol=1e-10)


SOLVERS = [
    (None, {}, 1e-11),
    (None, {"dt": 0.3}, 1e-9),
    (diffrax.Tsit5(), {"rtol": 1e-9}, 1e-8),
    (diffrax.Heun(), {}, 1e-4),
    (diffrax.Euler(), {"dt": 1e-4}, 1e-3),
    (diffrax.SemiImplicitEuler(), {"dt": 1e-3}, 1e-3),
    (diffrax.LeapfrogMidpoint(), {"dt": 1e-3}, 1e-5),
    (diffrax.ReversibleHeun(), {"dt": 1e-3}, 1e-5),
    (diffrax.EulerHeun(), {"dt": 1e-4}, 1e-3),
    (diffrax.HalfSolver(diffrax.Midpoint()), {"rtol": 1e-8}, 1e-4),
    (diffrax.ImplicitEuler(), {"dt": 1e-3}, 1e-2),
    (diffrax.Kvaerno5(), {"rtol": 1e-9}, 1e-7),
    pytest.param(diffrax.Kvaerno3(), {"dt": 1e-2}, 1e-6, marks=pytest.mark.slow),
    pytest.param(diffrax.KenCarp4(), {}, 1e-9, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("solver", "options", "error"), SOLVERS)
def test_every_solver_visits_both_sides_repeats_and_the_start(solver, options, error):
    ts = np.array([3, -5, 1, 0, 1, -0.2345])
    path = dm.integrate(oscillator, 1.0, 0.5, ts, t0=0, solver=solver, **options)
    np.testing.assert_array_equal(path.ts, ts)
    np.testing.assert_allclose(path.q, np.cos(ts) + np.sin(ts) / 2, rtol=0, atol=error)
    assert (path.q[3], path.v[3], path.q[2]) == (1.0, 0.5, path.q[4])
    only_start = dm.integrate(oscillator, 1.0, 0.5, 0 * ts, t0=0, solver=solver, **options)
    np.testing.assert_array_equal(only_start.q, 1.0)


@pytest.mark.parametrize(
    ("solver", "order", "dt"),
    [(diffrax.Ralston(), 2, 0.02), (diffrax.Dopri5(), 5, 0.1), (diffrax.Dopri8(), 8, 0.8)],
)
def test_outputs_off_the_grid_have_the_solvers_full_order(solver, order, dt):
    ts = np.linspace(0, 7.77, 50)
    errors = [
        np.abs(dm.integrate(oscillator, 1.0, 0.0, ts, solver=solver, dt=h).q - np.cos(ts)).max()
        for h in (dt, dt / 2)
    ]
    assert np.log2(errors[0] / errors[1]) > order - 0.2


def test_fixed_steps_are_diffraxs_own_whatever_the_outputs():
    term = diffrax.ODETerm(lambda t, y, args: jnp.array([y[1], -y[0]]))
    theirs = diffrax.diffeqsolve(term, diffrax.Bosh3(), 0, 5, 0.25, jnp.array([1.0, 0])).ys[0]
    for ts in ([0, 0.5, 1, 5], [0, 0.1, 3.33, 5]):
        path = dm.integrate(oscillator, 1.0, 0.0, ts, solver=diffrax.Bosh3(), dt=0.25)
        np.testing.assert_allclose([path.q[-1], path.v[-1]], theirs, rtol=1e-14)


def test_dt_with_a_tolerance_bounds_the_step_so_that_a_brief_kick_is_felt():
    kick = lambda t, q, v, args: jnp.exp(-(((t - 70) / 0.05) ** 2))
    system = dm.Lagrangian(lambda t, q, v, args: v**2 / 2, force=kick)
    path = dm.integrate(system, 0.0, 0.0, [0, 100], rtol=1e-10, dt=0.1)
    assert path.v[-1] == pytest.approx(0.05 * np.sqrt(np.pi), rel=1e-8)


def test_float32_is_followed():
    path = dm.integrate(oscillator, jnp.float32(1), 0.0, np.linspace(0, 10, 3))
    assert path.q.dtype == path.ts.dtype == jnp.float32
    np.testing.assert_allclose(path.q, np.cos([0, 5, 10]), atol=2e-5)


def test_a_plain_lagrangians_loop_is_compiled_as_one_kernel():
    system, ts = dm.Lagrangian(double_pendulum), jnp.linspace(0, 1000, 100)
    solve = jax.jit(lambda q: dm.integrate(system, q, 0 * q, ts))
    text = solve.lower(jnp.ones(2)).compile().as_text()
    entry = text[text.index("\nENTRY") :]
    assert entry.count('custom_call_target="diffmech_kernel"') == 1
    assert " while(" not in text


def test_a_collision_raises_with_its_time_and_is_a_value_under_vmap():
    r = jnp.array([1.0, 0.0])
    with pytest.raises(dm.SolveError, match=r"stopped at t = 1\.1107.*collision"):
        dm.integrate(kepler, r, 0 * r, [0, 1, 2], 1.0)
    speeds = jnp.array([[0.0, 0.0], [0.0, 1.0]])
    paths = jax.vmap(lambda v: dm.integrate(kepler, r, v, [0, 1, 2], 1.0))(speeds)
    np.testing.assert_array_equal(paths.ok, [False, True])
    np.testing.assert_array_equal(jnp.isnan(paths.q[0, :, 0]), [False, False, True])
    np.testing.assert_allclose(paths.q[1, 2], [np.cos(2), np.sin(2)], atol=1e-11)


def test_other_failures_are_named():
    path = dm.integrate(oscillator, 1, 0, [0, 1000], max_steps=10, throw=False)
    assert path.result == diffrax.RESULTS.max_steps_reached
    assert "max_steps" in path.message
    with pytest.raises(dm.InputError, match="NaN or infinite"):
        dm.integrate(oscillator, np.nan, 0, [0, 1000])
    with pytest.raises(dm.SolveError, match="Reduce dt"):
        dm.integrate(oscillator, 1, 0, [0, 1e5], dt=50.0)
    polar = dm.Lagrangian(lambda t, q, v, args: v[0] ** 2 + q[0] ** 2 * v[1] ** 2)
    with pytest.raises(dm.InputError, match=r"singular at t = 0.*v\[1\]"):
        dm.integrate(polar, jnp.zeros(2), jnp.ones(2), [0, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ts": 10.0}, r"ts=\[0, T\]"),
        ({"v0": jnp.zeros(3)}, r"v has shape \(3,\)"),
        ({"system": double_pendulum}, "diffmech.Lagrangian"),
        ({"solver": diffrax.Tsit5}, "instance of a diffrax solver"),
        ({"solver": diffrax.Euler()}, "Give dt"),
        ({"solver": diffrax.SemiImplicitEuler(), "dt": 0.1}, "depend on the velocity"),
        ({"solver": diffrax.SRA1(), "dt": 0.1}, "Brownian"),
        ({"dt": 0.0}, "positive step"),
        ({"rtol": -1.0}, "negative"),
    ],
)
def test_bad_arguments_name_the_remedy(change, message):
    good = {"system": dm.Lagrangian(double_pendulum), "q0": jnp.ones(2), "v0": jnp.ones(2)}
    with pytest.raises(dm.InputError, match=message):
        dm.integrate(**(good | {"ts": [0, 1]} | change))


@pytest.mark.parametrize("options", [{}, pytest.param({"dt": 0.01}, marks=pytest.mark.slow)])
def test_a_float32_state_keeps_float64_times_apart(options):
    epoch = 2451545.0
    system = dm.Lagrangian(lambda t, q, v, _: v**2 / 2 + q * jnp.cos(t - epoch))
    ts = epoch + np.array([0, 0.1, 3])
    path = dm.integrate(system, np.float32(0), np.float32(0), ts, **options)
    assert path.q.dtype == np.float32
    np.testing.assert_array_equal(path.ts, ts)
    np.testing.assert_allclose(path.q, 1 - np.cos(ts - epoch), atol=1e-5)
