from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import jc_jax as jc
from jc_jax.methods.base import NO_INTERVAL
from jc_jax.runtime.arviz_import import import_arviz
from tests.results.made_up import made_up, pbc_model

STATS = {"diverging": np.eye(4, 200, dtype=bool)}


@dataclass(frozen=True)
class NormalEventTimes(jc.Observed):
    """A method whose likelihood for each subject is simple to check."""

    def subject_log_likelihood(self, design, study, draws):
        return stats.norm.logpdf(study.event_time, 5 + draws.hazard[..., :1], 10)


def sampled(model=None):
    return made_up(model, method=NormalEventTimes(), chains=(4, 200), sample_stats=STATS)


def test_variables_have_the_names_and_terms_of_the_tidy_table():
    fit = made_up(failed=slice(1), replicate_limits=[(slice(5, 7), 0, 1)])
    posterior, table = fit.to_arviz().posterior, fit.tidy()
    assert list(posterior.data_vars) == list(table.parameter.unique())
    for parameter, rows in table.groupby("parameter"):
        assert list(posterior[f"{parameter}_term"].values) == list(rows.term)
        assert posterior[parameter].shape == (1, 199, len(rows))
    assert np.isinf(posterior["association"].sel(association_term="log(bili)")).sum() == 2
    low = posterior["slope"].quantile(0.025, dim=("chain", "draw"))
    np.testing.assert_allclose(low, table.conf_low[table.parameter == "slope"])


def test_changing_what_arviz_was_given_does_not_change_the_fit():
    fit = made_up(method=jc.Observed())
    fit.to_arviz().posterior["association"].values[:] = 0
    assert fit.tidy().conf_low[0] > 0.5


def test_a_bootstrap_summary_has_the_fits_limits_and_no_r_hat():
    fit = made_up(replicate_limits=[(slice(9), 0, 1), (slice(9, 12), 1, np.nan)])
    summary, table = fit.summary(), fit.tidy()
    assert list(summary.columns) == ["estimate", "mean", "sd", "eti_2.5%", "eti_97.5%"]
    np.testing.assert_array_equal(summary.iloc[:, 2:], table.iloc[:, 3:6])
    albumin = np.delete(fit._record.replicates.parameters.hazard[:, 1], range(9, 12))
    np.testing.assert_allclose(summary["mean"][:2], [np.nan, albumin.mean()])


def test_a_wald_summary_is_that_of_the_normal_approximation():
    fit = made_up(std_error=0.5, chains=(1, 50))
    row = fit.summary().loc["association[albumin]"]
    assert (row["mean"], row["sd"]) == (row["estimate"], 0.5)
    assert fit.to_arviz().posterior.attrs["draws"] == "normal approximation"


def test_chains_that_disagree_show_in_r_hat():
    fit = sampled()
    fit._record.estimate.draws.hazard[0, :, 1] += 1
    summary = fit.summary()
    assert summary.r_hat.iloc[0] < 1.02 < 1.3 < summary.r_hat.iloc[1]
    assert summary.ess_bulk.iloc[0] > 500
    assert fit.to_arviz().sample_stats["diverging"].sum() == 4


def test_a_row_whose_interval_the_method_withholds_has_none_anywhere():
    fit = made_up(chains=(3, 20), flags=dict.fromkeys(range(5, 21), NO_INTERVAL))
    assert list(fit.tidy().dropna().index) == list(range(5))
    assert fit.summary().iloc[5:, 1:].isna().all(axis=None)
    assert list(fit.to_arviz().posterior.data_vars) == ["association", "baseline"]
    with pytest.raises(jc.DataError, match="no distribution"):
        jc.plots.distribution(fit, parameter="slope")


def test_a_fit_with_no_draws_has_a_summary_but_nothing_for_arviz():
    fit = made_up(replicates=0)
    assert fit.summary().drop(columns="estimate").isna().all(axis=None)
    with pytest.raises(jc.DataError, match="bootstrap=500"):
        fit.to_arviz()


def test_loo_and_compare_pair_subjects_whatever_their_order_in_each_fit():
    az, fits = import_arviz(), {"a": sampled(), "b": sampled(pbc_model(["protime"]))}
    data = {name: fit.to_arviz() for name, fit in fits.items()}
    years = jc.datasets.pbc().groupby("id").futime.first() / 365.25
    for one in data.values():
        each = one.log_likelihood["joint"].mean(("chain", "draw"))
        expected = stats.norm.logpdf(years[each.subject.values.astype(int)], 6, 10)
        np.testing.assert_allclose(each, expected, atol=0.002)
    np.testing.assert_array_equal(*(one.log_likelihood["subject"] for one in data.values()))
    assert az.loo(data["a"]).se > 0
    assert az.compare(data).dse.max() < 0.1


def test_the_log_likelihood_can_be_left_out():
    assert not hasattr(sampled().to_arviz(log_likelihood=False), "log_likelihood")
