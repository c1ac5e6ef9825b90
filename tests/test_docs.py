"""The Python blocks of each page run in order, and their assertions hold."""

import doctest
import re

import pytest

import jaxbilevel as jb
from jaxbilevel._api import best_of, solve
from tests.models import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def with_tier(page):
    is_slow = page.name != "README.md"
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("page", [with_tier(page) for page in PAGES if blocks(page)])
def test_blocks_run(page, tmp_path, monkeypatch, default_promotion):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert names["jb"] is jb
    if page.name == "README.md":  # it only prints, and a sweep can converge to a poor point
        starts = names["starts"]
        runs = jb.sweep(names["problem"], starts, starts, 8.0, penalties=[0.1, 1, 10])
        assert runs.converged.all() and abs(runs.leader_value - 16).max() < 1e-3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_and_troubleshooting_pages_are_whole():
    reference, troubles = (
        (ROOT / f"docs/{n}.md").read_text("utf-8") for n in ("api", "troubleshooting")
    )
    assert [name for name in jb.__all__ if f"`{name}" not in reference] == []
    assert [s.name for s in (*jb.Status, *jb.RunStatus) if s.name not in troubles] == []


def test_the_readmes_figures_are_those_of_the_benchmarks():
    readme, benchmarks = (
        (ROOT / name).read_text("utf-8") for name in ("README.md", "docs/benchmarks.md")
    )
    figures = re.findall(r"\*\*(.+?)\*\*", readme)
    assert figures and [each for each in figures if f"**{each}**" not in benchmarks] == []


@pytest.mark.parametrize("module", [solve, pytest.param(best_of, marks=pytest.mark.slow)])
def test_docstring_example(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed
