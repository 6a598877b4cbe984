import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import psutil
import pytest

pytestmark = pytest.mark.slow
LINES = (Path(__file__).parents[2] / "experiments/sample.obs").read_text().splitlines()[1:]
NAMES = [f"OBJ{i:03}" for i in range(60)]


@pytest.fixture
def start(tmp_path, compiled, monkeypatch):
    """The sample under many names, of which number 3 has too few observations."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", compiled["XDG_CACHE_HOME"])
    lines = (
        x.replace("SAMPLE", name) for name in NAMES for x in LINES[: 1 if name == "OBJ003" else 99]
    )
    Path("many.obs").write_text("\n".join(lines))

    def start(*options, until=0):
        command = [
            sys.executable,
            "-m",
            "diffmech",
            "fit",
            "many.obs",
            "--json",
            "-o",
            "out",
            *options,
        ]
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        while until and (not Path("out").exists() or Path("out").read_text().count("\n") < until):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        return process

    return start


def finish(process):
    out, err = process.communicate(timeout=300)
    records = [json.loads(line) for line in out.splitlines()]
    assert (process.returncode, Path("out").read_text()) == (1, out), err
    assert [x["object"] for x in records] == NAMES
    assert [x["object"] for x in records if x["status"] != "ok"] == ["OBJ003"]
    assert len({str(x.get("state")) for x in records}) == 2
    return err


def test_a_killed_run_goes_on_with_nothing_lost_or_repeated_and_leaves_no_process(start):
    options = "--jobs", "2", "--residuals", "table.csv"
    with start(*options, until=6) as first:
        workers = psutil.Process(first.pid).children()
        first.kill()
    assert len(workers) >= 2
    assert "objects already fitted" in finish(start(*options))
    assert Path("table.csv").read_text().count("\n") == 1 + 59 * 78 + 1
    assert sorted(os.listdir()) == ["many.obs", "out", "table.csv"]
    assert all(not x.is_running() or x.status() == "zombie" for x in workers)


def test_ctrl_c_among_processes_says_one_line(start):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # if ignored, it is inherited
    process = start("--jobs", "2", until=2)
    signal.signal(signal.SIGINT, before)
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=60)[1] == "diffmech: interrupted\n"
    assert process.returncode == 130


def test_a_cluster_that_loses_a_worker_loses_no_orbit(start):
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(2, 1, **options) as cluster:
        process = start("--scheduler", cluster.scheduler_address, until=6)
        psutil.Process(cluster.workers[0].pid).kill()
        assert process.poll() is None
        finish(process)
