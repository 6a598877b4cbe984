"""Faye's comet from its elements of 1843 to its return in 1851, beside the printed ones.

The printed axis of 1843 answers to a period of 2640.6 days, but the printed perihelia are 2724.9
days apart. So the comet is also carried with the eccentricity that makes it return on time, at the
same perihelion distance.
"""

from typing import Any

import erfa
import numpy as np
from _figure import new_figure, save

import diffmech as dm
from diffmech import sky
from diffmech.orbits import Cometary

PARIS = 2.3372 / 360  # days ahead of Greenwich
START, END = (sum(dm.sky.parse_utc(x)) - PARIS for x in ("1843 Oct 17.5867", "1851 Apr 3.5031"))
# The perihelion's longitude, the node and the inclination, on the ecliptic of each date.
SEXAGESIMAL = (
    [[50, 19, 4], [209, 13, 31], [11, 16, 50]],
    [[49, 42, 40], [209, 30, 35], [11, 21, 39]],
)
ANGLES_1843, ANGLES_1851 = np.array(SEXAGESIMAL) @ [1, 1 / 60, 1 / 3600]
A_1843, E_1843, E_1851 = 3.738826, 0.547734, 0.554925

ephemeris = sky.Ephemeris.load(START - sky.J2000, END - sky.J2000, START - sky.J2000)
ts = np.linspace(0, END - START, 200)
suns = np.array([ephemeris.states(t) for t in ts])[:, :, 0]


def carried(e: float) -> tuple[list[float], Any]:
    """The printed quantities for 1851, and the osculating eccentricity on the way."""
    perihelion, node, i = np.radians(ANGLES_1843)
    start = Cometary(A_1843 * (1 - E_1843), e, i, node, perihelion - node, 0.0)
    q, v = np.array(start.to_state(sky.GM_SUN)) @ erfa.ecm06(START, 0.0) + suns[0]
    path = dm.integrate(sky.small_body, q, v, ts, sky.Forces(ephemeris), atol=1e-14)
    states = (np.stack([path.q, path.v], axis=1) - suns) @ erfa.ecm06(END, 0.0).T
    *_, end = found = [Cometary.from_state(r, v, sky.GM_SUN) for r, v in states]
    angles = np.degrees(np.array([end.node + end.argp, end.node, end.i])) % 360
    return [float(end.time_of_pericentre), float(end.e), *angles], [x.e for x in found]


printed, history = carried(E_1843)
trials = [(E_1843, printed[0]), (E_1851, carried(E_1851)[0][0])]
while abs(trials[-1][1]) > 1e-4:
    (e0, late0), (e1, late1) = trials[-2:]
    e = e1 - late1 * (e1 - e0) / (late1 - late0)
    timely, timely_history = carried(e)
    trials.append((e, timely[0]))

titles = "printed", "carried", "difference", f"e = {e:.6f}", "difference"
print(f"{'in 1851':30}" + "".join(f"{title:>14}" for title in titles))
names = (
    "perihelion, days from printed",
    "eccentricity",
    "its longitude (°)",
    "node (°)",
    "inclination (°)",
)
for name, text, plain, adjusted in zip(
    names, [0, E_1851, *ANGLES_1851], printed, timely, strict=True
):
    row = text, plain, plain - text, adjusted, adjusted - text
    print(f"{name:30}" + "".join(f"{x:14.4f}" for x in row))

figure, (axes,) = new_figure(1)
years = 1843.79 + ts / 365.25
axes.plot(years, history, label="from the printed elements")
axes.plot(years, timely_history, label="returning on time")
axes.plot(years[[0, -1]], [E_1843, E_1851], "*", markersize=12, label="printed")
axes.set(xlabel="year", ylabel="eccentricity", title="Faye's comet")
axes.legend(frameon=False)
save(figure, "faye")
