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
from jc_jax.design.markers.covariance import Covariance, Factored, own_blocks, root_of
from jc_jax.design.scaling import locate
from jc_jax.guards.text import listing, quote

ASSUMPTION = "no shift by a hazard covariate"
CLEAR = 0.03
"""The level of the test, which is shared among its rows."""
_MATTERS = 0.4
"""Standard errors by which a covariate's coefficient would move."""
_LARGE = 0.2
"""Of the SD between subjects. Such a shift distorts predictions, even if no coefficient moves."""
_NAMED = 0.05
"""A marker is named in the remedy if its shift has a p-value below this."""
_OPTIONS, _WORDS = ("covariates", "trend_covariates"), ("level", "slope")

Change = Float[np.ndarray, "terms columns"]
"""A change in the coefficients of the mean paths."""


class _Term(NamedTuple):
    """A covariate in the level (order 0) or in the slope (order 1) of a marker."""

    text: str
    order: int


class _Direction(NamedTuple):
    """One coefficient that a marker's mean path could be given."""

    marker: int
    order: int
    column: int


class _Move(NamedTuple):
    """What a change in the mean paths does to each of the hazard's coefficients."""

    before: np.ndarray
    after: np.ndarray
    in_standard_errors: np.ndarray


def covariate_shifts(scored: Scored, among: list[int], whole: int) -> list[Finding]:
    """Test each covariate in the level and in the slope, on a sample of the `whole` study.

    With a `whole` of zero, as under a penalty, a shift is judged by its size alone. All findings
    share one warning.
    """
    design, findings, named = scored.sample.design, {}, {}
    for text in design.model.hazard_covariates:
        if _is_a_baseline_value(scored, text, among):
            continue
        for term in _Term(text, 0), _Term(text, 1):
            if markers := [p for p in among if not _has(design, p, term)]:
                findings[term], named[term] = _finding(scored, term, markers, whole)
    clear = [term for term, found in findings.items() if found.p_value < CLEAR / len(findings)]
    if not any(findings[term].matters for term in clear):
        return list(findings.values())
    clear.sort(key=lambda term: findings[term].p_value)
    warning = _warning(scored, {term: named[term] for term in clear}, whole)
    return [found._replace(warning=warning) for found in findings.values()]


def _has(design: Design, marker: int, term: _Term) -> bool:
    return term.text in getattr(design.model.markers[marker], _OPTIONS[term.order])


def _columns(design: Design, *texts: str) -> list[int]:
    return [column for column, _ in locate(design.coding.covariates, texts)]


def _is_a_baseline_value(scored: Scored, text: str, among: list[int]) -> bool:
    """A marker's first value predicts every path, but the model has seen that value already."""
    columns = scored.sample.cohort.columns[_columns(scored.sample.design, text)]
    codes = np.arange(1, len(columns) + 1) @ columns
    return any(holds_a_baseline(codes, scored.study.histories.measurements[p]) for p in among)


def _finding(
    scored: Scored, term: _Term, markers: list[int], whole: int
) -> tuple[Finding, list[int]]:
    """A row of the table, and the markers that the term shifts, from the clearest."""
    design = scored.sample.design
    tests = [
        _score_test(scored, [_Direction(p, term.order, column) for p in markers])
        for column in _columns(design, term.text)
    ]
    p_values = np.min([p_value for p_value, _ in tests], axis=0) * len(tests)
    change, moved = np.sum([change for _, change in tests], axis=0), 0.0
    if whole and p_values.min() < _NAMED:
        move = _hazard_move(scored, change, whole)
        moved = float(move.in_standard_errors[_hazard_rows(design, term.text)].max())
    named = [markers[k] for k in np.argsort(p_values)[: max((p_values < _NAMED).sum(), 1)]]
    size = _size(scored.sample, change, named[0])
    finding = Finding(
        ASSUMPTION,
        design.model.markers[named[0]].expression,
        f"{_WORDS[term.order]} by {term.text}: {size:.2f} SD"
        + (f", moves it {moved:.2f} SE" if moved else ""),
        min(float(p_values.min()) * len(markers), 1),
        moved >= _MATTERS or size >= _LARGE,
        f"{_OPTIONS[term.order]}={term.text!r}",
        "",
    )
    return finding, named


def _score_test(scored: Scored, directions: Sequence[_Direction]) -> tuple[np.ndarray, Change]:
    """The p-value of each direction given the others, and one scoring step along them all.

    A subject's score for their mean path is s = B'(x − E x*)/σ², given their event too. With d the
    covariate less what the marker's other covariates predict, the shifts are (Σ d²P)⁻¹ Σ ds.
    """
    sample, weight = scored.sample, scored.weight
    paths, columns = sample.design.paths, sample.cohort.columns
    markers = [direction.marker for direction in directions]
    along, apart = np.zeros((len(markers), paths.width)), np.zeros((len(markers), len(columns)))
    for k, (p, order, column) in enumerate(directions):
        fitted = _columns(sample.design, *getattr(paths.markers[p], _OPTIONS[order]))
        given = [0, *(other for other in fitted if other != column)]
        apart[k, column] = 1
        apart[k, given] -= np.linalg.lstsq(columns[given].T, columns[column])[0]
        along[k] = paths.standard_term(p, order)
    covariates = apart @ columns
    changes = along[:, :, None] * covariates[:, None]
    information = sample.path_information(markers, changes * np.sqrt(weight))
    inverse = np.linalg.pinv(information, hermitian=True)
    influence = inverse @ ((changes * scored.score[markers]).sum(axis=1) * weight)
    shift = influence.sum(axis=1)
    # A rare level has few subjects for a sandwich, so the model's own variance is its floor.
    variance = np.maximum(_sandwich(influence, covariates, scored.study.cluster), np.diag(inverse))
    change = np.zeros((*paths.random.shape, len(columns)))
    np.add.at(change, markers, (along * shift[:, None])[:, :, None] * apart[:, None])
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


def _size(sample: Sample, change: Change, p: int) -> float:
    """The root mean square of a change in one marker's paths, over that of its random effects."""
    assert sample.at.markers is not None
    width = sample.design.paths.width
    moved = change[p * width : (p + 1) * width] @ sample.cohort.columns
    between = max(np.trace(own_blocks(sample.at.markers.covariance, width)[p]), 1e-12)
    return float(np.sqrt(moved.var(axis=1).sum() / between))


def _hazard_rows(design: Design, *texts: str) -> list[int]:
    terms = [term for _, term in locate(design.coding.covariates, texts)]
    return [
        row
        for row, label in enumerate(design.hazard.labels)
        if label.parameter == "hazard_covariate" and label.term in terms
    ]


def _hazard_move(scored: Scored, change: Change, whole: int) -> _Move:
    """One Newton step of the hazard's coefficients, with each subject's path estimated anew."""
    sample, hazard = scored.sample, scored.sample.design.hazard
    markers, step, information = sample.at.markers, 0.0, 0.0
    assert markers is not None
    explained = change @ sample.cohort.columns * sample.design.paths.random.reshape(-1, 1)
    markers = markers._replace(
        fixed_effects=markers.fixed_effects + change,
        covariance=_left_over(markers.covariance, explained),
    )
    shifted = Sample(sample.design, sample.at._replace(markers=markers), sample.cohort)
    for old, new in zip(sample.rows(scored.seen), shifted.rows(scored.seen), strict=True):
        (who, r, score, row_information), (_, new_r, new_score, _) = old, new
        step += scored.weight[who] @ (new_score.T[:, None] @ new_r - score.T[:, None] @ r)[:, 0]
        information += cross_product(r, row_information * scored.weight[who])
    to_user = hazard.to_user.matrix
    solved = to_user @ np.linalg.pinv(information, hermitian=True)
    variance = np.vecdot(solved, to_user) * len(scored.weight) / whole
    before, moved = to_user @ sample.theta, solved @ step
    return _Move(before, before + moved, np.abs(moved) / np.sqrt(variance.clip(1e-300)))


def _left_over(sigma: Covariance, explained: Float[np.ndarray, "terms subjects"]) -> Covariance:
    """Σ less the covariance of what the covariates explain. Factors keep their pattern."""
    explained = explained - explained.mean(axis=1, keepdims=True)
    explained = explained / np.sqrt(explained.shape[1])
    if not isinstance(sigma, Factored):
        return sigma - explained @ explained.T
    by_marker = explained.reshape(*sigma.blocks.shape[:2], -1)
    blocks = own_blocks(sigma, sigma.blocks.shape[1])
    left = root_of(blocks - by_marker @ by_marker.mT)
    return sigma.changed(left @ np.linalg.pinv(root_of(blocks), rtol=1e-6, hermitian=True))


def _needed(scored: Scored, named: dict[_Term, list[int]]) -> tuple[list[_Term], list[int], Change]:
    """The terms that stay clear beside each other, their markers, and the change from them all.

    A shift of the slope also shows in the level, and one covariate in another that goes with it.
    So the weakest term is dropped, until each that is left is needed.
    """
    design, terms = scored.sample.design, list(named)
    while True:
        markers = list(dict.fromkeys(p for term in terms for p in named[term]))
        # A level that is fitted already moves when the slope is added, and the other way round.
        both = [_Term(text, order) for text in dict(terms) for order in (0, 1)]
        pairs = [
            (term, _Direction(p, term.order, column))
            for term in both
            for p in markers
            if term in terms or _has(design, p, term)
            for column in _columns(design, term.text)
        ]
        p_values, change = _score_test(scored, [direction for _, direction in pairs])
        of_term = {term: p_values[[other == term for other, _ in pairs]] for term in terms}
        evidence = {term: found.min() * len(found) for term, found in of_term.items()}
        weakest = max(terms, key=evidence.__getitem__)
        if len(terms) == 1 or evidence[weakest] < CLEAR:
            return terms, markers, change
        terms.remove(weakest)


def _warning(scored: Scored, named: dict[_Term, list[int]], whole: int) -> str:
    design = scored.sample.design
    terms, markers, change = _needed(scored, named)
    texts = [text for text in design.model.hazard_covariates if text in dict(terms)]
    names = [design.model.markers[p].expression for p in markers]
    orders, options = sorted({term.order for term in terms}), []
    for order in orders:
        given = getattr(design.model.markers[markers[0]], _OPTIONS[order])
        wanted = list(dict.fromkeys([*given, *(text for text in texts if (text, order) in terms)]))
        options.append(f"{_OPTIONS[order]}={wanted if len(wanted) > 1 else wanted[0]!r}")
    subject, pronoun = ("covariate {} shifts", "it")
    if len(texts) > 1:
        subject, pronoun = "covariates {} shift", "them"
    harm = f"The predicted paths are off by {_size(scored.sample, change, markers[0]):.2f} SD"
    if whole:
        harm = (
            f"With {pronoun}, {_describe_move(design, _hazard_move(scored, change, whole), texts)}"
        )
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
    j, k = (
        max(rows, key=distance.__getitem__) for rows in (associations, _hazard_rows(design, *texts))
    )
    return (
        f"the association of {quote(labels[j].key)} goes from {move.before[j]:.3g} to about "
        f"{move.after[j]:.3g}, and the coefficient of {quote(labels[k].key)} moves by about "
        f"{distance[k]:.1f} standard errors"
    )
