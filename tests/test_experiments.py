import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

FOLDER = Path(__file__).parents[1] / "experiments"
NEED_FILES = {"piazzi"}
DRAWING = [
    path
    for path in sorted(FOLDER.glob("[a-z]*.py"))
    if "from _figure" in path.read_text() and path.stem not in NEED_FILES
]
OLDER_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.version.__version_info__ < (0, 11))
QUICKER = os.environ | {"XLA_FLAGS": os.environ.get("XLA_FLAGS", "") + OLDER_EMITTERS}
PROMISES = {
    "canal_bed": r"(?s)to (0\.\d|1\.[0-4]) cm rms.* 1\.0 times",
    "earth_rotation": r"(?s)precession: 50\.(3[5-9]|4[0-4])″.* 17\.[23]″ and 9\.2″.*wobble: 304 ",
    "halley": r"(?s)([-+]0\.0\d\d days from JPL.*){3} 13\.[67]\d days earlier.* 13\.[67]\d by the",
    "faye": r"eccentricity .* 0\.000[0-5]\n",
    "neptune": r"(?s) 2\.[01]″ with it\n\d\.\d° from Neptune",
}


@pytest.mark.slow
@pytest.mark.parametrize("script", DRAWING, ids=lambda path: path.stem)
def test_each_experiment_prints_its_check_and_draws_its_figure(script):
    figure = FOLDER / "figures" / f"{script.stem}.png"
    figure.unlink(missing_ok=True)
    printed = subprocess.check_output([sys.executable, script, "--quick"], text=True, env=QUICKER)
    assert "nan" not in printed
    assert re.search(PROMISES.get(script.stem, ""), printed)
    assert figure.stat().st_size > 10_000


@pytest.mark.slow
def test_piazzis_arc_leads_back_to_ceres(shared_data):
    command = [sys.executable, FOLDER / "piazzi.py", shared_data / "astrometry/obs80/1_Ceres.obs"]
    printed = subprocess.check_output(command, text=True)
    miss, sigma = map(float, re.findall(r"([\d.]+) arcmin", printed))
    assert miss < min(2 * sigma, 120)  # after a year, and 140° along the sky
