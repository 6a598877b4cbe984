"""Impact probabilities of simulated orbits, against brute force.

    python experiments/impact_probabilities.py [CLONES]

Each orbit is aimed near the Earth or the Moon, carried back, and given a random covariance. Brute
force draws CLONES orbits from it, 20,000 by default, and counts those that reach the surface.
"""

import sys
import time
from typing import NamedTuple

import numpy as np

from diffmech.determination import Failure, Orbit, impact_risk, propagate, propagate_catalogue
from diffmech.sky import J2000, Ephemeris

AU_KM, SECONDS_PER_DAY = 149597870.7, 86400.0
ARRIVAL = 2462000.5
_AIMED_FROM = 0.003  # au
_AFTERWARDS = 25.0  # days


class Case(NamedTuple):
    name: str
    body: str
    miss_km: float
    speed_km_s: float
    days_before: float
    sigma_km: float
    sigma_m_s: float
    seed: int


CASES = (
    Case("days away", "earth", 9_000, 10, 3, 500, 2, seed=0),
    Case("the Moon, days away", "moon", 3_000, 12, 10, 1_000, 2, seed=1),
    Case("the Moon, in the tail", "moon", 30_000, 5, 20, 10_000, 10, seed=2),
    Case("at 2 km/s", "earth", 30_000, 2, 20, 10_000, 10, seed=3),
    Case("a year away", "earth", 20_000, 8, 400, 3_000, 1, seed=5),
)


def simulated(case: Case) -> Orbit:
    rng, tdb = np.random.default_rng(case.seed), ARRIVAL - J2000
    ahead, aside, _ = np.linalg.qr(rng.normal(size=(3, 3))).Q
    planets = Ephemeris.load(tdb, tdb, tdb)
    r, v = (np.asarray(x[planets.bodies.index(case.body)]) for x in planets.states(0.0))
    r = r - _AIMED_FROM * ahead + case.miss_km / AU_KM * aside
    v = v + case.speed_km_s * SECONDS_PER_DAY / AU_KM * ahead
    (start,) = propagate(Orbit(ARRIVAL, np.append(r, v)), ARRIVAL - case.days_before)
    sigmas = np.repeat([case.sigma_km, case.sigma_m_s * SECONDS_PER_DAY / 1000], 3) / AU_KM
    root = sigmas[:, None] * rng.normal(size=(6, 6)) * np.geomspace(1, 0.03, 6)
    return Orbit(start.epoch_jd_tdb, start.state, root @ root.T)


def brute_force(orbit: Orbit, until: float, clones: int) -> dict[str, int]:
    rng = np.random.default_rng(1)
    states = rng.multivariate_normal(
        orbit.state, np.asarray(orbit.covariance), clones, method="eigh"
    )
    ends = propagate_catalogue(
        (Orbit(orbit.epoch_jd_tdb, x) for x in states), until, progress=False
    )
    causes = [end.message.lower() for (end,) in ends if isinstance(end, Failure)]
    return {body: sum(f"meets the {body}" in x for x in causes) for body in ("earth", "moon")}


def main(clones: int) -> None:
    print("| case | body | probability | method | seconds | brute force | seconds |")
    print("|---" * 7 + "|")
    for case in CASES:
        orbit, until = simulated(case), ARRIVAL + _AFTERWARDS
        impact_risk(orbit, until)  # which may compile
        started = time.perf_counter()
        risk, found = impact_risk(orbit, until), time.perf_counter()
        counts, counted = brute_force(orbit, until, clones), time.perf_counter()
        for body, count in counts.items():
            if count or body in risk.probabilities:
                methods = ", ".join({x.method for x in risk.impacts if x.body == body})
                share, sigma = (
                    count / clones,
                    np.sqrt(max(count, 1) * (1 - count / clones)) / clones,
                )
                print(
                    f"| {case.name} | {body} | {risk.probabilities.get(body, 0):.3g} ± "
                    f"{risk.probability_sigmas.get(body, 0):.1g} | {methods} | "
                    f"{found - started:.1f} | {share:.3g} ± {sigma:.1g} | {counted - found:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
