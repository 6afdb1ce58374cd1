"""Panels as they come, and models that are too rich for their data."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jc_jax as jc
from jc_jax import fitting
from jc_jax.data.validate import pairs
from tests.many.studies import draw, model


def dirty():
    visits, rng = draw(4, 200, covariates={"age": "normal"}), np.random.default_rng(0)
    noise = rng.normal(size=(3, len(visits)))
    return visits.assign(
        empty=np.nan,
        rare=(visits.x1 + noise[0]).where(visits.id < 6),
        constant=7.0,
        once=(visits.x1 + noise[0]).where(visits.time == 0),
        height=visits.id * 1.0,
        sign=(visits.x1 > 0) * 1.0,
        comment="fasting",
        floor=visits.x2.add(noise[1]).map(lambda x: "<-1" if x < -1 else f"{x:.3f}"),
        noise=noise[1],
        day=365 * visits.time + visits.id,
        again=(88.4 * visits.x3 + noise[2]).where(visits.id > 20),
        total=visits.x1 + visits.x2 + visits.x4,
    )


REASONS = {
    "comment": "text",
    "floor": "beyond a limit",
    "empty": "no value",
    "rare": "fewer than 10 subjects",
    "constant": "constant",
    "once": "measured twice in fewer",
    "height": "the same at all visits",
    "sign": "family='binary'",
    "noise": "does not differ between subjects",
    "day": "no noise",
    "again": "nearly the same as 'x3'",
    "total": "linear function",
}


def kept(panel, visits, **options):
    with warnings.catch_warnings(action="ignore"):
        return list(model(panel, **options).each_marker(visits))


def test_each_column_that_cannot_be_used_is_set_aside_with_its_reason():
    found = model([jc.Panel()], covariates="age").check(dirty())
    assert set(found.set_aside) == set(REASONS)
    for name, words in REASONS.items():
        assert words in found.set_aside[name]
    assert sum(one.count for one in found.usage.left_out if one.what == "markers") == len(REASONS)
    assert f"Set aside {len(REASONS)} columns" in found.warnings[0]
    assert kept([jc.Panel()], dirty(), covariates="age") == ["x1", "x2", "x3", "x4"]


def test_a_fit_counts_them_and_keeps_the_reasons_when_it_is_saved(tmp_path):
    with pytest.warns(jc.DataWarning, match="Set aside 12 columns"):
        fit = model([jc.Panel(exclude="age")]).fit(dirty(), method="observed", bootstrap=0)
    plain = model().fit(dirty(), method="observed", bootstrap=0)
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy())
    fit.save(tmp_path / "fit.jcfit")
    loaded = jc.load(tmp_path / "fit.jcfit")
    assert loaded.model == plain.model
    assert loaded.set_aside["constant"] == "constant"
    assert "Left out 1 marker: constant ('constant')." in str(loaded)


@pytest.mark.parametrize(
    ("markers", "expected"),
    [
        ([jc.Panel("X?")], ["x1", "x2", "x3", "x4"]),
        ([jc.Panel(["x4", "constant", "x1"])], ["x4", "x1"]),
        ([jc.Panel("x*", exclude=["x2", "*3"])], ["x1", "x4"]),
        ([jc.Panel(["x1 * x2", "exp(x3)"])], ["x1 * x2", "exp(x3)"]),
        (["exp(x2)", jc.Panel("x*")], ["exp(x2)", "x1", "x3", "x4"]),
        ([jc.Panel("x*"), "again"], ["x1", "x2", "x4", "again"]),
        ([jc.Panel("x1"), jc.Panel("x*", random="intercept")], ["x1", "x2", "x3", "x4"]),
    ],
)
def test_lists_and_patterns(markers, expected):
    assert kept(markers, dirty()) == expected


def test_only_a_positive_skewed_column_gets_a_logarithm():
    visits = draw().assign(x1=lambda own: np.exp(own.x1), x2=lambda own: own.x2 + 50)
    visits["x4 (mg/l)"] = np.exp(visits.pop("x4"))
    assert kept([jc.Panel(log=True)], visits) == ["log(x1)", "x2", "x3", "log(`x4 (mg/l)`)"]


def test_a_panel_goes_through_a_model_file(tmp_path):
    whole = model(
        [jc.Panel("lab_*", exclude="lab_id", log=True, random="intercept")], factors="auto"
    )
    assert jc.JointModel.from_dict(whole.to_dict()) == whole
    (tmp_path / "model.toml").write_text(
        'id = "id"\ntime = "time"\nevent_time = "event_time"\nevent = "event"\nfactors = "auto"\n'
        'grid = [0, 1, 2, 3, 4]\n[[markers]]\npanel = "lab_*"\nexclude = "lab_id"\nlog = true\n'
        'random = "intercept"\n'
    )
    assert jc.JointModel.from_toml(tmp_path / "model.toml") == whole


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jc.Panel("lab_*"), r"No column of visits matches 'lab_\*'"),
        (lambda: jc.Panel(["x1", "x9"]), "no column 'x9'"),
        (lambda: jc.Panel(exclude="x9"), "no column 'x9'"),
        (lambda: jc.Panel(["constant", "empty"]), "No column of the panel can be a marker: 1 "),
        (lambda: jc.Panel(label="all"), "has no option 'label'"),
        (lambda: jc.Panel(random="none"), "Unknown random"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(jc.DataError, match=words):
        model([make()]).check(dirty())


def test_a_long_list_that_is_refused_points_to_a_panel():
    with pytest.raises(jc.DataError, match=r"is constant.*in a Panel"):
        model(10).check(draw(10).assign(x7=1.0))


@pytest.mark.parametrize("seed", range(3))
def test_pairs_in_blocks_are_those_of_pandas(monkeypatch, seed):
    monkeypatch.setattr(pairs, "_MARKERS", 4)
    monkeypatch.setattr(pairs, "_VISITS", 16)
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(11, 3)) @ rng.normal(size=(3, 60)) + 100
    values[:6][rng.random((6, 60)) < 0.15] = np.nan
    share = 1 - pd.DataFrame(values.T).corr().to_numpy() ** 2
    found = pairs.alike(list(values), np.ones(60, dtype=bool), 0.5)
    assert [list(pair[:2]) for pair in found] == np.argwhere(np.triu(share < 0.5, 1)).tolist()
    np.testing.assert_allclose(
        [own for *_, own in found], [share[own[:2]] for own in found], atol=1e-9
    )


def test_a_model_that_is_too_rich_is_told_before_any_search(monkeypatch):
    monkeypatch.setattr(fitting, "Bootstrap", None)
    whole, visits = model(20), draw(20, 150)
    events, covariance = whole.check(visits).warnings
    assert "20 associations for" in events
    assert "penalty='lasso'" in events
    assert "820 parameters, for 150 subjects" in covariance
    assert "factors='auto'" in covariance
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(jc.DataWarning, match="20 associations"),
    ):
        whole.fit(visits, method="exact")
    with pytest.raises(jc.DataError, match=r"no finite estimates.*penalty='lasso'.*factors='auto'"):
        model(40).fit(draw(40, 60), method="exact")


def test_a_model_with_enough_data_is_told_nothing():
    assert not model(10).check(draw(10, 600)).warnings
