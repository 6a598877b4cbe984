import re
from operator import attrgetter
from pathlib import Path

import pytest

import diffmech

ROOT = Path(__file__).parents[1]
PAGES = [
    pytest.param(page, id=page.name, marks=[] if page.parent == ROOT else [pytest.mark.slow])
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run_and_print_what_they_say(page, monkeypatch, capsys):
    """A comment `# prints X` promises that X is among what the page prints."""
    monkeypatch.chdir(ROOT)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, str(page), "exec"), {"__name__": "example"})
    printed = capsys.readouterr().out
    for promised in re.findall(r"# prints (.*)", code):
        assert promised in printed


def test_the_map_of_the_texts_names_functions_and_tests_that_exist():
    tests = " ".join(
        re.findall(r"def test_(\w+)", "".join(x.read_text() for x in ROOT.glob("tests/**/*.py")))
    )
    functions, misprints = (ROOT / "docs/texts.md").read_text().split("## Misprints")
    for row in re.findall(r"^\|.*`.*", functions + misprints, re.MULTILINE):
        *_, third, last = (re.findall(r"`(.*?)`", cell) for cell in row.split("|")[:-1])
        assert all(name in tests for name in last), row
        if row in functions:
            assert all(callable(attrgetter(name)(diffmech)) for name in third), row
