"""The manual's code runs, and its commands name options that exist."""

import re
import shlex
from pathlib import Path

import pytest
import typer

from drcbf_gym.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("us06.txt").write_text("time_s\tmph\n0\t0\n10\t20\n20\t0\n")
    Path("cycles.csv").write_text("time;NEDC;WLTC\n0;0;0\n10;20;30\n")
    names = {"__name__": "manual"}
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), names)


def test_every_documented_command_parses():
    commands = typer.main.get_command(app).commands
    text = "\n".join(page.read_text().replace("\\\n", "") for page in PAGES)
    lines = re.findall(r"^drcbf-gym (.*)", text, re.MULTILINE)
    assert len(lines) > 5
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        assert commands[name].make_context(name, arguments).params
