"""The motion of the generator's systems and its derivatives, from NumPy and SciPy alone.

The forces are written by hand. DOP853 follows one smooth branch of them at a time, and each change
of branch is located as an event. Many copies of the system, the columns of every array, share those
steps and that sequence of branches, which makes the result an analytic function of the inputs. An
imaginary step in each input then gives a first derivative with no cancellation (Squire and Trapp's
complex step), and Richardson's differences of those give a second.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853
from scipy.optimize import brentq

_IMAGINARY_STEP = 1e-40
_LONGEST_STEP = 0.4  # too short for a motion to turn twice, unless a force shortens it further
_MOST_STEPS = 3000
_MOST_EVENTS = 40
_SLOWEST_CROSSING = 0.02
_CLOSEST_MISS = 1e-4
_CLOSEST_TIMES = 1e-6


class Unsure(Exception):
    """The reference cannot vouch for this motion. The message says why."""


class Motion(NamedTuple):
    states: np.ndarray  # (time, q and v)
    first: np.ndarray  # (time, q and v, input)
    second: np.ndarray | None  # the derivative of `first` along a direction
    events: tuple[str, ...]  # "switch", "refraction" or "reflection", in order


class _Pieces(NamedTuple):
    """A profile that is `intercepts[k] + slopes[k] z` on the branch that ends at `edges[k]`."""

    edges: tuple[float, ...]
    intercepts: tuple[float, ...]
    slopes: tuple[float, ...]


_PIECES = {
    "abs": _Pieces((0,), (0, 0), (-1, 1)),
    "norm": _Pieces((0,), (0, 0), (-1, 1)),
    "maximum": _Pieces((0,), (0, 0), (-0.5, 1)),
    "relu": _Pieces((0,), (0, 0), (0, 1)),
    "interp": _Pieces((-1, 0, 0.5, 2), (0.5, 0, 0, 1, -1), (0, -0.5, 1, -1, 0)),
    "where": _Pieces((0,), (0, 1), (0, 0)),
    "sign": _Pieces((0,), (-0.5, 0.5), (0, 0)),
    "cond": _Pieces((0,), (1, 0), (0, 0)),
    "index": _Pieces((0, 1, 2), (0, 1, -0.5, 0.5), (0,) * 4),
    "floor": _Pieces(tuple(range(-99, 100)), tuple(k / 4 for k in range(-100, 100)), (0,) * 200),
}
_NARROW_HEIGHTS = {
    "gaussian": lambda z: np.exp(-z * z),
    "tanh": lambda z: 0.5 * np.tanh(z),
    "lorentzian": lambda z: 1 / (1 + z * z),
}
_NARROW_SLOPES = {
    "gaussian": lambda z: -2 * z * np.exp(-z * z),
    "tanh": lambda z: 0.5 - 0.5 * np.tanh(z) ** 2,
    "lorentzian": lambda z: -2 * z / (1 + z * z) ** 2,
}


def _dot(a, b):
    """Over the coordinates, with no complex conjugate."""
    return a[0] * b[0] if len(a) == 1 else np.add.reduce(a * b)


def _nominal(x):
    """The first copy, which decides the events for all."""
    return float(np.ravel(x)[0].real)


class _Smooth:
    """A term with no place. Drag on one coordinate has two branches, since |v| v is ± v²."""

    def __init__(self, kind, numbers, size):
        self.kind, self.numbers, self.strength = kind, numbers, numbers["strength"]
        self.edges = (0,) if kind == "drag" and size == 1 else ()
        self.branch = 0
        self.stiffness = self.strength * np.arange(1, size + 1)[:, None]
        self.weight = numbers.get("gravity", 0) * np.array([[1.0], [0.7], [0.4]])[:size]

    def level(self, t, q, v):
        return v[0]

    def rate(self, t, q, v, acceleration):
        return acceleration[0]

    def add_force(self, force, t, q, v):
        """All of Lagrange's equations but the mass matrix times the acceleration."""
        match self.kind:
            case "spring":
                force -= self.stiffness * q
            case "quartic":
                force -= self.strength * _dot(q, q) * q
            case "coupling":
                torque = self.strength * np.sin(2 * q[0] - q[-1])
                force[0] -= 2 * torque
                force[-1] += torque
            case "varying_mass":
                mass_slope = self.strength * np.sin(2 * q[0])
                force -= mass_slope * v[0] * v
                force[0] += 0.5 * mass_slope * _dot(v, v)
            case "gyroscopic":
                force[0] += 2 * self.strength * v[1]
                force[1] -= 2 * self.strength * v[0]
            case "drive":
                force[0] += self.strength * np.cos(self.numbers["frequency"] * t)
            case "pump":
                force += self.strength * np.cos(self.numbers["frequency"] * t) * q
            case "drag":
                speed = (2 * self.branch - 1) * v[0] if self.edges else np.sqrt(_dot(v, v))
                force -= self.weight + self.strength * speed * v


class _Placed:
    """A profile of `level`, which is the distance across a place in units of the width."""

    def __init__(self, kind, profile, place, numbers, size):
        self.kind, self.profile, self.place = kind, profile, place
        self.strength, self.offset = numbers["strength"], numbers["offset"]
        self.per_width, self.speed = 1 / numbers.get("width", 1.0), numbers.get("speed", 0.0)
        zero = 0 * self.strength
        self.direction = np.array([zero + 1, zero + numbers.get("tilt", 0), zero])[:size]
        self.plane_normal = self.direction * self.per_width
        self.centre = np.array([[0.3], [-0.2], [0.1]])[:size]
        self.pieces = _PIECES.get(profile)
        self.edges = self.pieces.edges if self.pieces else ()
        self.branch = 0
        self.stepped = self.pieces is not None and not any(self.pieces.slopes)
        self.is_push = kind == "force" or (kind == "potential" and place == "time")
        self.push = (1 if kind == "force" else -1) * self.strength * self.direction
        self.jumps_lagrangian = self.stepped and not self.is_push

    def level(self, t, q, v):
        match self.place:
            case "time":
                distance = t
            case "plane":
                distance = _dot(self.direction, q)
            case "moving":
                distance = _dot(self.direction, q) - self.speed * t
            case "sphere":
                radius = q - self.centre
                distance = 0.5 * _dot(radius, radius)
        return (distance - self.offset) * self.per_width

    def normal(self, q):
        """The gradient of `level` in `q`."""
        if self.place == "sphere":
            return (q - self.centre) * self.per_width
        return 0 * q if self.place == "time" else self.plane_normal

    def drift(self):
        """The partial derivative of `level` in time."""
        return self.per_width * (1.0 if self.place == "time" else -self.speed)

    def rate(self, t, q, v, acceleration=None):
        return _dot(self.normal(q), v) + self.drift()

    def step_height(self):
        return self.strength * self.pieces.intercepts[self.branch]

    def add_force(self, force, t, q, v):
        if self.is_push and self.stepped:
            force += self.pieces.intercepts[self.branch] * self.push
        elif self.is_push and self.pieces:
            slope, intercept = self.pieces.slopes[self.branch], self.pieces.intercepts[self.branch]
            force += (intercept + slope * self.level(t, q, v)) * self.push
        elif self.is_push:
            force += _NARROW_HEIGHTS[self.profile](self.level(t, q, v)) * self.push
        elif not self.pieces:
            slope = _NARROW_SLOPES[self.profile](self.level(t, q, v))
            force -= self.strength * slope * self.normal(q)
        elif not self.stepped:
            force -= self.strength * self.pieces.slopes[self.branch] * self.normal(q)

    def longest_step(self, t, q, v):
        """A step covers half the way to a narrow feature, or one width of it."""
        reach = max(1.0, abs(_nominal(self.level(t, q, v))) / 2)
        gained = np.sqrt(5 * reach * _nominal(self.per_width))  # by an acceleration of up to 10
        return reach / (abs(_nominal(self.rate(t, q, v))) + gained * (self.place != "time"))


class _Inertia(NamedTuple):
    """The mass matrix: `diagonal` times the identity, and `coupling` added to every element."""

    diagonal: np.ndarray | float
    coupling: np.ndarray | None

    def times(self, v):
        return self.diagonal * v + (0 if self.coupling is None else self.coupling * v.sum(0))

    def solve(self, p):
        if self.coupling is not None:  # Sherman and Morrison's formula
            p = p - self.coupling * p.sum(0) / (self.diagonal + len(p) * self.coupling)
        return p / self.diagonal


class _System:
    """`L = v M v / 2 + A v - V` and a force. A state is `q` above `v`, with a column a copy."""

    def __init__(self, terms, args, size):
        self.size = size
        self.terms = [
            _Placed(kind, profile, place, numbers, size) if place else _Smooth(kind, numbers, size)
            for (kind, profile, place), numbers in zip(terms, args, strict=True)
        ]
        self.switches = [term for term in self.terms if term.edges]
        self.narrow = [x for x in self.terms if isinstance(x, _Placed) and not x.pieces]
        self.masses = [term for term in self.terms if term.kind.endswith("mass")]

    def split(self, y):
        return y[: self.size], y[self.size :]

    def inertia(self, q):
        diagonal, coupling = 1.0, None
        for term in self.masses:
            if term.kind == "varying_mass":
                diagonal = diagonal + term.strength * np.sin(q[0]) ** 2
            elif term.kind == "mass":
                diagonal = diagonal + term.step_height()
            else:
                coupling = term.strength
        return _Inertia(diagonal, coupling)

    def rates(self, t, y):
        q, v = self.split(y)
        rates = np.zeros(y.shape, complex)
        rates[: self.size] = v
        force = rates[self.size :]
        for term in self.terms:
            term.add_force(force, t, q, v)
        if self.masses:
            force[:] = self.inertia(q).solve(force)
        return rates

    def level(self, switch, t, y):
        return switch.level(t, *self.split(y))

    def rate(self, switch, t, y):
        acceleration = self.rates(t, y)[self.size :] if switch.kind == "drag" else None
        return switch.rate(t, *self.split(y), acceleration)

    def choose_branches(self, switches, t, y):
        for switch in sorted(switches, key=lambda x: x.kind == "drag"):
            level = _nominal(self.level(switch, t, y))
            if switch.kind == "drag":  # from rest, the other forces decide
                level = level or _nominal(self.rate(switch, t, y))
            elif min(abs(level - edge) for edge in switch.edges) < _CLOSEST_MISS:
                raise Unsure("starts on a switch")
            switch.branch = int(np.searchsorted(switch.edges, level))

    def nudge(self, t, y, step):
        """One classical Runge-Kutta step, which is tiny and of its own length for each copy."""
        k1 = self.rates(t, y)
        k2 = self.rates(t + step / 2, y + step / 2 * k1)
        k3 = self.rates(t + step / 2, y + step / 2 * k2)
        k4 = self.rates(t + step, y + step * k3)
        return y + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def cross(self, switch, sense, t, y):
        """The state on the new branch, and what happened, where the first copy meets an edge."""
        rate = _nominal(self.rate(switch, t, y))
        if sense * rate < _SLOWEST_CROSSING:
            raise Unsure("grazing")
        # Each copy goes to its own crossing by Newton's method, and comes back on the new branch.
        edge = switch.edges[switch.branch if sense > 0 else switch.branch - 1]
        delay = np.zeros(y.shape[1], complex)
        for _ in range(6):
            step = (edge - self.level(switch, t + delay, y)) / self.rate(switch, t + delay, y)
            y, delay = self.nudge(t + delay, y, step), delay + step
            if np.abs(step.real).max() < 1e-13:
                break
        else:
            raise Unsure("grazing")
        event = "switch"
        if isinstance(switch, _Placed) and switch.jumps_lagrangian:
            y, event = self._impulse(switch, sense, t + delay, y)
            self.choose_branches([x for x in self.switches if x.kind == "drag"], t + delay, y)
        else:
            switch.branch += sense
        return self.nudge(t + delay, y, -delay), event

    def _impulse(self, switch, sense, t, y):
        """Weierstrass and Erdmann's corner conditions: Δp = λ ∂g/∂q and ΔE = -λ ∂g/∂t on g = 0."""
        q, v = self.split(y)
        before, height = self.inertia(q), switch.step_height()
        switch.branch += sense
        after, rise = self.inertia(q), switch.step_height() - height
        momentum = before.times(v)
        if switch.kind == "momentum":
            momentum[-1] -= rise
        coasting = after.solve(momentum)  # the velocity if λ = 0
        if switch.place == "time":
            return np.vstack([q, coasting]), "refraction"

        normal = switch.normal(q)
        response = after.solve(normal)
        surplus = (_dot(v, before.times(v)) - _dot(coasting, momentum)) / 2
        surplus -= rise if switch.kind == "potential" else 0
        approach, mobility = switch.rate(t, q, coasting), _dot(normal, response)
        leaving_squared = approach**2 + 2 * mobility * surplus
        if abs(_nominal(leaving_squared)) < _SLOWEST_CROSSING**2:
            raise Unsure("near the threshold of reflection")
        if _nominal(leaving_squared) > 0:
            impulse = (sense * np.sqrt(leaving_squared) - approach) / mobility
            return np.vstack([q, coasting + impulse * response]), "refraction"
        switch.branch -= sense
        response = before.solve(normal)
        impulse = -2 * switch.rate(t, q, v) / _dot(normal, response)
        return np.vstack([q, v + impulse * response]), "reflection"


class _Stepper:
    """SciPy's DOP853 on the real and imaginary parts, so that the error of each is controlled."""

    def __init__(self, system, t, y, until, tolerance, first_step):
        self.system, self.shape, self.interpolant = system, y.shape, None
        self.t, self.y, self.t_old, self.y_old = t, y, t, y
        # Were the bounds the same at two tolerances, the steps and their errors could be too.
        self.shrink = (tolerance / 1e-11) ** (1 / 8)
        self.solver = DOP853(
            lambda t, flat: system.rates(t, self._state(flat)).ravel().view(float),
            t,
            y.ravel().view(float),
            until,
            rtol=tolerance,
            atol=np.tile([tolerance, tolerance * _IMAGINARY_STEP], y.size),
            first_step=min(first_step, until - t),
        )

    def _state(self, flat):
        return flat.view(complex).reshape(self.shape)

    def step(self):
        q, v = self.system.split(self.y)
        bounds = [term.longest_step(self.t, q, v) for term in self.system.narrow]
        self.solver.max_step = self.shrink * min([_LONGEST_STEP, *bounds])
        if self.solver.step() is not None:
            raise Unsure("DOP853 failed")
        self.t_old, self.y_old, self.interpolant = self.t, self.y, None
        self.t, self.y = self.solver.t, self._state(self.solver.y)

    def at(self, t):
        if t in (self.t_old, self.t):
            return self.y if t == self.t else self.y_old
        self.interpolant = self.interpolant or self.solver.dense_output()
        return self._state(self.interpolant(t))

    def crossing(self, switch):
        """The time and sense in which the last step first left a switch's branch, if it did."""

        def level(t):
            return _nominal(self.system.level(switch, t, self.at(t)))

        def rate(t):
            return _nominal(self.system.rate(switch, t, self.at(t)))

        # On either side of a turning point the level is monotonic, so no pair of crossings hides.
        start, ends = self.t_old, [self.t]
        if rate(start) * rate(self.t) < 0:
            ends.insert(0, turn := brentq(rate, start, self.t, xtol=1e-6))
            if min(abs(level(turn) - edge) for edge in switch.edges) < _CLOSEST_MISS:
                raise Unsure("grazing")
        low, high = (-np.inf, *switch.edges, np.inf)[switch.branch : switch.branch + 2]
        for end in ends:
            if not low <= (reached := level(end)) <= high:
                edge, sense = (high, 1) if reached > high else (low, -1)
                if sense * (level(start) - edge) >= 0:
                    raise Unsure("sticking")
                return brentq(lambda t, edge=edge: level(t) - edge, start, end, xtol=1e-14), sense
            start = end
        return None


def _follow(system, y, times, tolerance):
    t, step, steps = 0.0, 0.02, 0
    states, events, event_times = [], [], []
    system.choose_branches(system.switches, t, y)
    for until in times:
        stepper = _Stepper(system, t, y, until, tolerance, step)
        while t < until:
            stepper.step()
            t, y, step, steps = stepper.t, stepper.y, stepper.solver.h_abs, steps + 1
            if steps > _MOST_STEPS or len(events) > _MOST_EVENTS:
                raise Unsure("too many steps or events")
            crossings = [(*found, x) for x in system.switches if (found := stepper.crossing(x))]
            if crossings:
                t, sense, switch = min(crossings, key=lambda crossing: crossing[0])
                if min(abs(t - other) for other in (*times, *event_times)) < _CLOSEST_TIMES:
                    raise Unsure("an event at another, or at an output")
                y, event = system.cross(switch, sense, t, stepper.at(t))
                events.append(event)
                event_times.append(t)
                stepper = _Stepper(system, t, y, until, tolerance, step)
        states.append(y)
    return np.array(states), tuple(events)


def motion(terms, unpack, inputs, times, *, tolerance, varied=None, direction=None, spacing=1e-4):
    """The states at increasing `times`, from a start at 0, with their derivatives.

    Args:
        terms: The kind, profile and place of each.
        unpack: Gives `q`, `v` and each term's named numbers, from inputs along the first axis.
        varied: How many of the first inputs to differentiate in. All, by default.
        direction: If given, `second` is the derivative of `first` along it, by differences
            `spacing` apart.

    Raises:
        Unsure: If the motion is near a change in its sequence of events.
    """
    count = len(inputs)
    varied = varied or count
    copies = inputs[:, None] + 1j * _IMAGINARY_STEP * np.eye(count, varied)
    if direction is not None:
        copies = np.hstack([copies + k * spacing * direction[:, None] for k in (0, 1, -1, 2, -2)])
    q, v, args = unpack(copies)
    states, events = _follow(_System(terms, args, len(q)), np.vstack([q, v]), times, tolerance)
    first, *shifted = np.split(states.imag / _IMAGINARY_STEP, states.shape[-1] // varied, axis=-1)
    second = None
    if shifted:
        ahead, behind, far_ahead, far_behind = shifted
        second = (8 * (ahead - behind) - (far_ahead - far_behind)) / (12 * spacing)
    return Motion(states=states[..., 0].real, first=first, second=second, events=events)
