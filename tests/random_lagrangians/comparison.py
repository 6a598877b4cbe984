"""diffmech's answer for each draw of a structure, judged against the reference."""

import warnings
from collections import Counter
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import diffmech as dm

from . import generator, reference

# The errors allowed in a value, a first derivative and a second, in the units of `_errors`.
THRESHOLDS = (1e-8, 1e-7, 1e-4)
_QUANTITIES = ("value", "first derivative", "second derivative")
_TOLERANCES = (1e-12, 1e-11)  # of the reference, and of the run that estimates its error
_MARGIN = 5  # the two runs agree this much better than a threshold asks
_MOST_AMPLIFICATION = 300
_MOST_STEPS = 200_000  # a run that would never finish fails within seconds

_SOLVERS = {
    "default": lambda: None,
    "Tsit5": diffrax.Tsit5,
    "Taylor": dm.solvers.Taylor,
    "GaussRadau": dm.solvers.GaussRadau,
    "Kvaerno5": diffrax.Kvaerno5,
}


class Outcome(NamedTuple):
    """`verdict` is "passed", "skipped", "not ok" (diffmech says so) or "wrong" (it does not)."""

    draw: int
    verdict: str
    detail: str = ""
    errors: tuple[float, ...] = ()  # by the order of the derivative
    events: tuple[str, ...] = ()

    def __str__(self):
        errors = " ".join(f"{error:.0e}" for error in self.errors) or "none"
        events = ", ".join(f"{count} {event}" for event, count in Counter(self.events).items())
        summary = f"{self.verdict}, {self.detail}" if self.detail else self.verdict
        return f"draw {self.draw}: {summary} (errors: {errors}; events: {events or 'none'})"


class _Answer(NamedTuple):
    path: dm.Path
    # The states and as many derivatives as the mode takes: in reverse mode, of their weighted sum.
    orders: tuple[jax.Array, ...]


def _answers(structure, draws, options):
    """An `_Answer` for each draw."""
    system, mode = generator.build_system(structure), structure.mode
    options = {"solver": _SOLVERS[structure.solver](), "max_steps": _MOST_STEPS} | options

    def states(inputs, times):
        q, v, args = generator.unpack(structure, inputs)
        path = dm.integrate(system, q, v, times, args, t0=0.0, throw=False, **options)
        return _Answer(path, (jnp.concatenate([path.q, path.v], -1),))

    def members(inputs, times):
        q, v, args = generator.unpack(structure, inputs.T)
        paths = dm.ensemble(system, q.T, v.T, times, args, args_axes=0, t0=0.0, **options)
        return _Answer(paths, (jnp.concatenate([paths.q, paths.v], -1),))

    def first_order(draw, solve=states):
        def outputs(inputs):
            answer = solve(inputs, draw.times)
            (y,) = answer.orders
            return (jnp.sum(draw.weights * y) if "reverse" in mode else y), answer

        differentiate = jax.grad if "reverse" in mode else jax.jacfwd
        first, answer = differentiate(outputs, has_aux=True)(draw.inputs)
        return answer._replace(orders=(*answer.orders, first))

    def second_order(draw):
        def derivative(inputs):
            answer = first_order(draw._replace(inputs=inputs))
            return answer.orders[1], answer

        _, second, answer = jax.jvp(derivative, (draw.inputs,), (draw.direction,), has_aux=True)
        return answer._replace(orders=(*answer.orders, second))

    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *draws)
    match mode:
        case "value":
            return [states(draw.inputs, draw.times) for draw in draws]
        case "forward" | "reverse":
            return list(map(jax.jit(first_order), draws))
        case "forward_forward" | "forward_reverse":
            return list(map(jax.jit(second_order), draws))
        case "vmap":
            answers = jax.jit(jax.vmap(states))(batch.inputs, batch.times)
        case "vmap_reverse":
            answers = jax.jit(jax.vmap(first_order))(batch)
        case "ensemble":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "(?s).*See `ok` and `result`")
                answers = members(batch.inputs, batch.times)
        case "ensemble_reverse":
            answers = jax.jit(partial(first_order, solve=members))(batch)
    return [jax.tree.map(lambda x, i=i: np.asarray(x)[i], answers) for i in range(len(draws))]


def _orders(motion, order):
    return (motion.states, motion.first, motion.second)[: order + 1]


def _amplification(motion):
    """How much the motion magnifies an error in its start, and so one made in any step."""
    return max(1.0, np.abs(motion.first[..., : motion.states.shape[1]]).max())


def _errors(orders, motion, weights):
    """For each order, the error in units of the size that a step's error is magnified to.

    A derivative has an error and a size for each input, so a large one hides no small one.
    """
    amplification = _amplification(motion)
    errors = [np.abs(orders[0] - motion.states).max(keepdims=True).ravel() / amplification]
    for got, right in zip(orders[1:], _orders(motion, len(orders) - 1)[1:], strict=True):
        size = np.maximum(amplification, np.abs(right).max((0, 1)))
        if got.ndim == 1:
            errors.append(np.abs(got - np.tensordot(weights, right, 2)) / size)
        else:
            errors.append(np.abs(got - right).max((0, 1)) / size)
    return [np.where(np.isnan(error), np.inf, error) for error in errors]


def trusted_motion(structure, draw):
    """The reference's motion, if a second run with other steps and differences confirms it.

    Raises:
        reference.Unsure: Otherwise.
    """
    order = generator.ORDER_OF_MODE[structure.mode]
    fine, coarse = (
        reference.motion(
            structure.terms,
            partial(generator.unpack, structure),
            draw.inputs,
            draw.times,
            tolerance=tolerance,
            varied=None if order else 2 * structure.size,
            direction=draw.direction if order == 2 else None,
            spacing=spacing,
        )
        for tolerance, spacing in zip(_TOLERANCES, (3e-5, 6e-5), strict=True)
    )
    if _amplification(fine) > _MOST_AMPLIFICATION:
        raise reference.Unsure("ill-conditioned")
    errors = _errors(_orders(coarse, order), fine, draw.weights)
    if fine.events != coarse.events or any(
        _MARGIN * error.max() > limit for error, limit in zip(errors, THRESHOLDS, strict=False)
    ):
        raise reference.Unsure("its two runs differ")
    return fine


def _judge(structure, index, draw, answer):
    try:
        motion = trusted_motion(structure, draw)
    except reference.Unsure as reason:
        return Outcome(index, "skipped", str(reason))
    if not answer.path.ok:
        return Outcome(index, "not ok", answer.path.message.split(". ")[0], events=motion.events)
    errors = _errors([np.asarray(x) for x in answer.orders], motion, draw.weights)
    worst = tuple(float(error.max()) for error in errors)
    for order, error in enumerate(errors):
        if worst[order] > THRESHOLDS[order]:
            name = f" in {generator.input_names(structure)[error.argmax()]}" if order else ""
            how = f"off by {worst[order]:.1e}" if worst[order] < np.inf else "not finite"
            detail = f"{_QUANTITIES[order]}{name} is {how}"
            return Outcome(index, "wrong", detail, worst, motion.events)
    return Outcome(index, "passed", "", worst, motion.events)


def compare(structure, indices, **options):
    """Yields an `Outcome` for each of those draws. `options` go to `integrate` or `ensemble`."""
    draws = [generator.random_draw(structure, index) for index in indices]
    answers = _answers(structure, draws, options)
    for index, draw, answer in zip(indices, draws, answers, strict=True):
        yield _judge(structure, index, draw, answer)
