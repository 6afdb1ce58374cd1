"""The manual's code runs, its links lead somewhere, and its list of names is whole."""

import json
import re
import runpy
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import pandas as pd
import pytest

import jc_jax as jc

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*/*.md")), ROOT / "notebooks/README.md", *NOTEBOOKS]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def cells(notebook):
    return json.loads(notebook.read_text("utf-8"))["cells"]


def prose(page):
    if page.suffix == ".ipynb":
        return "\n".join("".join(c["source"]) for c in cells(page) if c["cell_type"] == "markdown")
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if not re.match(r"\w+:", link):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(link)
    return broken


def run_blocks(page):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_relative_link_resolves(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_a_broken_link(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`, c\n[1](#a-b-c) [2](page.md#d) ![3](e.png) [4](https://example.org)")
    assert broken_links(page) == ["page.md#d", "e.png"]


def test_the_api_page_lists_exactly_the_public_names():
    listed = re.findall(r"^\| `(\w+)` \|", prose(DOCS / "reference/api.md"), re.MULTILINE)
    assert sorted(listed) == sorted(jc.__all__)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_a_notebook_is_listed_and_stored_without_outputs(notebook):
    assert f"({notebook.name})" in prose(notebook.with_name("README.md"))
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells(notebook))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jc_jax.DataWarning", "error::jc_jax.ConvergenceWarning")
def test_the_guide_runs_and_makes_the_table_that_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_blocks(DOCS / "guide/analysis.md")

    table = pd.read_csv("table.csv")
    assert len(table) == 4
    for term, ratio in table.to_numpy():
        assert f"| {term} | {ratio} |" in prose(DOCS / "guide/analysis.md")
    assert set(names["others"]["status"]) == {"ok"}
    assert "1,303 visits, 1,428 person-periods and 86 events" in str(names["fit"])
    pd.testing.assert_frame_equal(names["again"].tidy(), names["fit"].tidy())


@pytest.mark.slow
def test_the_page_for_users_of_r_prints_hazard_ratios(capsys):
    run_blocks(DOCS / "guide/from-r.md")
    assert "hazard ratio" in capsys.readouterr().out


@pytest.mark.slow
def test_the_reference_names_whatever_lacks_a_docstring():
    class Base:
        """Documented, which does not excuse a subclass."""

        def inherited(self):
            pass

        def explained(self):
            """Documented."""

    @dataclass
    class Thing(Base):
        size = property(lambda self: 1)

    module = ModuleType("m")
    vars(module).update(Thing=Thing, act=lambda: None, __all__=["Thing", "act"])
    undocumented = runpy.run_path(str(DOCS / "reference.py"))["undocumented"]
    assert undocumented(module) == ["m.Thing", "m.Thing.inherited", "m.Thing.size", "m.act"]
