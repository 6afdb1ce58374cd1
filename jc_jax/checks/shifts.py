"""Hazard covariates that shift a marker, and are not in its model.

Each path is then shrunk toward the wrong mean, and the covariate takes on the part of the marker's
effect that it predicts: a direct effect that is not there.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jc_jax.checks.findings import Finding, two_sided
from jc_jax.checks.sample import Sample
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.covariance import own_blocks
from jc_jax.design.parameters import Standard
from jc_jax.design.regressors import cross_product
from jc_jax.design.scaling import locate
from jc_jax.design.timeline import hazard_start, observe_from
from jc_jax.terms.base import Outcomes
from jc_jax.text import listing, quote

_MATTERS = 0.4
"""Standard errors by which a covariate's coefficient would move."""
_LARGE = 0.2
"""Of the SD between subjects. Such a shift distorts predictions, even if no coefficient moves."""
_NAMED = 0.05
"""A marker is named in the remedy if its own shift has a p-value below this."""
_KINDS = ("covariates", "trend_covariates")


def covariate_shifts(
    design: Design, at: Standard, study: Study, among: list[int], whole: int
) -> Iterator[Finding]:
    """For the level and the slope in turn, by a score test in a sample of the `whole` study.

    A subject's score for their mean path is s = B'(x − E x*)/σ², given their event too. With d the
    covariate less what the marker's other covariates predict, the shifts are (Σ d²P)⁻¹ Σ ds.
    With a `whole` of zero, as under a penalty, a shift is judged by its size alone.
    """
    lacking = [
        (text, order, markers)
        for text in design.model.hazard_covariates
        for order, kind in enumerate(_KINDS)
        if (markers := [p for p in among if text not in getattr(design.model.markers[p], kind)])
    ]
    if not lacking:
        return
    cohort, seen = observe_from(design, study, hazard_start(design, study.histories))
    sample, weight = Sample(design, at, cohort), study.weights / study.weights.mean()
    score = sample.path_scores(seen)
    rows = _Hazard(sample, seen, weight, whole)
    for text, order, markers in lacking:
        found = [
            _tested(sample, cohort.columns, column, order, markers, score * weight, weight)
            for column, _ in locate(design.coding.covariates, [text])
        ]
        p_values = np.min([own[0] for own in found], axis=0) * len(found)
        change = np.sum([own[1] for own in found], axis=0)
        moved = rows.shift(change, text) if whole and p_values.min() < _NAMED else 0.0
        size = _size(design, at, change @ cohort.columns, markers[p_values.argmin()])
        yield _finding(design, text, order, markers, p_values, size, moved)


def _size(
    design: Design, at: Standard, change: Float[np.ndarray, "terms subjects"], p: int
) -> float:
    """The root mean square of a change in one marker's paths, over that of its random effects."""
    assert at.markers is not None
    own = slice(p * design.paths.width, (p + 1) * design.paths.width)
    between = max(np.trace(own_blocks(at.markers.covariance, design.paths.width)[p]), 1e-12)
    return float(np.sqrt(change[own].var(axis=1).sum() / between))


def _tested(
    sample: Sample,
    columns: Float[np.ndarray, "columns subjects"],
    column: int,
    order: int,
    markers: list[int],
    score: Float[np.ndarray, "markers width subjects"],
    weight: np.ndarray,
) -> tuple[np.ndarray, Float[np.ndarray, "terms columns"]]:
    """Each marker's p-value for one column of a covariate, and the change in the mean paths."""
    design, paths = sample.design, sample.design.paths
    along, apart = np.zeros((len(markers), paths.width)), np.zeros((len(markers), len(columns)))
    for k, p in enumerate(markers):
        others = locate(design.coding.covariates, getattr(paths.markers[p], _KINDS[order]))
        given = [0, *(one for one, _ in others)]
        apart[k, column] = 1
        apart[k, given] -= np.linalg.lstsq(columns[given].T, columns[column])[0]
        along[k] = paths.standard_term(p, order)
    changes = along[:, :, None] * (apart @ columns)[:, None]
    information = sample.path_information(markers, changes * np.sqrt(weight))
    inverse = np.linalg.pinv(information, hermitian=True)
    each = inverse @ (changes * score[markers]).sum(axis=1)
    shift = each.sum(axis=1)
    # A rare level has few subjects for a sandwich, so the model's own variance is its floor.
    error = np.sqrt(np.maximum((each**2).sum(axis=1), np.diag(inverse))).clip(1e-300)
    change = np.zeros((*paths.random.shape, len(columns)))
    change[markers] = (along * shift[:, None])[:, :, None] * apart[:, None]
    return np.array([two_sided(z) for z in shift / error]), change.reshape(paths.terms, -1)


class _Hazard:
    """One Newton step of the hazard's coefficients, after a change in the mean paths."""

    def __init__(self, sample: Sample, seen: Outcomes, weight: np.ndarray, whole: int) -> None:
        self._sample, self._seen, self._weight, self._whole = sample, seen, weight, whole

    def shift(self, change: Float[np.ndarray, "terms columns"], text: str) -> float:
        """The largest move of one of the covariate's coefficients, in standard errors."""
        design, step, information = self._sample.design, 0.0, 0.0
        pairs = zip(
            self._sample.rows(self._seen), self._sample.moved(change).rows(self._seen), strict=True
        )
        for (who, r, score, weight), (_, new, new_score, _) in pairs:
            own_weight = self._weight[who]
            step += own_weight @ (new_score.T[:, None] @ new - score.T[:, None] @ r)[:, 0]
            information += cross_product(r, weight * own_weight)
        terms = [term for _, term in locate(design.coding.covariates, [text])]
        own = [
            label.parameter == "hazard_covariate" and label.term in terms
            for label in design.hazard.labels
        ]
        to_user = design.hazard.to_user.matrix[own]
        solved = to_user @ np.linalg.pinv(information, hermitian=True)
        variance = np.vecdot(solved, to_user) * len(self._weight) / self._whole
        return float((np.abs(solved @ step) / np.sqrt(variance.clip(1e-300))).max())


def _finding(
    design: Design,
    text: str,
    order: int,
    markers: list[int],
    p_values: np.ndarray,
    size: float,
    moved: float,
) -> Finding:
    names = [design.model.markers[markers[k]].expression for k in np.argsort(p_values)]
    named, what = names[: max(int((p_values < _NAMED).sum()), 1)], ("level", "slope")[order]
    option = f"{_KINDS[order]}={text!r}"
    harm = (
        f"Its coefficient then holds part of the markers' effect, about {moved:.1f} standard errors"
        if moved >= _MATTERS
        else f"The paths, and so the predictions, are then off by {size:.2f} SD"
    )
    return Finding(
        "no shift by a hazard covariate",
        names[0],
        f"{what} by {text}: {size:.2f} SD" + f", moves it {moved:.2f} SE" * bool(moved),
        min(float(p_values.min()) * len(markers), 1),
        moved >= _MATTERS or size >= _LARGE,
        option,
        f"The hazard covariate {quote(text)} shifts the {what} of {listing(named)}, whose model "
        f"lacks it. {harm}. Give {'each' if len(named) > 1 else 'that'} marker {option}, as in "
        f"Marker({quote(named[0])}, {option}).",
    )
