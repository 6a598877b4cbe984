"""Fits an object and compares the orbit with JPL's state nearest the middle of the arc.

    python experiments/against_jpl.py OBSERVATIONS STATES NAME

STATES is a CSV file of `object,jd_tdb,x,y,z,vx,vy,vz`, barycentric ICRF in au and days.
"""

import csv
import sys

import numpy as np

from diffmech.determination import fit_orbit
from diffmech.io import read_observations
from diffmech.sky import J2000

AU_KM = 149597870.7


def main(observations_file: str, states_file: str, name: str) -> None:
    observations = max(read_observations(observations_file), key=len)
    with open(states_file) as lines:
        rows = np.array([row[1:] for row in csv.reader(lines) if row[0] == name], float)
    epoch, *jpl = rows[np.abs(rows[:, 0] - J2000 - observations.tdb[[0, -1]].mean()).argmin()]
    fit = fit_orbit(observations, epoch_jd_tdb=epoch)
    if fit.orbit is None or fit.orbit.covariance is None:
        sys.exit(f"{fit.status}: {fit.message}")
    miss = fit.orbit.state - jpl
    print(
        f"{observations.object}: {fit.status}, {fit.used.sum()} of {len(observations)} used, "
        f"rms {fit.rms_arcsec:.2f} arcsec, {np.linalg.norm(miss[:3]) * AU_KM:.0f} km and "
        f"{np.sqrt(miss @ np.linalg.solve(fit.orbit.covariance, miss)):.1f} sigma from JPL"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
