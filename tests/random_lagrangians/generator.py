"""Seeded random Lagrangians, written as a user writes them.

A `Structure` is what costs a compilation: the terms, the number of coordinates, the solver and the
mode. A `Draw` is the numbers, which reach the system through the start and `args`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import diffmech as dm

SOLVERS = ("default", "Tsit5", "Taylor", "GaussRadau", "Kvaerno5")
ORDER_OF_MODE = {
    "value": 0,
    "vmap": 0,
    "ensemble": 0,
    "forward": 1,
    "reverse": 1,
    "vmap_reverse": 1,
    "ensemble_reverse": 1,
    "forward_forward": 2,
    "forward_reverse": 2,
}

NARROW = ("gaussian", "tanh", "lorentzian")
KINKS = ("abs", "maximum", "relu", "interp", "norm")
STEPS = ("where", "sign", "floor", "cond", "index")
PLACES = ("plane", "moving", "sphere", "time")
_SPACED = ("interp", "floor", "index")  # these switch several times, a width apart
_CENTRE = np.array([0.3, -0.2, 0.1])


class Term(NamedTuple):
    """A smooth term, or a profile across a place in the role of `kind`.

    The roles are `potential`, `force`, `mass` and `momentum` (a vector potential).
    """

    kind: str
    profile: str | None = None
    place: str | None = None

    def __str__(self):
        return ":".join(filter(None, self))


class Structure(NamedTuple):
    seed: int
    size: int
    terms: tuple[Term, ...]
    solver: str
    mode: str

    def __str__(self):
        terms = " ".join(map(str, self.terms))
        return f"seed {self.seed} [{self.mode}, {self.solver}, {self.size}D: {terms}]"


class Draw(NamedTuple):
    inputs: np.ndarray  # q, v, then the parameters in the order of `parameter_names`
    times: np.ndarray  # of the outputs; the start is at 0
    weights: np.ndarray  # of the outputs, in the sum that reverse mode differentiates
    direction: np.ndarray  # in the inputs, along which a second derivative is taken


def random_structure(seed):
    rng = np.random.default_rng([seed, 0])

    def pick(choices, odds=None):
        return choices[rng.choice(len(choices), p=odds)]

    def feature():
        match pick(("drive", "drag", "narrow", "kink", "force jump", "jump in L"), odds):
            case "drive":
                return Term(pick(("drive", "pump")))
            case "drag":
                return Term("drag")
            case "narrow":
                return Term(pick(("potential", "force"), (0.8, 0.2)), pick(NARROW), pick(PLACES))
            case "kink":
                return Term(pick(("potential", "force"), (0.7, 0.3)), pick(KINKS), pick(PLACES))
            case "force jump":
                return Term("force", pick(STEPS), pick((*PLACES, "time")))
        kind = pick(("potential", "mass", "momentum"), (0.6, 0.25, 0.15))
        return Term(kind, pick(STEPS if kind == "potential" else ("where", "cond")), pick(PLACES))

    odds = (0.1, 0.1, 0.2, 0.18, 0.18, 0.24)
    size = int(rng.integers(1, 4))
    smooth = ["spring", "quartic", "varying_mass", "coupling"]
    smooth += ["gyroscopic", "coupled_mass"] if size > 1 else []
    # With no smooth term the steps grow long, which is when a narrow feature is leapt.
    terms = [Term(str(kind)) for kind in rng.choice(smooth, rng.integers(0, 3), replace=False)]
    terms += [feature() for _ in range(pick((0, 1, 2, 3), (0.04, 0.48, 0.36, 0.12)))]
    return Structure(
        seed=seed,
        size=size,
        terms=tuple(dict.fromkeys(terms)) or (Term("quartic"),),
        solver=pick(SOLVERS, (0.44, 0.14, 0.14, 0.14, 0.14)),
        mode=pick(tuple(ORDER_OF_MODE), (0.08, 0.06, 0.12, 0.22, 0.22, 0.06, 0.06, 0.08, 0.1)),
    )


def parameter_names(term, size):
    if term.profile is None:
        return {
            "drive": ("strength", "frequency"),
            "pump": ("strength", "frequency"),
            "drag": ("strength", "gravity"),
        }.get(term.kind, ("strength",))
    names = ["strength", "offset"]
    names += ["width"] if term.profile in NARROW + _SPACED else []
    names += ["speed"] if term.place == "moving" else []
    names += ["tilt"] if size > 1 else []
    return tuple(names)


def input_names(structure):
    start = [f"{x}[{i}]" for x in "qv" for i in range(structure.size)]
    return start + [
        f"{term}.{name}"
        for term in structure.terms
        for name in parameter_names(term, structure.size)
    ]


def unpack(structure, inputs):
    """`q`, `v` and `args`, from inputs that run along the first axis."""
    size = structure.size
    rest = iter(inputs[2 * size :])
    args = [{name: next(rest) for name in parameter_names(term, size)} for term in structure.terms]
    return inputs[:size], inputs[size : 2 * size], args


def random_draw(structure, index):
    """Each draw has its own stream, so one can be repeated without those before it."""
    rng = np.random.default_rng([structure.seed, 1, index])
    size, duration = structure.size, rng.uniform(1.5, 3.0)
    q, v = rng.uniform(-1, 1, size), rng.uniform(0.4, 1.5, size) * rng.choice([-1, 1], size)
    at_rest = rng.random() < (0.6 if Term("drag") in structure.terms else 0.08)
    if at_rest:
        q, v = q * rng.integers(2), np.zeros(size)  # the origin is often an equilibrium

    inputs = [*q, *v]
    # At rest, |v| v has no third derivative in v, which differences along v would need.
    scales = [1.0] * size + [0.0 if at_rest else 1.0] * size
    for term in structure.terms:
        numbers = _random_parameters(rng, term, q, v, duration)
        for name in parameter_names(term, size):
            inputs.append(numbers[name])
            scales.append(numbers[name] if name == "width" else 1.0)
    return Draw(
        inputs=np.array(inputs),
        times=duration * np.array([rng.uniform(0.3, 0.8), 1.0]),
        weights=rng.uniform(0.3, 1, (2, 2 * size)) * rng.choice([-1, 1], (2, 2 * size)),
        direction=rng.uniform(-1, 1, len(inputs)) * scales,
    )


def _random_parameters(rng, term, q, v, duration):
    if term.kind in ("drive", "pump"):
        strength = 0.0 if rng.random() < 0.8 else rng.uniform(-2, 2)
        return {"strength": strength, "frequency": rng.uniform(10, 35)}
    if term.profile is None:
        return {"strength": rng.uniform(0.2, 1.5), "gravity": rng.uniform(0.5, 3)}

    narrow = term.profile in NARROW
    width = 10 ** rng.uniform(-2.7, -1) if narrow else rng.uniform(0.4, 1.0)
    numbers = {"width": width, "speed": rng.uniform(-0.6, 0.6), "tilt": rng.uniform(-0.8, 0.8)}
    # The place is where free flight would be early in the run, so that most draws meet it.
    when = duration * rng.uniform(0.1, 0.9) if term.place == "time" else rng.uniform(0.1, 0.6)
    ahead = q + when * v + rng.uniform(-0.05, 0.05, len(q))
    numbers["offset"] = 0.0
    numbers["offset"] = float(_across(np, term.place, numbers, when, ahead))

    strength = rng.uniform(-0.3, 1.0) if term.kind == "mass" else rng.uniform(-0.8, 1.5)
    if term.profile in ("gaussian", "lorentzian") and (
        term.place == "time" or term.kind == "force"
    ):
        strength *= 0.2 / width  # the impulse stays near 1, however brief
    # A term of no strength leaves no trace in the motion, but does in its derivatives.
    return numbers | {"strength": 0.0 if rng.random() < 0.12 else strength}


def _along(numbers, x):
    return x[0] + numbers["tilt"] * x[1] if len(x) > 1 else x[0]


def _across(xp, place, numbers, t, q):
    """The coordinate that is zero at a term's place."""
    match place:
        case "plane":
            return _along(numbers, q) - numbers["offset"]
        case "moving":
            return _along(numbers, q) - numbers["speed"] * t - numbers["offset"]
        case "sphere":
            return xp.sum((q - _CENTRE[: len(q)]) ** 2) / 2 - numbers["offset"]
    return t - numbers["offset"]


_PROFILES = {
    "gaussian": lambda z: jnp.exp(-(z**2)),
    "tanh": lambda z: jnp.tanh(z) / 2,
    "lorentzian": lambda z: 1 / (1 + z**2),
    "abs": jnp.abs,
    "maximum": lambda z: jnp.maximum(z, -z / 2),
    "relu": jax.nn.relu,
    "interp": lambda z: jnp.interp(z, jnp.array([-1.0, 0, 0.5, 2]), jnp.array([0.5, 0, 0.5, -1])),
    "norm": lambda z: jnp.linalg.norm(z * jnp.array([0.6, 0.8])),
    "where": lambda z: jnp.where(z > 0, 1.0, 0.0),
    "sign": lambda z: jnp.sign(z) / 2,
    "floor": lambda z: jnp.floor(z) / 4,
    "cond": lambda z: jax.lax.cond(z < 0, lambda: 1.0, lambda: 0.0),
    "index": lambda z: jnp.array([0.0, 1.0, -0.5, 0.5])[jnp.clip((z + 1).astype(int), 0, 3)],
}


def _shape(term, numbers, t, q):
    across = _across(jnp, term.place, numbers, t, q)
    return _PROFILES[term.profile](across / numbers["width"] if "width" in numbers else across)


def _lagrangian_term(term, numbers, t, q, v):
    """Per unit of strength."""
    match term.kind:
        case "spring":
            return -jnp.sum(np.arange(1.0, len(q) + 1) * q**2) / 2
        case "quartic":
            return -((q @ q) ** 2) / 4
        case "coupling":
            return jnp.cos(2 * q[0] - q[-1])
        case "varying_mass":
            return jnp.sin(q[0]) ** 2 * (v @ v) / 2
        case "coupled_mass":
            return jnp.sum(v) ** 2 / 2
        case "gyroscopic":
            return q[0] * v[1] - q[1] * v[0]
        case "drive":
            return q[0] * jnp.cos(numbers["frequency"] * t)
        case "pump":
            return q @ q / 2 * jnp.cos(numbers["frequency"] * t)
        case "potential":
            # A function of time alone would exert no force.
            return -_shape(term, numbers, t, q) * (
                _along(numbers, q) if term.place == "time" else 1
            )
        case "mass":
            return _shape(term, numbers, t, q) * (v @ v) / 2
        case "momentum":
            return _shape(term, numbers, t, q) * v[-1]
    raise ValueError(term)


def _force_term(term, numbers, t, q, v):
    if term.kind == "drag":
        weight = numbers["gravity"] * np.array([1.0, 0.7, 0.4])[: len(q)]
        return -weight - numbers["strength"] * jnp.linalg.norm(v) * v
    direction = jnp.array([1.0, numbers.get("tilt", 0.0), 0.0])[: len(q)]
    return numbers["strength"] * _shape(term, numbers, t, q) * direction


def build_system(structure):
    forces = [i for i, term in enumerate(structure.terms) if term.kind in ("force", "drag")]

    def lagrangian(t, q, v, args):
        return v @ v / 2 + sum(
            args[i]["strength"] * _lagrangian_term(term, args[i], t, q, v)
            for i, term in enumerate(structure.terms)
            if i not in forces
        )

    def force(t, q, v, args):
        return sum(_force_term(structure.terms[i], args[i], t, q, v) for i in forces)

    return dm.Lagrangian(lagrangian, force=force if forces else None)
