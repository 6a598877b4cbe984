import csv
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from diffmech.io import read_orbits

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
SAMPLE = EXPERIMENTS / "sample.obs"
LINES = SAMPLE.read_text().splitlines()


@pytest.fixture
def run(command):
    return lambda *arguments: command("fit", *arguments)


def test_the_sample_gives_the_orbit_it_was_simulated_from(run):
    truth = runpy.run_path(EXPERIMENTS / "simulate_sample.py")
    status, out, err = run(SAMPLE, "--json", "--epoch", truth["EPOCH_JD_TDB"], "-o", "orbit.json")
    record = json.loads(out)
    assert (status, err, Path("orbit.json").read_text()) == (0, "", out)
    assert (record["format_version"], record["object"], record["status"]) == (1, "SAMPLE", "ok")
    assert (record["n_obs"], record["n_used"]) == (78, 77)
    assert record["rms_arcsec"] == pytest.approx(truth["NOISE_ARCSEC"], rel=0.2)
    miss = record["state"] - truth["STATE"]
    assert miss @ np.linalg.solve(record["covariance"], miss) < 16


@pytest.mark.slow
def test_the_samples_posterior_is_its_covariance(run):
    Path("in.obs").write_text("\n".join(LINES[1:30:3]))
    plain = json.loads(run("in.obs", "--json")[1])
    status, out, err = run(
        "in.obs", "--samples", 2000, "--corner", "corner.png", "-o", "orbit.json"
    )
    record = json.loads(Path("orbit.json").read_text())
    assert (status, err, record["posterior"]["converged"], "R-hat" in out) == (0, "", True, True)
    assert record["element_sigmas"] == pytest.approx(plain["element_sigmas"], rel=0.12)
    misses = np.subtract(record["posterior"]["draws"], plain["state"])
    whitened = np.linalg.solve(np.linalg.cholesky(plain["covariance"]), misses.T)
    np.testing.assert_allclose(whitened @ whitened.T / 2000, np.eye(6), atol=0.2)
    assert Path("corner.png").stat().st_size > 10_000
    assert read_orbits("orbit.json")[0].state.tolist() == plain["state"]


@pytest.mark.slow
def test_the_script_still_simulates_the_sample():
    simulate = runpy.run_path(EXPERIMENTS / "simulate_sample.py")["simulate"]
    assert [line[:40] for line in simulate().splitlines()] == [line[:40] for line in LINES]


def test_the_residual_table_has_every_record(run):
    Path("in.obs").write_text(changed(77, "Z!9") + "\n" + "\n".join(LINES[5:]))
    status, out, _ = run("in.obs", "--json", "--residuals", "table.csv", "--mpc", "orbit.txt")
    record, rows = json.loads(out), list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert status == 0
    assert record["set_aside"] == {"the site code 'Z!9' is not in the MPC's list": 1}
    assert sorted(int(row["line"]) for row in rows) == list(range(2, 80))
    odd = {row["status"]: row for row in rows}
    assert (odd["set aside"]["line"], odd["rejected"]["line"]) == ("5", "12")
    assert float(odd["rejected"]["residual_dec_arcsec"]) == pytest.approx(20, abs=1)
    assert odd["rejected"]["utc"].startswith(LINES[11][15:25].replace(" ", "-"))
    assert float(Path("orbit.txt").read_text()[92:103]) == pytest.approx(record["elements"]["a"])


def test_the_report_and_the_plot(run):
    Path("twice.obs").write_text("\n".join([*LINES, LINES[1]]))
    status, out, _ = run("twice.obs", "--plot", "fit.png")
    assert status == 0
    for words in ("SAMPLE: ok", "semi-major axis", "+/-", "77 of 78", "line 80: a duplicate"):
        assert words in out
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_one_failed_object_gives_status_1_and_loses_no_other(run):
    Path("other.obs").write_text(LINES[1].replace("SAMPLE", "LONELY"))
    status, out, _ = run("other.obs", SAMPLE, "--json", "--plot", "both.svg")
    lonely, sample = map(json.loads, out.splitlines())
    assert (status, lonely["status"], sample["status"]) == (1, "failed", "ok")
    assert "too few" in lonely["message"]


def changed(start, text):
    return "\n".join([*LINES[:4], LINES[4][:start] + text + LINES[4][start + len(text) :]])


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (None, [], "does not exist"),
        ("", [], "is empty"),
        (changed(35, "xx"), [], "line 5"),
        ("\n".join(LINES[:2]), [], "line 2: too few observations"),
        ("\n".join(x[:77] + "Z!9" for x in LINES[1:]), [], "78 set aside: the site code 'Z!9'"),
        (changed(0, ""), ["--nongrav", "A4"], "--nongrav: there is no"),
        (changed(0, ""), ["--debias", SAMPLE], "not JPL's table"),
        (changed(0, ""), ["--debias", SAMPLE, "--no-debias"], "give one of them"),
        (changed(0, ""), ["-o", "same", "--mpc", "same"], "a file of its own"),
        (changed(15, "1400"), [], "line 5: the date is outside"),
        (changed(0, ""), ["--epoch", "59000"], "--epoch: JD 59000"),
        (changed(0, ""), ["--epoch", "nan"], "--epoch"),
        (changed(0, ""), ["-o", "in.obs"], "would be overwritten"),
        (changed(0, ""), ["-o", "absent/orbit.json"], "create the directory"),
        (changed(0, ""), ["--plot", "figure.doc"], ".png"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(run, content, options, words):
    if content is not None:
        Path("in.obs").write_text(content)
    status, out, err = run("in.obs", "--json", *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


@pytest.mark.slow
def test_a_warm_or_damaged_cache_gives_the_same_orbit(tmp_path):
    def fit():
        command = [sys.executable, "-m", "diffmech", "fit", SAMPLE, "--json", "--optimizer", "adam"]
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        assert not done.stderr
        # JAX's own copies of the stored programs are never read.
        entries = (x for x in tmp_path.glob("diffmech/*") if not x.name.startswith("jit_stored_"))
        # An entry that is written again is a new file. Its time says only when it was last used.
        return done.stdout, {x: x.stat().st_ino for x in entries}

    orbit, entries = fit()
    # Four stored programs, so none was prepared in vain; the optimiser's two, in JAX's cache; and
    # the machine code of six kernels and of the handler that runs them.
    assert len(entries) == 4 + 2 + 6 + 1
    assert fit() == (orbit, entries)
    for path in entries:
        path.write_bytes(path.read_bytes()[:100])
    assert fit()[0] == orbit
    assert fit()[0] == orbit
    assert all(path.stat().st_size > 100 for path in entries)


def test_star_catalogues_are_debiased_unless_that_is_declined(run):
    Path("in.obs").write_text("\n".join(x[:71] + "c" + x[72:] for x in LINES[1:]))
    plain, raw, default = (
        json.loads(run(*arguments, "--json")[1])
        for arguments in ([SAMPLE], ["in.obs", "--no-debias"], ["in.obs"])
    )
    assert [x["n_debiased"] for x in (plain, raw, default)] == [0, 0, 78]
    assert raw["rms_arcsec"] == pytest.approx(plain["rms_arcsec"], abs=0.01)
    assert default["state"] != raw["state"]


def test_a_coarse_site_is_named_in_the_report_and_the_record(run):
    rng, lines = np.random.default_rng(0), []
    for line in LINES[1:]:
        seconds = np.clip(float(line[51:56]) + rng.normal(0, 8), 0, 59.9)
        lines.append(f"{line[:51]}{seconds:05.2f}{line[56:]}" if line[77:] == "T08" else line)
    Path("in.obs").write_text("\n".join(lines))
    status, out, _ = run("in.obs", "-o", "orbit.json")
    (note,) = json.loads(Path("orbit.json").read_text())["notes"]
    assert (status, out.splitlines()[0]) == (0, "SAMPLE: ok")
    assert "from site T08 scatter" in note
    assert f"note: {note}" in out
