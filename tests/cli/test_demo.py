import json

import pytest

import jc_jax as jc
from tests.cli.examples import CSV, QUICK


def test_paper_is_the_papers_model_and_says_that_it_is_not_the_best(command):
    ran = command("demo", "--paper", *CSV)
    assert ran.table.estimate[:3].round(2).tolist() == [0.55, -2.36, 1.93]
    assert "not the best fit" in ran.err
    assert "not the best fit" in " ".join(command("demo", "--paper", *QUICK).out.split())


@pytest.mark.parametrize(("flags", "random"), [([], "slope"), (["--paper"], "intercept")])
def test_all_three_slopes_are_random_but_in_the_papers_model(command, flags, random):
    model = json.loads(command("demo", *flags, *QUICK, "--format", "json").out)["model"]
    assert [marker["random"] for marker in model["markers"]] == ["slope", random, random]


@pytest.mark.slow
def test_the_demo_sets_the_exact_associations_beside_the_papers_estimator(command, tmp_path):
    ran = command("demo", "--bootstrap", 40, "--out", tmp_path)
    fit = jc.load(tmp_path)
    with pytest.warns(jc.ConvergenceWarning):
        exact = fit.model.fit(jc.datasets.pbc(), method="exact")
    cells = ran.out.split("Associations (probit)")[1].splitlines()[2].split()
    expected = [one.tidy().estimate[0] for one in (fit, exact)]
    assert [float(cells[1]), float(cells[6])] == pytest.approx(expected, abs=0.005)
    said = " ".join((ran.out + ran.err).split())
    risk = exact.diagnostics.details["risk_from_the_start"][-1]["mean_predicted"]
    assert f"{risk:.3f} by exact. Kaplan–Meier gives 0.276." in said
    assert all(said.count(text) == 1 for text in fit.convergence_warnings)
