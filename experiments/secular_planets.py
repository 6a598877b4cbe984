"""The eight planets' e and i over two million years, with Choquet's bounds."""

import sys
from typing import Any

import numpy as np
from _figure import save
from matplotlib.figure import Figure

import diffmech as dm

NAMES = "Mercury", "Venus", "Earth", "Mars", "Jupiter", "Saturn", "Uranus", "Neptune"
# Stockwell's greatest eccentricities (1873), from the same linear theory with older masses.
STOCKWELL = 0.2317, 0.0706, 0.0677, 0.1397, 0.0608, 0.0843, 0.0780, 0.0145
years = np.linspace(0, 2e4 if "--quick" in sys.argv else 2e6, 1500)

system, q, v = dm.sky.solar_system(dm.sky.J2000, ecliptic=True)
q, v = (x @ system.invariable_plane(q, v).T for x in (q, v))
path = dm.integrate(
    system, q, v, years * 365.25, solver=dm.orbits.WisdomHolman(), dt=10.0, max_steps=10**9
)

# The Sun's own motion makes the giants' heliocentric elements swing, so start from Jacobi's.
jacobi = dm.orbits.NBody(system.gm, coordinates="jacobi")
start, true = (
    jacobi.elements(jacobi.from_barycentric(x), jacobi.from_barycentric(u))
    for x, u in ((q, v), (path.q, path.v))
)
theory = dm.orbits.laplace_lagrange(system.gm, start)
linear: Any = theory.elements(years * 365.25)
most_e, most_i = theory.eccentricity_bounds[1], np.degrees(theory.inclination_bounds[1])

print("g (″/yr):", np.round(np.degrees(theory.g) * 3600 * 365.25, 3))
print("s (″/yr):", np.round(np.degrees(theory.s) * 3600 * 365.25, 3))
print("greatest   e: bound  Stockwell  n bodies   i (°): bound  n bodies")
figure = Figure(figsize=(10, 11), layout="constrained")
rows = figure.subplots(8, 2, sharex=True)
for k, (left, right) in enumerate(rows):
    e, i = true.e[:, k], np.degrees(true.i[:, k])
    print(
        f"{NAMES[k]:9}{most_e[k]:10.4f}{STOCKWELL[k]:11.4f}{e.max():10.4f}{most_i[k]:15.2f}{i.max():10.2f}"
    )
    for axes, whole, part, bound in (
        (left, e, linear.e[:, k], most_e[k]),
        (right, i, np.degrees(linear.i[:, k]), most_i[k]),
    ):
        axes.plot(years / 1e6, whole, color="0.7", linewidth=0.8, label="n bodies")
        axes.plot(years / 1e6, part, linewidth=0.8, label="Laplace and Lagrange")
        axes.axhline(bound, color="C3", linestyle=":", label="Choquet's bound")
    left.set_ylabel(NAMES[k])
rows[0, 0].set_title("eccentricity")
rows[0, 1].set_title("inclination to the invariable plane (°)")
figure.supxlabel("millions of years from now")
figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
save(figure, "secular_planets")
