"""Code for processors other than this one: made for ARM, and made and run for older x86."""

import functools
import platform
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj

import diffmech as dm
from diffmech._compiler import _backends
from diffmech._compiler._ffi import _runtime
from diffmech._compiler._llvm import _machine
from diffmech._compiler._llvm._machine import Machine, compile_text
from diffmech._compiler._native import translate

from .test_random_programs import compare

AVX2 = Machine("x86_64-unknown-linux-gnu", "haswell", "+avx,+avx2,+fma")
SSE2 = Machine("x86_64-unknown-linux-gnu", "x86-64", "")
ARM_LINUX = Machine("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
ARM_APPLE = Machine("arm64-apple-darwin23.0.0", "apple-m1", "")
ARM = [pytest.param(ARM_LINUX, id="Linux"), pytest.param(ARM_APPLE, id="Apple")]
ARM_HEADERS = {  # ELF's and Mach-O's marks, and their numbers for the processor
    ARM_LINUX: rb"(?s)\x7fELF.{14}\xb7\x00",
    ARM_APPLE: rb"\xcf\xfa\xed\xfe\x0c\x00\x00\x01",
}

pendulum = dm.Lagrangian(lambda t, q, v, args: v**2 / 2 + jnp.cos(q))
SPEEDS, END = np.linspace(0.1, 1.9, 11), 5.0


def angle(speed):
    return dm.integrate(pendulum, 0.0, speed, jnp.array([0, END])).q[-1]


def exact_angle(speed):
    return 2 * np.arcsin(speed / 2 * ellipj(END, speed**2 / 4)[0])


angles_and_slopes = jax.vmap(jax.value_and_grad(angle))


@pytest.fixture(scope="module")
def kernels():
    """The jaxprs and levels of a batch of integrations and of its gradient."""
    found = []

    def note(jaxpr, levels, *rest, **more):
        found.append((jaxpr, levels))
        return translate(jaxpr, levels, *rest, **more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_backends, "translate", note)
        dm.solvers.explain_backend(angles_and_slopes, SPEEDS)
    assert len(found) >= 2
    return found


def assemblies(kernels, machine):
    sources = [translate(jaxpr, levels, machine) for jaxpr, levels in kernels]
    return [compile_text(x.text, machine, assembly=True).decode() for x in sources]


def test_avx2_code_fills_its_registers_and_uses_no_wider_ones(kernels):
    for assembly in assemblies(kernels, AVX2):
        assert re.search(r"vfmadd\d+pd.*%ymm", assembly)
        assert not re.search(r"%zmm|%k[0-7]|%[xy]mm(1[6-9]|[23]\d)", assembly)


@pytest.mark.parametrize("machine", [ARM[0], pytest.param(ARM_APPLE, marks=pytest.mark.slow)])
def test_arm_code_uses_neon(kernels, machine):
    for assembly in assemblies(kernels, machine):
        assert re.search(r"fmla(\.2d|\s+v\d+\.2d)", assembly)


@pytest.mark.parametrize("machine", ARM)
def test_the_runtime_compiles_for_arm(machine):
    code = compile_text(_runtime.source(), machine)
    assert re.match(ARM_HEADERS[machine], code)
    assert b"instantiate" in code
    assert b"__aarch64_" not in code  # helpers for atomic operations, which the process may lack


@pytest.fixture
def pretend(monkeypatch):
    """Makes this processor pass for an older one, whose code it can run."""
    real = _machine.host()

    def pretend(machine):
        has = set(real.features.split(","))
        if platform.machine() != "x86_64" or not has >= set(machine.features.split(",")) - {""}:
            pytest.skip("this processor cannot run that code")
        for module in _machine, _runtime:
            monkeypatch.setattr(
                module, "host", functools.partial(machine._replace, triple=real.triple)
            )

    return pretend


@pytest.mark.parametrize(
    ("machine", "lanes"),
    [(AVX2, 4), pytest.param(SSE2, 2, marks=pytest.mark.slow)],
    ids=["AVX2", "SSE2"],
)
def test_an_older_x86_integrates_and_differentiates(machine, lanes, pretend, caplog, only_native):
    pretend(machine)
    angles, slopes = jax.jit(lambda x: angles_and_slopes(x))(SPEEDS)
    assert f"lanes={lanes}," in caplog.text
    np.testing.assert_allclose(angles, exact_angle(SPEEDS), atol=1e-10)
    step = 1e-6
    differences = (exact_angle(SPEEDS + step) - exact_angle(SPEEDS - step)) / (2 * step)
    np.testing.assert_allclose(slopes, differences, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("machine", [AVX2, SSE2], ids=["AVX2", "SSE2"])
@pytest.mark.parametrize("seed", range(100, 108))
def test_an_older_x86_runs_a_random_program(machine, seed, pretend, only_native):
    pretend(machine)
    compare(seed)
