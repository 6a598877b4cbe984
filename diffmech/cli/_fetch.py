"""`diffmech fetch`."""

import sys
from pathlib import Path
from typing import Any

from ..io import fetch_observations
from ..io._fetch import MPC_URL
from ..io._output import prepare_outputs, write_whole


def fetch(name: list[str], output: Path | None, format: Any, url: str | None) -> None:
    prepare_outputs([output], [])
    text = fetch_observations(" ".join(name), format=format, url=url or MPC_URL)
    if output is None:
        sys.stdout.write(text)
    else:
        write_whole(output, text.encode())
