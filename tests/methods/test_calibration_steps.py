"""Each of the paper's steps, against nlme and against the dense formulae."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jc_jax as jc
from benchmarks.given_series import reduce_series
from jc_jax.methods.calibration import draws, program, series
from jc_jax.methods.calibration.effects import empirical_bayes
from jc_jax.methods.calibration.marginal import SeriesMoments
from jc_jax.methods.calibration.strata import UNKNOWN
from jc_jax.methods.two_stage.pairwise.projection import project
from jc_jax.numerics.status import Status
from jc_jax.runtime import places
from tests.methods import dense
from tests.methods.studies import (
    GRID,
    POOLED,
    REFERENCE,
    analyse,
    bind,
    compiled,
    complete_series,
    covariate_model,
    everyone,
    only,
    pbc_model,
    people_of,
    reference,
    repeated,
    resampled,
    simulated_model,
    standardised,
)

TIMES = np.array(GRID)
AGE = {"age": lambda rng, n: rng.normal(50, 10, n)}
COMPILED_ANYWAY = [
    (pbc_model(), jc.Calibration()),
    (covariate_model("age"), POOLED),
    (covariate_model("age"), jc.Calibration(covariance="pooled", covariate_slopes=False)),
]


def step_1(estimator, counts=None):
    batch = estimator.batch([0], everyone(estimator) if counts is None else counts)
    if (estimator.design.model, estimator.options) in COMPILED_ANYWAY:
        return only(estimator.run(batch, estimator.inputs._replace(imputations=np.int64(0)))[0])
    found, _ = compiled(
        program.fit_conditional, batch.counts, estimator.inputs, plan=estimator.plan
    )
    return only(found)


def strata_of(estimator):
    return estimator.strata.stratum[: len(estimator.study.event)]


def basis_of(estimator):
    paths = estimator.design.paths
    return np.stack([paths.basis(p, TIMES) for p in range(len(paths.markers))])


def mean_series(estimator, first, stratum):
    """[markers, times, subjects]: what step 1 expects of each subject, on the user's scale."""
    paths, member = estimator.design.paths, stratum == np.arange(6)[:, None]
    split = member if estimator.options.covariates_by_stratum else 1
    path = first.model.fixed_effects @ np.vstack(
        [member, *(c * split for c in estimator.cohort.columns[1:])]
    )
    standard = basis_of(estimator) @ path.reshape(len(paths.markers), paths.width, -1)
    return paths.marker_centre[:, None, None] + paths.marker_scale[:, None, None] * standard


def covariances(estimator, first):
    to_user = estimator.design.paths.random_map
    return to_user @ first.model.covariance @ to_user.T


def residual_sd(estimator, first):
    return np.sqrt(first.model.residual_variance) * estimator.design.paths.marker_scale


def assert_step_1_is_dense(estimator, visits, names, design, tolerance):
    """`design(time, stratum, leader, people)` gives the fixed effects of any marker."""
    first = step_1(estimator)
    assert not first.termination.status.any()
    known = strata_of(estimator) != UNKNOWN
    stratum, people = strata_of(estimator)[known], people_of(visits, estimator)[known]
    leaders, leader = np.unique(first.sharing.leader[stratum], return_inverse=True)
    time = np.nan_to_num(dense.wide(visits, "time", people.id))
    fixed = design(time, stratum, leader, people)
    blocks = [
        dense.Block(dense.wide(visits, name, people.id), fixed, dense.powers(time, terms))
        for name, terms in zip(names, estimator.design.paths.random.sum(axis=1), strict=True)
    ]
    separate = estimator.options.covariance == "stratum"
    expected = dense.pairwise(blocks, leader * separate)
    on_grid = design(np.tile(TIMES, (len(people), 1)), stratum, leader, people)
    means = (on_grid @ expected.fixed.reshape(len(names), -1).T).T
    found = mean_series(estimator, first, strata_of(estimator))[..., known]
    assert_allclose(found, means, atol=tolerance)
    found = covariances(estimator, first)[leaders if separate else [0]]
    assert_allclose(found, expected.covariance, atol=tolerance)
    assert_allclose(residual_sd(estimator, first), expected.residual_sd, atol=tolerance)


def indicators(label):
    return np.eye(label.max() + 1)[label][:, None]


def lines_by_stratum(time, stratum, leader, people):
    t = time[..., None]
    return np.dstack([indicators(stratum) * t**0, indicators(leader) * t])


def test_step_1_with_a_pooled_covariance_equals_nlme():
    expected = reference("nlme")["step1"]
    estimator = bind(pbc_model(), jc.datasets.pbc(), jc.Calibration(covariance="pooled"))
    first = step_1(estimator)
    assert first.sharing.size.sum() == expected["subjects"]
    stratum = np.arange(312) % 6
    means = mean_series(estimator, first, stratum)
    for p, marker in enumerate(expected["markers"]):
        for s in range(6):
            intercept = expected["fixed"][f"{marker}:intercept:stratum {s + 1}"]
            slope = expected["fixed"][f"{marker}:slope:stratum {max(s + 1, 2)}"]
            assert_allclose(means[p, :, s], intercept + slope * TIMES, atol=2e-5)
    assert_allclose(covariances(estimator, first)[0], expected["covariance"], rtol=2e-4)
    assert_allclose(residual_sd(estimator, first), expected["residual_sd"], rtol=1e-5)


def test_step_1_with_a_covariance_for_each_stratum_equals_a_dense_fit():
    pbc = jc.datasets.pbc()
    names = ["bili", "albumin", "protime"]
    visits = pbc.assign(time=pbc.day / 365.25, **np.log(pbc[names]))
    visits = visits[(visits.time <= 4) & (visits.day <= visits.futime)]
    assert_step_1_is_dense(bind(pbc_model(), pbc), visits, names, lines_by_stratum, 5e-4)


@pytest.mark.parametrize("by_stratum", [False, True])
@pytest.mark.parametrize("slopes", [False, True])
def test_each_way_for_covariates_to_enter_step_1_equals_a_dense_fit(slopes, by_stratum):
    def design(time, stratum, leader, people):
        age = (people.age.to_numpy()[:, None, None] - 50) * indicators(leader * by_stratum)
        shifts = [age * time[..., None] ** power for power in range(1 + slopes)]
        return np.dstack([lines_by_stratum(time, stratum, leader, people), *shifts])

    visits = jc.simulate(200, 2, grid=GRID, covariates=AGE, jitter=0.2, censoring=0.2, missing=0.1)
    method = jc.Calibration(
        covariance="pooled", covariate_slopes=slopes, covariates_by_stratum=by_stratum
    )
    hazard_alone = simulated_model(["x1", "x2"], covariates="age")
    estimator = bind(hazard_alone if by_stratum else covariate_model("age"), visits, method)
    assert_step_1_is_dense(estimator, visits, ["x1", "x2"], design, 2e-4)


def test_step_1_with_weights_equals_repeated_rows():
    pbc = jc.datasets.pbc()
    estimator = bind(pbc_model(), pbc)
    estimator.point()
    counts = resampled(estimator, 1)
    copied = bind(pbc_model(), repeated(pbc, estimator.study.histories.ids, counts[0]))
    found, expected = (
        (mean_series(one, first, np.arange(312) % 6), covariances(one, first), first.survival)
        for one, weights in [(estimator, counts), (copied, everyone(copied))]
        for first in [step_1(one, weights)]
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-4)


def step_2(key, first, inputs):
    counts = (np.arange(512) < inputs.subjects).astype(int)
    resample, pick = program.Resample.of(counts, inputs), inputs.schedule.pick
    path, covariance, variance = first.model
    covariance = project(pick @ covariance @ pick.T).covariance
    source = series.SeriesDistribution.of(inputs.schedule, path, covariance, variance)
    so_far = series.survival_so_far(resample.survived, first.survival)
    return program.draw(draws.bits(key, 0), inputs, first, source, resample, so_far)


def test_what_step_2_draws_is_distributed_as_the_reductions_of_whole_series():
    estimator, rng = bind(pbc_model(), jc.datasets.pbc()), np.random.default_rng(0)
    first, stratum, random = step_1(estimator), strata_of(estimator), [0, 1, 2, 4]
    drawn = compiled(step_2, np.arange(1000, dtype=np.uint64), first, estimator.inputs)
    assert not drawn.projection[..., 312:].any()

    # New random effects and a new error at every time, as the paper has it.
    basis, noise = basis_of(estimator), first.model.residual_variance
    roots = project(first.model.covariance[:, random][:, :, random]).root
    effects = np.zeros((1000, 6, 312))
    effects[:, random] = np.einsum("iab,sbi->sai", roots[stratum], rng.normal(size=(1000, 4, 312)))
    paths = (first.model.fixed_effects[:, stratum] + effects).reshape(1000, 3, 2, 312)
    whole = basis @ paths + np.sqrt(noise)[:, None, None] * rng.normal(size=(1000, 3, 6, 312))
    expected = reduce_series(estimator.inputs.schedule, whole)
    for ours, theirs in zip(drawn.leftover.T, expected.leftover.T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3
    assert_allclose(drawn.leftover.mean(axis=0) / (312 * 4), noise, rtol=0.005)

    root = estimator.inputs.schedule.root
    for s in range(6):
        reduced, other = (
            one.projection[..., np.flatnonzero(stratum == s)].swapaxes(0, 1).reshape(6, -1)
            for one in (drawn, expected)
        )
        for direction in rng.normal(size=(3, 6)):
            assert stats.ks_2samp(direction @ reduced, direction @ other).pvalue > 1e-4
        factor = root[:, random] @ roots[s]
        white = np.linalg.inv(np.linalg.cholesky(factor @ factor.T + np.diag(noise.repeat(2))))
        scores = white @ (reduced - root @ first.model.fixed_effects[:, s, None])
        assert_allclose(scores.mean(axis=1), 0, atol=4.5 / np.sqrt(reduced.shape[1]))
        assert_allclose(np.cov(scores), np.eye(6), atol=6 / np.sqrt(reduced.shape[1]))

    # No two of an imputation's numbers, of one subject or of two, go together by chance alone.
    apart = np.hstack([drawn.projection[:, 0, :312], drawn.leftover])
    assert np.abs(np.corrcoef(apart.T) - np.eye(315)).max() < 5.5 / np.sqrt(1000)


def drawn_strata(key, counts, strata, stratum, survived):
    survival = strata.life_table(counts)
    return series.draw_strata(key, stratum, series.survival_so_far(survived, survival), survival)


def test_those_censored_early_follow_the_life_table_of_their_resample():
    visits = jc.simulate(300, grid=GRID, censoring=0.6, censor_at="anywhere")
    estimator = bind(simulated_model(), visits)
    counts, strata = resampled(estimator, 1), estimator.strata
    rows = dense.person_periods(people_of(visits, estimator), GRID)
    weight = counts[0, rows.subject] * rows.exposure
    hazard = np.bincount(rows.interval, weight * rows.failed) / np.bincount(rows.interval, weight)
    stratum, survived = (
        np.tile(values[:300], (1, 2000)) for values in (strata.stratum, strata.survived)
    )
    arguments = places.padded(counts[0]), strata, stratum[0], survived[0]
    drawn = compiled(drawn_strata, np.zeros(1, np.uint64), *arguments)
    assert (drawn == stratum)[stratum != UNKNOWN].all()
    for done in range(5):
        chosen = (stratum == UNKNOWN) & (survived.astype(int) == done)
        values, ahead = drawn[chosen], np.r_[np.zeros(done), hazard[done:], 1]
        ahead[done] = np.mean(1 - (1 - hazard[done]) ** (1 + done - survived[chosen]))
        expected = ahead * np.cumprod(np.r_[1, 1 - ahead[:-1]])
        assert_allclose(np.bincount(values, minlength=6) / len(values), expected, atol=0.01)
        assert values.min() == done


def step_4(estimator, values, imputations):
    """The effects [subjects, effects] and the variance of their errors, on the user's scale."""
    paths, inputs = estimator.design.paths, estimator.inputs
    drawn = only(reduce_series(inputs.schedule, standardised(estimator, values)))
    columns, model = estimator.cohort.columns[paths.path_columns], imputations.estimate.markers
    model = model._replace(fixed_effects=model.fixed_effects[..., paths.path_columns])
    shared = inputs.schedule, inputs.marginal.fixed, drawn.projection, columns
    effects = only(compiled(effects_given, model, *shared))
    to_user = paths.random_map[:, paths.random.ravel()]
    error = np.einsum("abrs,ai,bi->irs", effects.error, columns, columns)
    return (to_user @ effects.estimate).T, to_user @ error @ to_user.T


def effects_given(model, schedule, fixed, *data):
    return empirical_bayes(schedule, fixed, model, *data)


def stored_series(estimator, imputation):
    """What R drew for PBC, as [markers, subjects, times]."""
    stored = pd.read_csv(REFERENCE / "nlme_series.csv.gz").query(f"imputation == {imputation}")
    ids = estimator.study.histories.ids
    return np.stack([dense.wide(stored, column, ids) for column in stored.columns[3:]])


@pytest.mark.parametrize("imputation", [0, 1])
def test_steps_3_to_5_equal_those_of_r_on_the_same_series(imputation):
    expected = reference("nlme")["imputations"][imputation]
    estimator = bind(pbc_model(censored_inside="dropped"), jc.datasets.pbc())
    values = stored_series(estimator, imputation)
    found, imputations = analyse(estimator, values)
    assert_allclose(found.fixed, list(expected["step3"]["fixed"].values()), rtol=1e-7)
    assert_allclose(found.covariance, expected["step3"]["covariance"], rtol=1e-5)
    assert_allclose(found.residual_sd, expected["step3"]["residual_sd"], rtol=1e-6)
    assert_allclose(
        step_4(estimator, values, imputations)[1][0], expected["step4"]["error_variance"], atol=1e-7
    )
    hazard = [*expected["step5"]["association"], *expected["step5"]["baseline"]]
    assert_allclose(found.hazard, hazard, atol=2e-4)


def line_blocks(values, random, extra=None):
    """Lines on the grid. `extra` maps a marker to a further column of its fixed design."""
    line = dense.powers(np.tile(TIMES, (values.shape[1], 1)), 2)
    return [
        dense.Block(
            marker_values, np.dstack([line, *(extra or {}).get(p, [])]), line[..., : random[p]]
        )
        for p, marker_values in enumerate(values)
    ]


def assert_same_markers(found, expected):
    for ours, theirs in zip(dense.Model.of(found), expected, strict=True):
        assert_allclose(ours, np.squeeze(theirs), atol=3e-5)


def test_step_3_at_a_singular_covariance_equals_a_dense_fit():
    visits, values = complete_series(subjects=150, markers=2, covariance=[0.5, 0, 0.5, 0], seed=1)
    estimator = bind(simulated_model(["x1", "x2"]), visits)
    values = values[:, estimator.study.histories.ids - 1]
    found, imputations = analyse(estimator, values)
    assert imputations.marginal.evaluations.all()
    assert np.linalg.eigvalsh(found.covariance)[0] < 1e-8
    assert_same_markers(found, dense.maximum(line_blocks(values, [2, 2])))


def step_3(drawn, columns, inputs, combine):
    found, termination = getattr(inputs.marginal, combine)(
        inputs.schedule, SeriesMoments.of(drawn, columns)
    )
    return found, termination


@pytest.mark.parametrize(
    "combine", ["average_pairs", pytest.param("maximise_sum", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("constrained", [False, True])
def test_step_3_for_three_markers_on_the_boundary_equals_a_dense_fit(constrained, combine):
    markers = [
        jc.Marker("x1", covariates=["age"] * constrained),
        "x2",
        jc.Marker("x3", random="intercept"),
    ]
    truth = {"covariance": [0.5, 0, 0.5, 0.2, 0.3, 0], "residual_sd": [0.3, 0.75, 1], "seed": 1}
    visits, values = complete_series(subjects=80, covariates=AGE, **truth)
    estimator = bind(simulated_model(markers), visits)
    people, inputs = people_of(visits, estimator), estimator.inputs
    values, age = values[:, people.id - 1], people.age.to_numpy()[:, None]
    # The slopes of x1 then vary less than their noise alone would make them.
    centred = TIMES - TIMES.mean()
    values[0] -= 0.4 * np.outer(values[0] @ centred, centred) / (centred @ centred)
    drawn = reduce_series(inputs.schedule, standardised(estimator, values))
    found, termination = only(
        compiled(step_3, drawn, estimator.cohort.columns, inputs, combine=combine)
    )
    assert termination.evaluations.any()
    assert not termination.status.any()
    blocks = line_blocks(values, [2, 2, 1], {0: [age * TIMES**0] * constrained})
    expected = (
        dense.pairwise(blocks)
        if combine == "average_pairs"
        else dense.maximum(blocks, parts=[(0, 1), (0, 2), (1, 2)])
    )
    ours = estimator.design.paths.to_user(found._replace(covariance=found.covariance[0]))
    for field, theirs in zip(ours, expected, strict=True):
        assert_allclose(field, np.squeeze(theirs), atol=3e-5)


@pytest.mark.parametrize("closed_form", [True, False])
def test_steps_3_to_5_with_covariates_and_interactions_equal_the_dense_formulae(closed_form):
    both = {"covariates": "age", "trend_covariates": "age"}
    markers = [
        jc.Marker("x1", association=["value", jc.Association(interaction="age"), "slope"], **both),
        jc.Marker("x2", random="intercept", **(both if closed_form else {})),
    ]
    visits, values = complete_series(
        subjects=250,
        markers=markers,
        covariates=AGE,
        covariance=0.1 + 0.2 * np.eye(3),
        association=[0.3, 0.002, 0.3, 0.3],
        marker_covariate=0.01,
        trend_covariate=0.002,
        censoring=0.2,
    )
    model = simulated_model(markers, covariates="age")
    estimator = bind(model, visits, jc.Calibration(covariance="pooled"))
    people = people_of(visits, estimator)
    values, age = values[:, people.id - 1], people.age.to_numpy()[:, None]
    extra = {p: [age * TIMES**0, age * TIMES] for p in range(1 + closed_form)}
    blocks = line_blocks(values, [2, 1], extra)
    found, imputations = analyse(estimator, values)
    assert imputations.marginal.evaluations.any() != closed_form
    assert_same_markers(found, dense.maximum(blocks))

    effects, error = dense.laird_ware(blocks, dense.Model.of(found))
    for ours, theirs in zip(step_4(estimator, values, imputations), (effects, error), strict=True):
        assert_allclose(ours, theirs, atol=1e-8)

    rows = dense.person_periods(people, GRID)
    who, t, age = rows.subject, rows.start.to_numpy(), rows.age.to_numpy()
    one, zero = np.ones(len(rows)), np.zeros(len(rows))
    loading = np.zeros((len(rows), 10, 3))
    loading[:, :4] = np.transpose(
        [[one, t, zero], [age, age * t, zero], [zero, one, zero], [zero, zero, one]], (2, 0, 1)
    )
    b = found.fixed
    x1 = blocks[0].fixed[who, rows.interval] @ b[:4]
    x2 = blocks[1].fixed[who, rows.interval] @ b[4:]
    design = np.column_stack([x1, x1 * age, b[1] + b[3] * age, x2, np.eye(5)[rows.interval], age])
    design += np.einsum("ijr,ir->ij", loading, effects[who])
    expected = dense.calibrated_maximum(design, loading @ error[who] @ loading.mT, rows)
    assert_allclose(found.hazard, expected, rtol=2e-4, atol=2e-5)


def test_steps_3_to_5_for_one_curved_marker_equal_the_dense_formulae():
    marker = jc.Marker("x1", trend="quadratic", random=["intercept", "time^2"])
    visits, values = complete_series(markers=[marker], curve=0.05, covariance=[0.5, 0.02])
    estimator = bind(simulated_model(marker), visits, jc.Calibration(covariance="pooled"))
    people = people_of(visits, estimator)
    values = values[:, people.id - 1]
    curve = dense.powers(np.tile(TIMES, (len(people), 1)), 3)
    blocks = [dense.Block(values[0], curve, curve[..., [0, 2]])]
    found, _ = analyse(estimator, values)
    mixed = dense.maximum(blocks)
    assert_same_markers(found, mixed)
    effects, error = dense.laird_ware(blocks, mixed)
    rows = dense.person_periods(people, GRID)
    basis = curve[0, rows.interval]
    value = basis @ mixed.fixed + np.vecdot(basis[:, [0, 2]], effects[rows.subject])
    errors = np.zeros((len(rows), 6, 6))
    errors[:, 0, 0] = np.vecdot(basis[:, [0, 2]] @ error[0], basis[:, [0, 2]])
    design = np.column_stack([value, np.eye(5)[rows.interval]])
    assert_allclose(found.hazard, dense.calibrated_maximum(design, errors, rows), atol=1e-4)


def test_step_5_diverges_exactly_when_equation_9_has_no_finite_maximum():
    # α runs away once the events follow the series more closely than their noise would allow. So
    # the noise grows, in a direction that moves no subject's fitted line.
    pbc = jc.datasets.pbc()
    estimator, line = bind(pbc_model(), pbc), dense.powers(TIMES, 2)
    people = people_of(pbc.assign(event_time=pbc.futime / 365.25, event=pbc.status > 0), estimator)
    rows, values = dense.person_periods(people, GRID), stored_series(estimator, 1)
    wiggle = values - values @ line @ np.linalg.pinv(line)
    loading = np.zeros((len(rows), 8, 6))
    loading[:, :3] = dense.diagonal([line[rows.interval, None]] * 3)
    random, ends = loading[..., [0, 1, 2, 4]], []
    for more in (0.5, 0.7, 0.8, 0.9, 1.0):
        noisy = values + more * wiggle
        found, imputations = analyse(estimator, noisy)
        effects, error = dense.laird_ware(line_blocks(noisy, [2, 1, 1]), dense.Model.of(found))
        design = loading @ found.fixed + np.einsum("ijr,ir->ij", random, effects[rows.subject])
        design[:, 3:] = np.eye(5)[rows.interval]
        spread = random @ error[0] @ random.mT
        expected = dense.calibrated_maximum(design, spread, rows)
        ends.append(imputations.hazard.status.item())
        given = design, spread, rows.failed, rows.exposure.to_numpy()
        here, beyond = (dense.calibrated_likelihood(k * expected, *given)[0] for k in (1, 2))
        if beyond < here + 1e-6:  # going twice as far loses nothing, wherever the search gave up
            assert_allclose(found.limit, np.sign(expected))
        else:
            assert not found.limit.any()
            assert_allclose(found.hazard, expected, rtol=1e-3, atol=1e-3)
    assert ends == [Status.CONVERGED] * 3 + [Status.DIVERGED] * 2
