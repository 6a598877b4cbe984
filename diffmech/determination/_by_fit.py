"""The fit to a whole arc as one pure function, for `diffmech.fit`: any optimiser, any elements."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from .._errors import SolveError
from ..fitting import Posterior, fit
from ..fitting._posterior import sample
from ..fitting._problem import Problem
from ..orbits import AbstractElements
from ..sky._astrometry import states_and_accelerations
from ..sky._constants import GM_SUN, J2000
from ..sky._de440 import sun_state
from ..sky._ephemeris import Ephemeris
from ..sky._forces import Forces
from ..sky._frames import from_heliocentric_ecliptic, to_heliocentric_ecliptic
from ..sky._model import Model, with_parameters
from ._arc import Echoes, Guess, Sightings, optical_residual, radar_residual
from ._correction import Solution
from ._orbit import Orbit


class _Unknowns(NamedTuple):
    state: Any
    fitted: Any


class _Problem(NamedTuple):
    forces: Forces
    ts: Any
    sun: Any
    sightings: Sightings
    echoes: Echoes
    whitening: Any
    values: Any
    choice: Any  # spreads the changes of the fitted values among them all


def refit(
    solution: Solution,
    start: Guess,
    optimizer: optax.GradientTransformation | None,
    elements: type[AbstractElements] | None,
) -> Solution | None:
    """The minimum for the weights of `solution`, sought afresh from `start`."""
    arc, state, problem = solution.arc, start.state, _problem(solution, start)
    sun, choice = problem.sun, problem.choice
    orbit = (
        state
        if elements is None
        else elements.from_state(*to_heliocentric_ecliptic(state, sun), GM_SUN)
    )
    limit = 60 if optimizer is None else 5000
    found = fit(
        _residuals,
        (orbit, np.zeros(choice.shape[1])),
        problem,
        optimizer=optimizer,
        max_steps=limit,
        throw=False,
    )
    step = np.append(_state(found.params[0], sun) - state, choice @ np.asarray(found.params[1]))
    point = arc.point(start.moved(step), solution.point.rows)
    if point is None:
        return None
    return dataclasses.replace(solution, point=point, converged=bool(found.ok))


def posterior_of(solution: Solution, orbit: Orbit, samples: int, seed: int) -> Posterior:
    """Of the orbit's `state` and its `fitted` terms, with the solution's weights."""
    if orbit.covariance is None:
        raise SolveError("This orbit has no covariance to start a posterior from: use its cloud.")
    model = Model(orbit.nongrav, orbit.terms, solution.guess.model.itself)
    problem = _problem(solution, Guess(orbit.epoch_jd_tdb - J2000, orbit.state, model))
    best = _Unknowns(orbit.state, model.values @ problem.choice)
    problem = problem._replace(values=model.values - problem.choice @ best.fitted)
    return sample(Problem.of(_residuals, best, problem), best, orbit.covariance, samples, seed)


def _problem(solution: Solution, start: Guess) -> _Problem:
    arc, (epoch, _, model) = solution.arc, start
    ephemeris = Ephemeris.load(min(arc.tdb.min(), epoch), max(arc.tdb.max(), epoch), epoch)
    return _Problem(
        *(model.forces(ephemeris), arc.tdb - epoch, sun_state(epoch), arc.sightings, arc.echoes),
        *(solution.whitening, model.values, np.eye(len(model.names))[:, solution.free[6:]]),
    )


def _state(orbit: Any, sun: Any) -> Array:
    if isinstance(orbit, AbstractElements):
        return from_heliocentric_ecliptic(*orbit.to_state(GM_SUN), sun)
    return orbit


def _residuals(params: tuple[Any, Array], problem: _Problem) -> Array:
    own = with_parameters(problem.forces, problem.values + problem.choice @ params[1])
    forces, state = Forces(problem.forces.ephemeris, *own), _state(params[0], problem.sun)
    states, accelerations = states_and_accelerations(forces, state, 0.0, problem.ts)
    n = len(problem.sightings.ra)
    found = jax.vmap(optical_residual)(states[:n], accelerations[:n], problem.sightings)
    if len(states) > n:
        heard = jax.vmap(radar_residual)(states[n:], accelerations[n:], problem.echoes)
        found = jnp.concatenate([found, heard])
    return jnp.sum(problem.whitening * found[:, None], axis=2)
