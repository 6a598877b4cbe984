import jax
import numpy as np
import pytest

from diffmech import sky
from diffmech.determination import Observations
from diffmech.sky._de440 import sun_state
from diffmech.sky._frames import from_heliocentric_ecliptic

EPOCH = 7455.5  # 2020 May 31
_sight_lines = jax.jit(sky.sight_lines)


@pytest.fixture(scope="session")
def observe():
    """Simulated observations from Mauna Kea of given elements, with the true state at `EPOCH`."""

    def observe(elements, days, noise_arcsec=0.3, seed=0):
        state = from_heliocentric_ecliptic(*elements.to_state(sky.GM_SUN), sun_state(EPOCH))
        n, jd = len(days), (sky.J2000 + EPOCH, np.resize(days, 64))
        tdb, observers = sky.utc_to_tdb(*jd), sky.observer_positions("568", *jd)
        ephemeris = sky.Ephemeris.load(min(tdb.min(), EPOCH), max(tdb.max(), EPOCH), EPOCH)
        ra, dec = np.array(sky.ra_dec(_sight_lines(ephemeris, state, 0.0, tdb - EPOCH, observers)))
        noise = np.radians(noise_arcsec / 3600) * np.random.default_rng(seed).normal(size=(2, 64))
        observations = Observations(
            object="simulated",
            tdb=tdb,
            ra=ra + noise[0] / np.cos(dec),
            dec=dec + noise[1],
            observer=observers,
            site=np.full(64, "568"),
            technique=np.full(64, "C"),
            catalogue=np.full(64, " "),
            resolution=np.zeros((64, 2)),
            source=np.full(64, "simulated"),
            line=np.arange(1, 65),
        )
        return observations[:n], np.asarray(state), sky.J2000 + EPOCH

    return observe
