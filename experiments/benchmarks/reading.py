"""The time and memory to read up to 170,000 simulated observations, in three formats."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from _measure import QUICK, tell

from diffmech.io import read_observations


def text(layout: str, count: int) -> str:
    """A hundred observations to an object, from three sites, over 20 years."""
    rng, lines = np.random.default_rng(0), []
    for i, day in enumerate(np.datetime64("2004-01-01") + rng.integers(7300, size=count)):
        name, site, part = f"A{i // 100:06}", ("568", "G96", "T08")[i % 3], rng.integers(10**6)
        if layout == "80 columns":
            date = f"{str(day).replace('-', ' ')}.{part:06}"
            lines.append(f"     {name}  C{date}10 22 55.260+13 28 35.38{site:>24}")
            continue
        row = {"trkSub": name, "obsTime": f"{day}T08:24:00.{part:06}Z", "stn": site}
        row |= {"ra": "155.73025", "dec": "13.47649", "rmsRA": "0.2", "rmsDec": "0.2"}
        cells = "".join(f"<{key}>{x}</{key}>" for key, x in row.items())
        lines.append(f"<optical>{cells}</optical>" if layout == "XML" else ",".join(row.values()))
    above = {"XML": ["<ades>"], "CSV": ["trkSub,obsTime,stn,ra,dec,rmsRA,rmsDec"]}
    return "\n".join([*above.get(layout, []), *lines, "</ades>" * (layout == "XML")])


with tempfile.TemporaryDirectory() as folder:
    file = Path(folder, "observations")
    file.write_text(text("CSV", 100))
    read_observations(file)  # loads the ephemeris and the sites
    for layout in ("80 columns", "CSV", "XML"):
        for count in (1000,) if QUICK else (17_000, 170_000):
            file.write_text(text(layout, count))
            start = time.perf_counter()
            assert sum(map(len, read_observations(file))) == count
            seconds = time.perf_counter() - start
            tracemalloc.start()
            read_observations(file)
            tell(
                f"{count:,} in {layout}",
                seconds=seconds,
                memory=tracemalloc.get_traced_memory()[1] / 1e6,
            )
            tracemalloc.stop()
