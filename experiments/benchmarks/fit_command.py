"""The whole of `diffmech fit`, with an empty and with a warm compilation cache, against layup.

    python experiments/benchmarks/fit_command.py DATA [LAYUP]

DATA is the folder of real observations that the tests read. LAYUP is layup's command, from an
environment of its own, with its data files in place. Both get every core, and the same rows: layup
is spared the spacecraft without positions and the dates before 1962, and told that Wikipedia is one
object.
"""

import csv
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from _measure import GIVEN, QUICK, seconds, tell

from diffmech.sky._sites import site_problem


def timed(command: list[str], folder: str) -> float:
    environment = os.environ | {"XDG_CACHE_HOME": folder}
    return seconds(
        lambda: (
            subprocess.run(
                command, env=environment, cwd=folder, capture_output=True, check=True
            ).returncode
        )
    )


def compare(name: str, content: str, file: str, kind: str, layup: list[str], rounds: int) -> None:
    """The best of each over `rounds`, in which they take turns."""
    ours, times = [sys.executable, "-m", "diffmech", "fit", file], []
    commands = [ours, ours] + [[*layup, "orbitfit", file, kind, "--force"]] * bool(layup)
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, file).write_text(content)
            times.append([timed(command, folder) for command in commands])
    cold, warm, *theirs = map(min, zip(*times, strict=True))
    peer = {"theirs": theirs[0]} if layup else {}
    tell(f"`fit`, {name}, cold", peer="layup", ours=cold, **peer)
    tell(f"`fit`, {name}, warm", peer="layup", ours=warm, **peer)


def main(data: str, layup: str = "") -> None:
    folder = Path(data, "astrometry")
    lines = (folder / "obs80/274301_Wikipedia.obs").read_text().splitlines()
    content = "".join(f"{line[:5]}{'':7}{line[12:]}\n" for line in lines)
    compare("Wikipedia", content, "one.obs", "MPC80col", shlex.split(layup), 1 if QUICK else 7)
    if QUICK:
        return
    with open(folder / "csv/100_random_mpc_ADES_provIDs.csv") as table:
        header, *rows = csv.reader(table)
    kept = [[x[0] or "nameless", *x[1:]] for x in rows if x[4] >= "1962" and not site_problem(x[5])]
    content = "".join(",".join(row) + "\n" for row in (header, *kept))
    compare("99 objects", content, "many.csv", "ADES_csv", shlex.split(layup), 3)


if __name__ == "__main__":
    main(*GIVEN) if len(GIVEN) in (1, 2) else sys.exit(__doc__)
