"""Choosing XLA, being left to it, and asking why; and programs that outlive their process."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import diffmech as dm
from diffmech._compiler import as_kernel
from diffmech._compiler._ffi._runtime import TARGET
from diffmech.solvers import backend, explain_backend

spring = dm.Lagrangian(lambda t, q, v, k: (v**2 - k * q**2) / 2)
STIFFNESSES = np.linspace(0.5, 3, 11)
cube = as_kernel(lambda x: x**3)


def position(k, system=spring):
    """Which is cos √k."""
    return dm.integrate(system, 1.0, 0.0, jnp.array([0, 1.0]), k).q[-1]


def quarter_period(k):
    crossing = lambda t, q, v, k: q
    return dm.integrate(spring, 1.0, 0.0, jnp.array([0, 9.0]), k, event=crossing).ts[-1]


def run_python(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | environment, text=True, timeout=120)


EXACT = np.pi / 2 / np.sqrt(STIFFNESSES)
SLOPES = -EXACT / STIFFNESSES / 2


@pytest.mark.parametrize(
    ("function", "k", "exact"),
    [
        pytest.param(quarter_period, STIFFNESSES[0], EXACT[0], id="one", marks=pytest.mark.slow),
        pytest.param(jax.vmap(quarter_period), STIFFNESSES, EXACT, id="a batch"),
        pytest.param(
            jax.vmap(jax.grad(quarter_period)),
            STIFFNESSES,
            SLOPES,
            id="gradients",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_both_back_ends_find_the_same_event(function, k, exact):
    found, function = {}, jax.jit(function)
    for name in "native", "xla":
        with backend(name):
            lowered = function.lower(k)
        assert (TARGET in lowered.as_text()) == (name == "native")
        found[name] = lowered.compile()(k)
    np.testing.assert_allclose(found["native"], found["xla"], rtol=1e-13)
    np.testing.assert_allclose(found["native"], exact, rtol=1e-11)


def test_it_tells_which_back_end_an_integration_gets():
    assert explain_backend(position, 2.0) == "native: lanes=1, threads=1"
    with backend("xla"):
        assert explain_backend(position, 2.0) == "xla: it was asked for"
    told = explain_backend(jax.vmap(position), STIFFNESSES)
    assert re.fullmatch(r"native: lanes=[248], threads=\d+", told)
    assert explain_backend(jnp.sin, 2.0) == "xla: it integrates nothing"


def test_the_environment_chooses_unless_the_program_does(monkeypatch):
    monkeypatch.setenv("DIFFMECH_BACKEND", "xla")
    assert explain_backend(cube, STIFFNESSES) == "xla: it was asked for"
    with backend("native"):
        assert explain_backend(cube, STIFFNESSES).startswith("native")


def test_an_unknown_back_end_is_refused_with_the_choices(monkeypatch):
    with pytest.raises(dm.InputError, match=r"'llvm'.*'native' or 'xla'"):
        backend("llvm")
    monkeypatch.setenv("DIFFMECH_BACKEND", "llvm")
    with pytest.raises(dm.InputError, match=r"DIFFMECH_BACKEND is 'llvm'.*native or xla"):
        explain_backend(cube, STIFFNESSES)


def in_numpy(x):
    return jax.pure_callback(np.cbrt, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def large_products(x):
    matrix = jnp.cos(jnp.outer(jnp.arange(200), jnp.arange(200)) * x[0])
    return lax.fori_loop(0, 2, lambda _, y: matrix @ y / 10, matrix)[0]


LEFT_TO_XLA = {
    "callback": in_numpy,
    "eigh": lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + 1),
    "float16": lambda x: x.astype(jnp.float16) * 2,
    "large matrices": large_products,
}


@pytest.mark.parametrize("reason", LEFT_TO_XLA)
def test_what_the_back_end_lacks_is_left_to_xla(reason):
    function, x = LEFT_TO_XLA[reason], np.arange(1.0, 4)
    told = explain_backend(as_kernel(function), x)
    assert told.startswith("xla: ")
    assert reason in told
    np.testing.assert_array_equal(jax.jit(as_kernel(function))(x), jax.jit(function)(x))


@pytest.mark.slow
def test_a_lagrangian_with_an_operation_that_it_lacks_is_integrated_by_xla():
    def lagrangian(t, q, v, k):
        stiffness = jnp.linalg.eigvalsh(jnp.array([[k, 1], [1, k]]))[0] + 1  # which is k
        return (v**2 - stiffness * q**2) / 2

    system = dm.Lagrangian(lagrangian)
    assert explain_backend(position, 2.0, system) == "xla: it uses the operation eigh"
    assert position(2.0, system) == pytest.approx(np.cos(np.sqrt(2)), abs=1e-11)


RUN_EXPORTED = """
import pathlib, sys, jax
print(jax.export.deserialize(bytearray(pathlib.Path(sys.argv[1]).read_bytes())).call(2.0))
assert "diffmech" not in sys.modules
"""


def test_an_exported_integration_runs_without_diffmech(tmp_path):
    function = jax.jit(position)
    assert TARGET in function.lower(2.0).as_text()  # which the export must not take over
    (path := tmp_path / "program").write_bytes(jax.export.export(function)(2.0).serialize())
    printed = run_python(RUN_EXPORTED, path, JAX_ENABLE_X64="1")
    assert float(printed) == pytest.approx(np.cos(np.sqrt(2)), abs=1e-11)


COUNT_HITS = """
import diffmech as dm, jax, numpy as np

spring = dm.Lagrangian(lambda t, q, v, k: (v**2 - k * q**2) / 2)
position = lambda k: dm.integrate(spring, 1.0, 0.0, np.array([0, 1.0]), k).q[-1]
lowered, events = jax.jit(jax.vmap(position)).lower(np.arange(11.0)), []
assert "diffmech_kernel" in lowered.as_text()
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
compiled = lowered.compile()
print(events.count("/jax/compilation_cache/cache_hits"), *np.asarray(compiled(np.arange(11.0))))
"""


@pytest.mark.slow
def test_jaxs_own_cache_serves_a_program_with_a_kernel_to_another_process(tmp_path):
    for expected_hits in "01":
        hits, *positions = run_python(
            COUNT_HITS,
            JAX_COMPILATION_CACHE_DIR=str(tmp_path / "jax"),
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
            XDG_CACHE_HOME=str(tmp_path / expected_hits),  # so the kernel is compiled each time
        ).split()
        assert hits == expected_hits
        np.testing.assert_allclose(
            np.array(positions, float), np.cos(np.arange(11) ** 0.5), atol=1e-11
        )
