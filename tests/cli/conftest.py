import sys

import pytest

from diffmech import cli
from diffmech.cli import _process


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `diffmech` in an empty folder, and gives its status and its two streams."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_process, "use_compilation_cache", lambda: None)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["diffmech", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return command
