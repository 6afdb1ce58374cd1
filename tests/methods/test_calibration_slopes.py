"""`early_slopes="limited"`: the bound itself, and what it does to PBC's predicted risks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jc_jax as jc
from jc_jax.cli.fit_flags import MethodFlags
from jc_jax.methods.calibration.early_slopes import SlopeLimit
from tests.methods.studies import GRID, bind, compiled, estimates, only, pbc_model, quiet_fit

LIMITED = jc.Calibration(early_slopes="limited")


def limit_slopes(path, covariance, leader, survival, limit):
    return limit.apply(path, covariance, 6, leader, survival)


@pytest.mark.parametrize("trend", ["linear", jc.BrokenLine([2])])
def test_early_strata_keep_their_level_and_change_no_more_than_later_ones(trend):
    """The check is on paths that are drawn, and evaluated at the grid's times."""
    markers = [jc.Marker("log(bili)", trend=trend, random="all"), "albumin"]
    paths = bind(pbc_model(markers), jc.datasets.pbc()).design.paths
    rng, grid, size = np.random.default_rng(0), np.array(GRID), np.array([4, 4, 0.2, 1, 1, 1])
    present = paths.present.reshape(-1, 1)
    path = rng.normal(size=(paths.terms, 6)) * size * present
    root = rng.normal(size=(6, paths.terms, paths.terms)) * size[:, None, None] * present
    path[:, 2] = path[:, 3:] @ [0.125, 0.125, 0.75]
    leader, survival = np.array([0, 0, 2, 3, 4, 5]), np.array([1, 0.95, 0.9, 0.8, 0.7, 0.6])
    arguments = root @ root.mT, leader, survival, SlopeLimit.of(paths, grid)
    limited = only(compiled(limit_slopes, path[None], *arguments))

    def drawn(path, covariance):
        """[strata, draws, markers, times]"""
        each = [
            rng.multivariate_normal(mean, spread, 40_000)
            for mean, spread in zip(np.asarray(path).T, np.asarray(covariance), strict=True)
        ]
        basis = np.array([paths.basis(p, grid) for p in range(2)])
        return np.einsum("sdpa,pta->sdpt", np.reshape(each, (6, -1, 2, paths.width)), basis)

    before, after = drawn(path, root @ root.mT), drawn(*limited[:2])
    assert_allclose(limited.path[:, 2:], path[:, 2:])
    assert_allclose(limited.covariance[2:], (root @ root.mT)[2:])
    for statistic in (np.mean, np.std):
        level, kept = (statistic(series[..., 0], axis=1) for series in (before, after))
        assert (abs(kept - level) < 0.03 * before[..., 0].std(axis=1)).all()
    change, share = after - after[..., :1], np.array([0.125, 0.125, 0.75])
    centre = np.tensordot(share, change[3:].mean(axis=1), 1)
    mean_square = ((change - centre) ** 2).sum(axis=-1).mean(axis=1)
    assert_allclose(mean_square[:2], [share @ mean_square[3:]] * 2, rtol=0.03)


def test_the_option_is_named_only_when_it_is_used():
    assert "early_slopes" not in jc.Calibration().to_dict()
    assert jc.Calibration.from_dict(LIMITED.to_dict()) == LIMITED
    assert "departure" in LIMITED.explain()
    assert "departure" not in jc.Calibration().explain()
    flags = MethodFlags(option=["early_slopes=limited"])
    assert flags.arguments(pbc_model())["method"] == LIMITED
    with pytest.raises(jc.DataError, match="early_slopes"):
        jc.Calibration(early_slopes="borrowed")


@pytest.mark.slow
def test_limited_slopes_bring_pbcs_risk_to_kaplan_meiers_also_after_saving(tmp_path):
    model, visits = pbc_model("log(protime)"), jc.datasets.pbc()
    options = {"method": LIMITED, "bootstrap": 3, "checkpoint": tmp_path / "replicates"}
    fit = quiet_fit(model, visits, **options)
    assert not any("mean risk" in warning for warning in fit.convergence_warnings)
    assert "event in (0, 0.5]" in fit.diagnostics.details["limited_slopes"][0]
    # Each replicate is limited too. With the fitted slopes this variance is 0.013.
    assert fit.tidy().query("parameter == 'var_slope'").conf_high.item() < 0.003

    fit.save(tmp_path / "limited.jcfit")
    loaded = jc.load(tmp_path / "limited.jcfit")
    assert loaded.method == LIMITED
    risk = 1 - loaded.predict(visits, landmark=0).query("time == 4").survival.mean()
    assert risk == pytest.approx(0.276, abs=0.05)  # Kaplan–Meier's, whose standard error is 0.025

    resumed = quiet_fit(model, visits, **options)
    assert_allclose(estimates(resumed, "association"), estimates(fit, "association"))
    with pytest.raises(jc.DataError, match="early_slopes"):
        quiet_fit(model, visits, **options | {"method": "calibration"})
