"""The manual's code runs, its links lead somewhere, and its list of names is whole."""

import json
import pkgutil
import re
import runpy
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

import jax
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax.checks.hazard_form.remedies import ASSUMPTIONS
from jc_jax.likelihood.study.likelihood import MAX_PARAMETERS

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
MANUAL = sorted(DOCS.rglob("*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *MANUAL, ROOT / "notebooks/README.md", *NOTEBOOKS]
FIRST_FIT = DOCS / "guide/first-fit.md"
CONTINUES = "The examples continue from [A first fit]"
BLOCK = re.compile(r"^```(.*?)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def label(page):
    return page.relative_to(ROOT).as_posix()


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


def blocks(page, language):
    return [text for kind, text in BLOCK.findall(page.read_text("utf-8")) if kind == language]


def run_blocks(page, names):
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    return names


def exists(name):
    try:
        pkgutil.resolve_name(f"jc_jax.{name}")
    except (AttributeError, ImportError):
        return False
    return True


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_every_relative_link_resolves(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_a_broken_link(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`, c\n[1](#a-b-c) [2](page.md#d) ![3](e.png) [4](https://example.org)")
    assert broken_links(page) == ["page.md#d", "e.png"]


def test_the_manual_is_short_enough_to_read():
    assert sum(len(p.read_text("utf-8").split()) for p in [ROOT / "README.md", *MANUAL]) < 35_000


def test_the_api_page_lists_exactly_the_public_names():
    listed = re.findall(r"^\| `(\w+)` \|", prose(DOCS / "reference/api.md"), re.MULTILINE)
    assert sorted(listed) == sorted(jc.__all__)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_a_notebook_is_listed_and_stored_without_outputs(notebook):
    assert f"({notebook.name})" in prose(notebook.with_name("README.md"))
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells(notebook))


def test_every_symbol_of_the_equations_has_its_name_in_the_code():
    table = prose(DOCS / "reference/equations.md").partition("## Symbols in the code")[2]
    rows = re.findall(r"^\| \$.*", table, re.MULTILINE)
    names = [row.split("`")[1] for row in rows]
    assert len(names) > 30
    assert [name for name in names if not exists(name)] == []
    assert not exists("design.parameters.MixedParameters.absent")


def test_exact_takes_as_many_markers_as_the_manual_says():
    def parameters(markers, intervals=5):
        # Per marker: an association, an intercept, a slope and a residual SD.
        return 4 * markers + markers * (2 * markers + 1) + intervals

    (most,) = re.findall(r"which is (\d+)\s+markers", prose(DOCS / "reference/exact.md"))
    assert parameters(int(most)) <= MAX_PARAMETERS < parameters(int(most) + 1)


@pytest.fixture
def run_page(tmp_path, monkeypatch, capsys):
    """Run a page in an empty folder, and hold it to the output that it shows."""

    def run(page):
        names = run_blocks(FIRST_FIT, {}) if CONTINUES in prose(page) else {}
        capsys.readouterr()
        run_blocks(page, names)
        printed = capsys.readouterr().out
        shown = [line for text in blocks(page, "text") for line in text.splitlines()]
        assert [line for line in shown if line not in printed.splitlines()] == []
        return names, printed

    monkeypatch.chdir(tmp_path)
    double_precision = jax.config.jax_enable_x64
    yield run
    # The example for NumPyro turns it on.
    jax.config.update("jax_enable_x64", double_precision)
    plt.close("all")


TESTED_APART = {
    "README.md",
    "docs/guide/analysis.md",
    "docs/guide/from-r.md",
    "docs/how-to/predict.md",
    "docs/how-to/read-files.md",
}
EXAMPLES = [page for page in PAGES if blocks(page, "python") and label(page) not in TESTED_APART]


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES, ids=label)
def test_a_page_runs_and_its_fits_converge(page, run_page):
    names, _ = run_page(page)
    for value in names.values():
        if isinstance(value, jc.Fit):
            assert value.diagnostics.converged
        elif isinstance(value, pd.DataFrame) and {"status", "error"} <= set(value):
            assert "failed" not in set(value["status"])


@pytest.mark.slow
def test_the_readme_runs_and_has_the_figures_of_its_model(run_page):
    names, _ = run_page(ROOT / "README.md")
    model, visits, fit = names["paper"], names["visits"], names["calibrated"]
    slopes = replace(model, markers=[marker.expression for marker in model.markers])
    one, three = (each.fit(visits, method="exact").log_likelihood for each in (model, slopes))
    risk, with_slopes = (
        each.diagnostics.details["risk_from_the_start"][-1]
        for each in (fit, slopes.fit(visits, bootstrap=0))
    )

    text = " ".join(prose(ROOT / "README.md").split())
    assert f"from {one:.1f} to {three:.1f}" in text
    assert f"{fit.diagnostics.replicate_counts.diverged} of 500 resamples diverge" in text
    assert f"{risk['mean_predicted']:.2f} with the paper's model" in text
    assert f"{with_slopes['mean_predicted']:.2f} with all slopes random" in text
    assert f"Kaplan–Meier gives {risk['kaplan_meier']:.2f}" in text


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "error::jc_jax.DataWarning",
    "error::jc_jax.ConvergenceWarning",
    "ignore:1 of 3 fits warned.*Weibull's baseline.*bends upward:jc_jax.ConvergenceWarning",
)
def test_the_guide_runs_and_makes_the_table_that_it_shows(run_page):
    names, _ = run_page(DOCS / "guide/analysis.md")

    table = pd.read_csv("table.csv")
    assert len(table) == 4
    rows = [f"| {term} | {ratio} |" for term, ratio in table.to_numpy()]
    assert [row for row in rows if row not in prose(DOCS / "guide/analysis.md")] == []
    assert names["others"].drop_duplicates("model").status.tolist() == ["ok", "warning", "ok"]
    text = " ".join(prose(DOCS / "guide/analysis.md").split())
    assert "by {:.1f}, and one from 8 mg/dl by {:.1f}".format(*names["doublings"]) in text
    tests = names["fit"].diagnostics.assumptions.pipe(lambda t: t[t.assumption.isin(ASSUMPTIONS)])
    assert f"(p = {tests.p_value.min():.3f}, among {len(tests)} tests)" in text
    assert "1,945 visits and 169 events" in str(names["fit"])
    pd.testing.assert_frame_equal(names["again"].tidy(), names["fit"].tidy())


@pytest.mark.slow
def test_the_page_for_users_of_r_has_the_figures_of_its_fits(run_page):
    page = DOCS / "guide/from-r.md"
    names, _ = run_page(page)
    model, text = names["model"], prose(page).replace("−", "-")
    assert ", ".join(f"{x:.2f}" for x in names["fit"].tidy().estimate[:3]) in text
    for baseline in (jc.Piecewise([2, 4, 6, 8, 10]), "weibull"):
        alone = replace(model, markers="log(bili)", baseline=baseline).fit(jc.datasets.pbc())
        assert f"{alone.log_likelihood:.2f}" in text


@pytest.mark.slow
def test_predictions_have_the_columns_that_their_page_lists(run_page):
    page = DOCS / "how-to/predict.md"
    names, _ = run_page(page)
    run_blocks(FIRST_FIT, names)
    calls = re.findall(r"^(fit\..*)  # (.*)", blocks(page, "python")[0], re.MULTILINE)
    assert len(calls) == 3
    for call, columns in calls:
        assert list(eval(call, names)) == columns.split(", ")


@pytest.mark.slow
def test_each_shape_of_file_in_the_manual_gives_the_visits_that_were_written(run_page):
    import pyreadstat

    pbc, markers = jc.datasets.pbc(), ["bili", "albumin"]
    pbc.to_excel("visits.xlsx", index=False)
    for marker in markers:
        pbc[["id", "day", marker]].to_csv(f"{marker}.csv", index=False)
    people = pbc.drop_duplicates("id")[["id", "age", "futime", "status"]]
    people.to_csv("patients.csv", index=False)
    labs = pbc.melt(["id", "day"], markers, var_name="test", value_name="result")
    labs.assign(unit="usual").to_csv("labs.csv", index=False)
    wide = {"id": [1], "bili_0": [1.5], "bili_6": [2.5], "albumin_0": [4.0], "albumin_6": [3.0]}
    pyreadstat.write_sav(pd.DataFrame(wide), "subjects.sav")

    names, _ = run_page(DOCS / "how-to/read-files.md")
    assert "312 subjects, 1,945 visits" in str(names["fit"])
    assert names["visits"][["month", *markers]].to_numpy().tolist() == [[0, 1.5, 4], [6, 2.5, 3]]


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
    undocumented = runpy.run_path(str(DOCS / "api_pages.py"))["undocumented"]
    assert undocumented(module) == ["m.Thing", "m.Thing.inherited", "m.Thing.size", "m.act"]
