"""Kepler's ellipses with no guess: many starts for each companion in turn, fitted as one batch."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._errors import SolveError
from ..fitting._fit import solve
from ..fitting._problem import Problem
from ..sky._constants import GM_SUN
from ._model import M_S, YEAR, Model, Params
from ._periods import candidates
from ._setting import ORBIT, Setting, Task, shape_of
from ._sky_search import SkyOrbit, sky_orbits

STARTS = 32
_STEPS = 60
_WARY = 8**0.5  # a stronger pull to round orbits, since a narrow peak has more ways to fit noise


class Finding(NamedTuple):
    """How the search for one planet went, in χ²."""

    period: float
    gain: float
    rival: float
    """The best other period, and then by how much it is worse."""
    margin: float


@dataclasses.dataclass
class Search:
    setting: Setting
    periods: tuple[float, float]
    progress: Callable[[str], None]
    findings: dict[int, Finding] = dataclasses.field(default_factory=dict)

    def run(self) -> Params:
        setting, params = self.setting, self.setting.blank()
        self.active = 1.0 * (np.arange(setting.count) < setting.imaged)
        if setting.imaged:
            self.progress("searching orbits on the sky")
            params = self._best(self._sky_starts(params))[0][0]
        planets = range(setting.imaged, setting.count)
        for j in [*planets, *planets[:-1]]:  # the earlier ones again, now that all are there
            self.progress(f"searching for planet {j + 1}")
            params = self._planet(params, j)
        order = np.append(
            np.arange(setting.imaged), setting.imaged + params["period"][setting.imaged :].argsort()
        ).astype(int)
        self.findings = {j: self.findings[old] for j, old in enumerate(order) if old in planets}
        return params | {name: params[name][order] for name in ORBIT}

    def _planet(self, params: Params, j: int) -> Params:
        data, again = self.setting.data, bool(self.active[j])
        self.active[j] = 0
        (without, *_), (before, *_) = self._best([params])
        self.active[j] = 1
        heard, star = data.velocities, data.velocities.body == 0
        left = np.asarray(misfits(self.setting.model, _with(without, j, k=0.0), data)[0])[star]
        weights = 1 / (heard.sigma[star] ** 2 + without["jitter"][heard.instrument[star]] ** 2)
        since = heard.t[star] - float(self.setting.model.epoch)
        peaks = candidates(
            since,
            left,
            weights,
            heard.instrument[star],
            self.periods,
            STARTS - 2,
            self.setting.circular,
        )
        least = 0 if self.setting.circular else 0.05  # since e = 0 is a stationary point
        starts = [
            _with(
                without,
                j,
                period=x.period,
                k=x.k,
                longitude=x.longitude,
                **shape_of(max(x.e, least), x.omega),
            )
            for x in peaks
        ]
        # An eccentricity may have stood in for this planet, at half the period.
        rounder = starts[0] | {name: 0.3 * starts[0][name] for name in ("ecc_cos", "ecc_sin")}
        found, costs = self._best([*starts, rounder, params if again else rounder])
        periods = np.array([np.sort(x["period"][self.active > 0]) for x in found])
        others = np.flatnonzero(np.abs(1 / periods - 1 / periods[0]).max(1) * np.ptp(since) > 0.5)
        rival = (
            (found[others[0]]["period"][j], costs[others[0]] - costs[0])
            if len(others)
            else (0, np.inf)
        )
        self.findings[j] = Finding(found[0]["period"][j], before - costs[0], *rival)
        return found[0]

    def _sky_starts(self, blank: Params) -> list[Params]:
        setting, seen = self.setting, self.setting.data.positions
        known = setting.star_mass and setting.parallax
        weighed = float(blank["star_mass"] * blank["parallax"] ** 3) if known else None
        each = [
            sky_orbits(
                type(seen)(*(x[seen.body == j + 1] for x in seen)),
                float(setting.model.epoch),
                self.periods,
                STARTS // 2,
                weighed,
            )
            for j in range(setting.imaged)
        ]
        sides = (0, np.pi) if len(setting.data.velocities.t) else (0, 0)
        return [
            self._on_sky(blank, orbits, side)
            for orbits in zip(*each, strict=True)
            for side in sides
        ]

    def _on_sky(self, params: Params, orbits: tuple[SkyOrbit, ...], side: float) -> Params:
        """Positions leave open which `side` of an orbit recedes."""
        setting, heard = self.setting, self.setting.data.velocities
        for j, x in enumerate(orbits):
            shape = shape_of(0 if setting.circular else x.e, x.omega + side)
            k = np.max(params["jitter"], initial=0)
            params = _with(
                params,
                j,
                period=x.period,
                k=k,
                longitude=x.longitude + side,
                inclination=x.inclination,
                node=x.node + side,
                **shape,
            )
        x, own = orbits[0], np.abs(heard.value[heard.body > 0]) / M_S
        weighed = x.axis**3 * (YEAR / x.period) ** 2
        mass, parallax = params["star_mass"], params["parallax"]
        if not setting.star_mass and not setting.parallax and len(own):
            speed = np.sqrt(2 * np.mean(own**2)) / np.sin(x.inclination) + 1e-9
            mass = speed**3 * x.period / (2 * np.pi * GM_SUN)
        elif not setting.star_mass:
            mass = weighed / parallax**3
        if not setting.parallax:
            parallax = np.cbrt(weighed / mass)
        return params | {
            "star_mass": np.array(max(mass, 2e-9)),
            "parallax": np.array(max(parallax, 2e-9)),
        }

    def _best(self, starts: list[Params]) -> tuple[list[Params], NDArray]:
        """The fits and their χ², the best first. Every batch has one size, to be compiled once."""
        task = self.setting.task()._replace(active=self.active.copy(), roundness=np.array(_WARY))
        found, costs = best_of(
            self.setting, [starts[i % len(starts)] for i in range(STARTS)], task, _STEPS
        )
        return found, costs


def best_of(
    setting: Setting, starts: list[Params], task: Task, steps: int
) -> tuple[list[Params], NDArray]:
    problem = setting.problem(starts[0], task)
    stacked = jax.tree.map(lambda *x: np.stack(x), *starts)
    found, costs = jax.device_get(_fit_each(problem, stacked, np.int32(steps)))
    order = np.argsort(costs := np.nan_to_num(costs, nan=np.inf, posinf=np.inf))
    if not np.isfinite(costs.min()):
        raise SolveError("No start gave finite residuals. Check the units of the measurements.")
    return [{name: x[i] for name, x in found.items()} for i in order], costs[order]


@eqx.filter_jit
def _fit_each(problem: Problem, starts: Params, steps: Any) -> tuple[Params, jax.Array]:
    def one(start: Params) -> tuple[Params, jax.Array]:
        found = solve(eqx.tree_at(lambda p: p.numbers, problem, start), None, steps)
        return found.params, jnp.sum(found.residuals**2)

    return jax.vmap(one)(starts)


misfits = eqx.filter_jit(Model.misfits)


def _with(params: Params, j: int, **values: float) -> Params:
    changed = {name: np.array(params[name]) for name in values}
    for name, value in values.items():
        changed[name][j] = value
    return params | changed
