import re
from pathlib import Path

import pytest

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
