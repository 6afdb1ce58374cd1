"""Hazard covariates that shift a marker, and are not in its model.

Each path is then shrunk toward the wrong mean, and the covariate takes on the part of the marker's
effect that it predicts: a direct effect that is not there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.checks.findings import Finding, two_sided
from jc_jax.checks.sample import Sample, Scored
from jc_jax.data.validate.derived import holds_a_baseline
from jc_jax.design import Design
from jc_jax.design.hazard.regressors import cross_product
from jc_jax.design.markers.covariance import Covariance, Factored, marker_blocks, root_of
from jc_jax.design.scaling import locate
from jc_jax.guards.text import listing, quote
from jc_jax.model.covariate import expressions
from jc_jax.model.typed import typed

ASSUMPTION = "no shift by a hazard covariate"
CLEAR = 0.03
"""The level of the test, which is shared among its rows."""
_MATTERS = 0.4
"""A shift matters if it would move the covariate's coefficient by this many standard errors."""
_LARGE = 0.2
"""A shift also matters if it is this share of the SD between subjects. It then distorts
predictions, even if no coefficient moves."""
_NAMED = 0.05
"""A marker is named in the remedy if its shift has a p-value below this."""
_OPTIONS, _WORDS = ("covariates", "trend_covariates"), ("level", "slope")

PathChange = Float[np.ndarray, "terms columns"]
"""A change in the coefficients of the mean paths."""


class _Shift(NamedTuple):
    """A covariate's effect on the level (order 0) or on the slope (order 1) of the markers."""

    text: str
    order: int


class _Direction(NamedTuple):
    """One coefficient that a marker's mean path could be given.

    It multiplies one `column` of the covariates, in the level or the slope as `order` says.
    """

    marker: int
    order: int
    column: int


class _Move(NamedTuple):
    """What a change in the mean paths does to each of the hazard's coefficients."""

    before: np.ndarray
    after: np.ndarray
    in_standard_errors: np.ndarray


def covariate_shifts(scored: Scored, among: list[int], subjects: int) -> list[Finding]:
    """Test each hazard covariate for a shift in the markers' levels, and in their slopes.

    `scored` is a sample from a study of that many `subjects`, whose standard errors measure a
    shift's harm. Give zero subjects if there are no standard errors, as under a penalty: a shift is
    then judged by its size alone. All the findings share one warning.
    """
    design = scored.sample.design
    findings, named = {}, {}
    for text in design.model.hazard_covariates:
        if _is_a_baseline_value(scored, text, among):
            continue
        for shift in _Shift(text, 0), _Shift(text, 1):
            if markers := [p for p in among if not _is_modelled(design, p, shift)]:
                findings[shift], named[shift] = _finding(scored, shift, markers, subjects)
    clear = [shift for shift, row in findings.items() if row.p_value < CLEAR / len(findings)]
    if not any(findings[shift].matters for shift in clear):
        return list(findings.values())
    clear.sort(key=lambda shift: findings[shift].p_value)
    warning = _warning(scored, {shift: named[shift] for shift in clear}, subjects)
    return [finding._replace(warning=warning) for finding in findings.values()]


def _is_modelled(design: Design, marker: int, shift: _Shift) -> bool:
    """Whether a marker's model has this shift already."""
    return shift.text in expressions(getattr(design.model.markers[marker], _OPTIONS[shift.order]))


def _columns(design: Design, *texts: str) -> list[int]:
    """The positions of some covariates among the columns of the design."""
    return [column for column, _ in locate(design.coding.covariates, texts)]


def _is_a_baseline_value(scored: Scored, text: str, among: list[int]) -> bool:
    """Whether a covariate holds the first value of a marker.

    Such a covariate predicts every path, but is no fault, since the model has seen that value.
    """
    columns = scored.sample.cohort.columns[_columns(scored.sample.design, text)]
    codes = np.arange(1, len(columns) + 1) @ columns
    return any(holds_a_baseline(codes, scored.study.histories.measurements[p]) for p in among)


def _finding(
    scored: Scored, shift: _Shift, markers: list[int], subjects: int
) -> tuple[Finding, list[int]]:
    """Test one shift in some `markers`. Give its row, and the shifted markers from the clearest."""
    design = scored.sample.design
    tests = [
        _score_test(scored, [_Direction(p, shift.order, column) for p in markers])
        for column in _columns(design, shift.text)
    ]
    p_values = np.min([p_value for p_value, _ in tests], axis=0) * len(tests)
    change, moved = np.sum([change for _, change in tests], axis=0), 0.0
    if subjects and p_values.min() < _NAMED:
        move = _hazard_move(scored, change, subjects)
        moved = float(move.in_standard_errors[_hazard_rows(design, shift.text)].max())
    named = [markers[k] for k in np.argsort(p_values)[: max((p_values < _NAMED).sum(), 1)]]
    size = _size(scored.sample, change, named[0])
    finding = Finding(
        ASSUMPTION,
        design.model.markers[named[0]].expression,
        f"{_WORDS[shift.order]} by {shift.text}: {size:.2f} SD"
        + (f", moves it {moved:.2f} SE" if moved else ""),
        min(float(p_values.min()) * len(markers), 1),
        moved >= _MATTERS or size >= _LARGE,
        f"{_OPTIONS[shift.order]}={shift.text!r}",
        "",
    )
    return finding, named


def _score_test(scored: Scored, directions: Sequence[_Direction]) -> tuple[np.ndarray, PathChange]:
    """Give the p-value of each direction given the others, and one scoring step along them all.

    A subject's score for their mean path is s = B'(x − E x*) / σ², where x holds the measurements,
    x* the true values and B the trend's terms. The expectation is given the event too, and P is the
    measurements' information on that path. With d the covariate less what the marker's other
    covariates predict, the step is (Σ d²P)⁻¹ Σ ds, summed over the subjects.
    """
    sample, weight = scored.sample, scored.weight
    paths, columns = sample.design.paths, sample.cohort.columns
    markers = [direction.marker for direction in directions]
    path_term = np.zeros((len(markers), paths.width))
    residualiser = np.zeros((len(markers), len(columns)))
    for k, (p, order, column) in enumerate(directions):
        fitted = _columns(sample.design, *getattr(paths.markers[p], _OPTIONS[order]))
        given = [0, *(other for other in fitted if other != column)]
        residualiser[k, column] = 1
        residualiser[k, given] -= np.linalg.lstsq(columns[given].T, columns[column])[0]
        path_term[k] = paths.standard_term(p, order)
    covariates = residualiser @ columns
    changes = path_term[:, :, None] * covariates[:, None]
    information = sample.path_information(markers, changes * np.sqrt(weight))
    inverse = np.linalg.pinv(information, hermitian=True)
    influence = inverse @ ((changes * scored.score[markers]).sum(axis=1) * weight)
    shift = influence.sum(axis=1)
    # A rare level has few subjects for a sandwich, so the model's variance is its floor.
    variance = np.maximum(_sandwich(influence, covariates, scored.study.cluster), np.diag(inverse))
    change = np.zeros((*paths.random.shape, len(columns)))
    np.add.at(change, markers, (path_term * shift[:, None])[:, :, None] * residualiser[:, None])
    p_values = [two_sided(z) for z in shift / np.sqrt(variance).clip(1e-300)]
    return np.array(p_values), change.reshape(paths.terms, -1)


def _sandwich(
    influence: Float[np.ndarray, "directions subjects"],
    covariates: Float[np.ndarray, "directions subjects"],
    cluster: np.ndarray | None,
) -> np.ndarray:
    """Each shift's variance, summed over clusters if its covariate varies mostly between them."""
    variance = (influence**2).sum(axis=1)
    if cluster is None:
        return variance
    sizes = np.bincount(cluster).clip(1)
    for k, covariate in enumerate(covariates):
        if (np.bincount(cluster, covariate) ** 2 / sizes).sum() > covariate @ covariate / 2:
            variance[k] = (np.bincount(cluster, influence[k]) ** 2).sum()
    return variance


def _size(sample: Sample, change: PathChange, p: int) -> float:
    """The root mean square of a change in one marker's paths, over that of its random effects."""
    width = sample.design.paths.width
    moved = change[p * width : (p + 1) * width] @ sample.cohort.columns
    between = max(np.trace(marker_blocks(sample.at.mixed.covariance, width)[p]), 1e-12)
    return float(np.sqrt(moved.var(axis=1).sum() / between))


def _hazard_rows(design: Design, *texts: str) -> list[int]:
    """The positions of some covariates' coefficients among those of the hazard."""
    hazard = design.hazard
    return sorted(
        int(row)
        for cause, places in zip(hazard.causes, hazard.places, strict=True)
        for row, term in zip(places[cause.baselines.stop :], cause.covariates, strict=True)
        if term.covariate.expression in texts
    )


def _hazard_move(scored: Scored, change: PathChange, subjects: int) -> _Move:
    """Predict how a change in the mean paths moves the hazard's coefficients.

    It takes one Newton step, with each subject's path estimated anew under the changed model.
    """
    sample, hazard = scored.sample, scored.sample.design.hazard
    markers, step, information = sample.at.mixed, 0.0, 0.0
    explained = change @ sample.cohort.columns * sample.design.paths.random.reshape(-1, 1)
    markers = markers._replace(
        fixed_effects=markers.fixed_effects + change,
        covariance=_remaining_covariance(markers.covariance, explained),
    )
    shifted = Sample(sample.design, sample.at._replace(markers=markers), sample.cohort)
    for old, new in zip(sample.rows(scored.seen), shifted.rows(scored.seen), strict=True):
        (who, r, score, row_information), (_, new_r, new_score, _) = old, new
        step += scored.weight[who] @ (new_score.T[:, None] @ new_r - score.T[:, None] @ r)[:, 0]
        information += cross_product(r, row_information * scored.weight[who])
    to_user = hazard.to_user.matrix
    solved = to_user @ np.linalg.pinv(information, hermitian=True)
    variance = np.vecdot(solved, to_user) * len(scored.weight) / subjects
    before, moved = to_user @ sample.theta, solved @ step
    return _Move(before, before + moved, np.abs(moved) / np.sqrt(variance.clip(1e-300)))


def _remaining_covariance(sigma: Covariance, explained: np.ndarray) -> Covariance:
    """Subtract from Σ the covariance of the paths that the covariates explain.

    `explained` holds that part of each subject's coefficients, with subjects on the last axis. A
    factored Σ is rescaled marker by marker, so that it keeps its pattern.
    """
    explained = explained - explained.mean(axis=1, keepdims=True)
    explained = explained / np.sqrt(explained.shape[1])
    if not isinstance(sigma, Factored):
        return sigma - explained @ explained.T
    by_marker = explained.reshape(*sigma.blocks.shape[:2], -1)
    blocks = marker_blocks(sigma, sigma.blocks.shape[1])
    remaining = root_of(blocks - by_marker @ by_marker.mT)
    return sigma.changed(remaining @ np.linalg.pinv(root_of(blocks), rtol=1e-6, hermitian=True))


def _needed_shifts(
    scored: Scored, named: dict[_Shift, list[int]]
) -> tuple[list[_Shift], list[int], PathChange]:
    """Find the shifts that stay clear beside each other, their markers, and their joint change.

    A shift of the slope also shows in the level, and one covariate in another that goes with it. So
    the weakest shift is dropped until each that is left is needed.
    """
    design, shifts = scored.sample.design, list(named)
    while True:
        markers = list(dict.fromkeys(p for shift in shifts for p in named[shift]))
        # A level that is fitted already moves when the slope is added, and the other way round.
        both = [_Shift(text, order) for text in dict(shifts) for order in (0, 1)]
        pairs = [
            (shift, _Direction(p, shift.order, column))
            for shift in both
            for p in markers
            if shift in shifts or _is_modelled(design, p, shift)
            for column in _columns(design, shift.text)
        ]
        p_values, change = _score_test(scored, [direction for _, direction in pairs])
        of_shift = {shift: p_values[[other == shift for other, _ in pairs]] for shift in shifts}
        evidence = {shift: p.min() * len(p) for shift, p in of_shift.items()}
        weakest = max(shifts, key=evidence.__getitem__)
        if len(shifts) == 1 or evidence[weakest] < CLEAR:
            return shifts, markers, change
        shifts.remove(weakest)


def _warning(scored: Scored, named: dict[_Shift, list[int]], subjects: int) -> str:
    """Word the one warning, with the harm and the options that would add the needed shifts."""
    design = scored.sample.design
    shifts, markers, change = _needed_shifts(scored, named)
    texts = [text for text in design.model.hazard_covariates if text in dict(shifts)]
    names = [design.model.markers[p].expression for p in markers]
    orders, options = sorted({shift.order for shift in shifts}), []
    for order in orders:
        given = getattr(design.model.markers[markers[0]], _OPTIONS[order])
        lacking = (text for text in texts if text not in expressions(given))
        wanted = [*given, *(text for text in lacking if (text, order) in shifts)]
        options.append(f"{_OPTIONS[order]}={typed(wanted if len(wanted) > 1 else wanted[0])}")
    subject = "covariates {} shift" if len(texts) > 1 else "covariate {} shifts"
    pronoun = "them" if len(texts) > 1 else "it"
    harm = f"The predicted paths are off by {_size(scored.sample, change, markers[0]):.2f} SD"
    if subjects:
        move = _hazard_move(scored, change, subjects)
        harm = f"With {pronoun}, {_describe_move(design, move, texts)}"
    return (
        f"The hazard {subject.format(listing(texts))} the "
        f"{' and the '.join(_WORDS[order] for order in orders)} of {listing(names)}, whose model "
        f"lacks {pronoun}. {harm}. Add {pronoun} to {'each' if len(names) > 1 else 'the'} marker, "
        f"as in Marker({quote(names[0])}, {', '.join(options)})."
    )


def _describe_move(design: Design, move: _Move, texts: list[str]) -> str:
    """Name the association and the covariate that move farthest."""
    labels, distance = design.hazard.labels, move.in_standard_errors
    associations = np.arange(len(labels))[design.hazard.associations].tolist()
    j = max(associations, key=distance.__getitem__)
    k = max(_hazard_rows(design, *texts), key=distance.__getitem__)
    return (
        f"the association of {quote(labels[j].key)} goes from {move.before[j]:.3g} to about "
        f"{move.after[j]:.3g}, and the coefficient of {quote(labels[k].key)} moves by about "
        f"{distance[k]:.1f} standard errors"
    )
