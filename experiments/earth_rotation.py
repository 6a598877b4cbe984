"""The precession, nutation and free wobble of a rigid Earth, from DE440's Sun and Moon."""

import sys
from typing import Any

import erfa
import jax.numpy as jnp
import numpy as np
from _figure import new_figure, save

import diffmech as dm
from diffmech import systems

FLATTENING = 0.0032737949  # (C - A) / C
SPIN = 2 * np.pi * 1.00273781191135448  # radians a day
ARCSEC = np.pi / 648000
inertia = jnp.array([1 - FLATTENING, 1 - FLATTENING, 1.0])
days = np.arange(0, (19 if "--quick" in sys.argv else 56) * 365.25, 2.0)
ephemeris = dm.sky.Ephemeris.load(0, days[-1], asteroids=False)
sun, earth, moon = (ephemeris.bodies.index(name) for name in ("sun", "earth", "moon"))


def lagrangian(t: Any, attitude: Any, rates: Any, ephemeris: Any) -> Any:
    places, gm = ephemeris.positions(t), ephemeris.gm
    return jnp.sum(inertia * rates**2) / 2 - sum(
        systems.distant_mass_potential(inertia, (places[k] - places[earth]) @ attitude, gm[k])
        for k in (sun, moon)
    )


# The true equator of 2000, with the spin a third of a second of arc from the figure's axis.
start = systems.rotation_state(erfa.pnm06a(dm.sky.J2000, 0).T, [SPIN * ARCSEC / 3, 0, SPIN])
path = dm.integrate(systems.RotatingBody(lagrangian), *start, days, ephemeris, rtol=1e-10)


def on_ecliptic(pole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the equinox has gone back along the ecliptic of 2000, and the obliquity."""
    x, y, z = (pole @ erfa.ecm06(dm.sky.J2000, 0).T).T
    return np.arctan2(x, y) / ARCSEC, np.arccos(z) / ARCSEC


longitude, obliquity = on_ecliptic(np.asarray(systems.rotation_matrix(path.q))[:, :, 2])
true = on_ecliptic(erfa.pnm06a(dm.sky.J2000, days)[:, 2])
years, node = days / 365.25, erfa.faom03(days / 36525)
angles = [node, 2 * node, 4 * np.pi * years]
basis = np.column_stack([years, years**0, *np.sin(angles), *np.cos(angles)])
along, across = (np.linalg.lstsq(basis, x)[0] for x in (longitude, obliquity))
rates = np.asarray(systems.body_rates(path.q, path.v))
pole = (rates[:, 0] + 1j * rates[:, 1]) / SPIN / ARCSEC
wobble = 2 * np.pi / np.polyfit(days, np.unwrap(np.angle(pole)), 1)[0]
euler = 2 * np.pi / SPIN * (1 / FLATTENING - 1)

print(f"precession: {along[0]:.2f}″ a year; the IAU has 50.38")
print(f"nutation of 18.6 years: {-along[2]:.1f}″ and {across[5]:.1f}″; the IAU has 17.2 and 9.2")
print(f"free wobble: {wobble:.0f} days; Euler's formula gives {euler:.0f}")

figure, (left, middle, right) = new_figure(3)
for (x, y), style in (
    ((longitude, obliquity), {"color": "0.7", "label": "rigid Earth"}),
    (true, {"linewidth": 0.5, "label": "IAU 2006/2000A"}),
):
    left.plot(years, x - along[0] * years, **style)
    middle.plot(years, y - across[1], **style)
left.set(title="nutation in longitude (″)", xlabel="years since 2000")
middle.set(title="nutation in obliquity (″)", xlabel="years since 2000")
left.legend()
right.plot(days[:500], np.c_[pole.real, pole.imag][:500])
right.set(title="the pole, on the Earth (″)", xlabel="days")
save(figure, "earth_rotation")
