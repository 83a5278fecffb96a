"""The README's code, the pages' code and links, and the examples."""

import re
import runpy
import subprocess
import sys

import pytest
import typer

import streamsolve as ss
from streamsolve.cli import app
from tests.conftest import ROOT
from tests.helpers import code_blocks

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def test_the_readmes_example_prints_what_it_shows(capsys):
    [code], [shown] = code_blocks(README, "python"), code_blocks(README, "text")
    exec(code, {})
    assert capsys.readouterr().out == shown


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(code_blocks(page, "python"))
    ],
)
def test_a_pages_code_runs_and_its_assertions_hold(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {})


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_every_page_public_name_and_flag_is_listed():
    assert all(f"docs/{page.name}" in README.read_text() for page in PAGES)
    commands = typer.main.get_command(app).commands.values()
    flags = {o for c in commands for p in c.params for o in p.opts if o.startswith("--")}
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in [*ss.__all__, *flags] if f"`{name}" not in reference] == []


def test_the_levelling_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["levelling.py", "picture.png"])
    runpy.run_path(ROOT / "examples" / "levelling.py", run_name="__main__")
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr().out
    assert "converged" in printed and float(re.search(r"error: (\S+) mm", printed)[1]) < 5
    assert re.search(r"found: (\d+) of \1\ngood rows rejected: [01]\n", printed)


@pytest.mark.process
def test_the_tomography_example(tmp_path):
    program = [sys.executable, ROOT / "examples" / "tomography.py", "--side", "32"]
    printed = subprocess.check_output(program, cwd=tmp_path, text=True)
    assert printed.startswith("converged")
    plain, ours = map(int, re.findall(r"error (\d+)%", printed))
    assert ours < plain / 2
    assert (tmp_path / "tomography.png").stat().st_size > 5000
