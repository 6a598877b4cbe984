import json
import warnings
from pathlib import Path
from typing import get_args

from diffmech.cli._commands._files import OrbitFormat
from diffmech.io._orbits._writing import Format

TABLE = "name,epoch,a,e,i,node,argp,M\n" + "".join(
    f"{name},2460000.5,2.5,0.1,5,10,20,30\n" for name in ("433", "2023 DW", "rock")
)


def test_the_command_offers_every_format():
    assert tuple(OrbitFormat) == get_args(Format)


def test_picked_objects_go_through_another_format(command):
    Path("table").write_text(TABLE)
    arguments = "--object", "rock", "2023DW", "--format", "oem", "-o", "message"
    assert command("convert", "table", *arguments) == (0, "", "")
    status, out, _ = command("convert", "message")
    records = [json.loads(line) for line in out.splitlines()]
    assert (status, [x["object"] for x in records]) == (0, ["2023 DW", "rock"])
    assert abs(records[0]["elements"]["mean_anomaly"] - 30) < 1e-10


def test_a_bad_row_is_reported_and_a_bad_name_prints_nothing(command):
    Path("table").write_text(TABLE.replace("DW,2460000.5", "DW,soon"))
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        status, out, err = command("convert", "table", "--format", "sorcha")
    assert (status, out.count("COM")) == (1, 2)
    assert "2023 DW (table, line 3:" in err
    status, out, err = command("convert", "table", "--format", "csv", "--object", "rook")
    assert (status, out) == (2, "")
    assert "did you mean rock" in err
