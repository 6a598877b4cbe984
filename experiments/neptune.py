"""Neptune found by gradient descent, through the n-body integration, from Uranus's path to 1846.

The observations are simulated: DE440's heliocentric directions of Uranus, with noise. The Sun,
Jupiter and Saturn are known. The unknown planet starts on a circle of 38 au in the ecliptic, as Le
Verrier assumed, and at eight longitudes, since that is not known.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _figure import new_figure, save

import diffmech as dm
from diffmech.orbits import Equinoctial, NBody, WisdomHolman

NIGHT = 2395563.5  # 1846 September 24, when Galle saw it
ARCSEC = np.pi / 648000
GIANTS, NOISE, STEP = ["jupiter", "saturn", "uranus", "neptune"], 2 * ARCSEC, 365.25
STEPS = 100 if "--quick" in sys.argv else 400
ts = -STEP * np.arange(0.0, 157, 2)


def direction(r: Any) -> Any:
    return jnp.stack([jnp.arctan2(r[..., 1], r[..., 0]), r[..., 2] / jnp.linalg.norm(r, axis=-1)])


places = np.array([dm.sky.solar_system(NIGHT + t, GIANTS, ecliptic=True)[1] for t in ts])
seen = direction(places[:, 3] - places[:, 0]) + np.random.default_rng(1846).normal(
    0, NOISE, (2, len(ts))
)
system, *state = dm.sky.solar_system(NIGHT, GIANTS, ecliptic=True)
(q, true_q), (v, true_v) = (np.split(np.asarray(x - x[:1]), [4]) for x in state)
mu = system.gm[0]


def planet(x: Any) -> Equinoctial:
    """`x` is the log of the mass, the size, the eccentricity vector, and the longitude."""
    return Equinoctial(38 * jnp.exp(x[1] / 4), x[2] / 4, x[3] / 4, 0.0, 0.0, x[4])


def residuals(x: Any, change: Any, present: Any = 1.0) -> Any:
    """In sigmas. `change` corrects Uranus's position and velocity."""
    bodies = NBody(jnp.append(system.gm[:4], present * mu * 1e-4 * jnp.exp(x[0])))
    known = jnp.stack([q, v]).at[:, 3].add(change.reshape(2, 3) * np.array([[1], [1e-3]]))
    start = jnp.concatenate([known, jnp.stack(planet(x).to_state(mu))[:, None]], axis=1)
    path = dm.integrate(bodies, start[0], start[1], ts, solver=WisdomHolman(0), dt=STEP)
    misses = seen - direction(path.q[:, 3] - path.q[:, 0])
    return ((misses + np.pi) % (2 * np.pi) - np.pi).ravel() / NOISE


@jax.jit
def linearised(unknowns: Any, present: Any) -> Any:
    """One start after another: derivatives in a batch would take minutes to compile."""
    one = jax.jacfwd(lambda u: (residuals(u[:5], u[5:], present),) * 2, has_aux=True)
    return jax.lax.map(one, unknowns)


def best_uranus(unknowns: Any, present: float) -> tuple[Any, Any, Any]:
    """Uranus's own orbit is nearly linear in the residuals, so each step simply solves for it."""
    slopes, misses = map(np.asarray, linearised(unknowns, present))
    step = -(np.linalg.pinv(slopes[:, :, 5:]) @ np.dstack([misses, slopes[:, :, :5]]))
    left = slopes[:, :, :5] + slopes[:, :, 5:] @ step[..., 1:]
    return unknowns[:, 5:] + step[..., 0], misses + (slopes[:, :, 5:] @ step)[..., 0], left


unknowns = np.zeros((8, 11))
unknowns[:, 4] = np.arange(8) * np.pi / 4
for _ in range(3):
    unknowns[:, 5:], alone, _ = best_uranus(unknowns, 0.0)


def descend(unknowns: Any, rate: float, damping: float) -> tuple[Any, Any, list]:
    """Adam on the logarithm of χ², in axes that make its long valley round where it sets out."""
    _, misses, slopes = best_uranus(unknowns, 1.0)
    curvature = slopes.mT @ slopes / np.sum(misses**2, axis=1)[:, None, None]
    axes = np.linalg.cholesky(np.linalg.inv(curvature + damping * np.eye(5)))
    optimizer, track = optax.adam(optax.cosine_decay_schedule(rate, STEPS // 4)), []
    memory = optimizer.init(unknowns[:, :5])
    for _ in range(STEPS // 4):
        unknowns[:, 5:], misses, slopes = best_uranus(unknowns, 1.0)
        track.append(unknowns[:, :5].copy())
        gradient = misses[:, None] @ slopes @ axes / np.sum(misses**2, axis=1)[:, None, None]
        steps, memory = optimizer.update(gradient[:, 0], memory)
        unknowns[:, :5] += (axes @ np.asarray(steps)[..., None])[..., 0]
    return misses, slopes, track


tracks = []
for damping in (10, 1, 0.1, 0.01):
    misses, slopes, track = descend(unknowns, 0.3 if damping > 0.1 else 0.1, damping)
    tracks += track

best = np.argmin(np.sum(misses**2, axis=1))
found, scale = planet(unknowns[best]), NOISE / ARCSEC
r, true_r = np.asarray(found.to_state(mu)[0]), true_q[0]
longitude, true_longitude = (np.degrees(direction(x)[0]) % 360 for x in (r, true_r))
print(
    f"rms {scale * alone[0].std():.1f}″ without a planet, {scale * misses[best].std():.1f}″ with it"
)
sigma = np.degrees(np.sqrt(np.linalg.inv(slopes[best].T @ slopes[best])[4, 4]))
print(
    f"{abs(longitude - true_longitude):.1f}° from Neptune in longitude, whose sigma is {sigma:.1f}°"
)
print(f"{'':22}{'found':>9}{'DE440':>9}{'Le Verrier':>12}")
print(f"{'longitude (°, J2000)':22}{longitude:9.1f}{true_longitude:9.1f}{328.1:12.1f}")
print(f"{'distance (au)':22}{np.linalg.norm(r):9.1f}{np.linalg.norm(true_r):9.1f}{33.0:12.1f}")
print(
    f"{'Sun / mass':22}{1e4 / np.exp(unknowns[best, 0]):9.0f}{mu / system.gm[4]:9.0f}{9300:12.0f}"
)

figure, (left, right) = new_figure(2)
years = 1846.73 + ts / 365.25
left.plot(years, scale * alone[0, : len(ts)], ".", label="without a planet")
left.plot(years, scale * misses[best, : len(ts)], ".", label="with the one found")
left.set(xlabel="year", ylabel="Uranus's residual in longitude (″)")
spots = jax.vmap(jax.vmap(lambda x: planet(x).to_state(mu)[0]))(np.array(tracks))
right.plot(spots[..., 0], spots[..., 1], color="0.7", linewidth=0.8)
right.plot(spots[0, :, 0], spots[0, :, 1], "o", color="0.7", label="the eight starts")
right.plot(*r[:2], "o", markersize=16, fillstyle="none", label="the best end")
right.plot(*true_r[:2], "*", color="C3", markersize=12, label="Neptune")
right.set(xlabel="x (au)", ylabel="y (au)", aspect="equal", title="1846 September 24")
for axes in (left, right):
    axes.legend(frameon=False, fontsize=8)
save(figure, "neptune")
