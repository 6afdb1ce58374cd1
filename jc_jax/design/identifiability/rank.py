"""Whether a model's coefficients can be told apart, judged by the rank of their design."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jc_jax.data.study import Histories, Study
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.regressors import cross_product, regressors
from jc_jax.design.hazard.timeline import ObservedRows
from jc_jax.design.identifiability.variation import check_variation
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import Summaries, summarise
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.terms.event import Outcomes

_NULL = 1e-11
"""An eigenvalue of the design's correlation matrix that counts as zero."""
_CHUNK = 2**13
_COPIES = 4


def check_identifiable(
    design: Design, study: Study, observed: ObservedRows, penalised: bool = False
) -> None:
    """Refuse a model whose coefficients no values of the markers could determine.

    `penalised` associations are determined whatever the markers are.
    """
    cohort = observed.cohort.take(slice(len(study.event)))
    check_means(design.paths, study.histories, cohort.columns)
    data = cohort.data
    if cohort.values:  # the measured values are judged, and not the working ones
        plain = [replace(series, working=None) for series in study.histories.measurements]
        study = replace(study, histories=replace(study.histories, measurements=tuple(plain)))
        data = summarise(study.histories, design.paths)
    _check_noise(design.paths, data)
    first = len(design.hazard.features) * penalised
    grams = [
        _gram(design, group.cohort.take(slice(real)), group.outcomes, first)
        for group in observed.groups
        if (real := np.searchsorted(group.subjects, len(study.event)))
    ]
    check_rank(
        design,
        np.sum(grams, axis=0),
        study.at_risk,
        "whatever the data. This happens when an association is the same for every subject, as a "
        "slope is with random='intercept', or when a path has fewer random terms than "
        "associations. Drop one of these associations, or give the marker more random terms: "
        "random='slope', or a curved trend with random='all'.",
    )
    if not penalised:
        check_variation(design, study.histories, data)


def check_rank(design: Design, gram: np.ndarray, at_risk: np.ndarray, advice: str) -> None:
    """Refuse a hazard whose design has the singular cross-product `gram`, of its last columns."""
    # An interval in which nobody is at risk is the data's fault, and has its own warning.
    first = len(design.hazard.labels) - len(gram)
    kept = np.flatnonzero(~_in_empty_intervals(design, at_risk.sum(axis=1) > 0)[first:])
    labels = [design.hazard.labels[first + j] for j in kept[_dependent(gram[np.ix_(kept, kept)])]]
    if not labels:
        return
    names = [
        f"the {label.form} of {quote(label.key.replace(f': {label.form}', ''))}"
        if label.parameter == "association"
        else f"the covariate {quote(label.key)}"
        for label in labels
        if label.parameter != "baseline"
    ]
    names += ["the baseline"] * any(label.parameter == "baseline" for label in labels)
    fault = "is zero for everyone" if len(names) == 1 else "cannot be told apart"
    raise DataError(f"The hazard is not identifiable: {listing(names, 8, str)} {fault}, {advice}")


def without_noise(data: Summaries) -> list[int]:
    """The markers whose values lie exactly on each subject's path."""
    spare = data.count.sum(axis=1) - np.count_nonzero(np.diagonal(data.root, 0, 1, 2), axis=(1, 2))
    return np.flatnonzero((spare > 0) & (data.leftover.sum(axis=1) < 1e-12 * spare)).tolist()


def _check_noise(paths: PathDesign, data: Summaries) -> None:
    """Refuse a marker with no measurement error, whose likelihood has no maximum."""
    if names := [paths.markers[p].expression for p in without_noise(data)]:
        raise DataError(
            f"The values of {listing(names)} lie exactly on each subject's own path, so there is "
            "no measurement error to model. If a subject's value never changes, enter it as a "
            "covariate. Otherwise use method='observed'."
        )


def _gram(design: Design, cohort: Cohort, outcomes: Outcomes, first: int) -> np.ndarray:
    """The cross-product of the design from column `first` on, for generic paths and effects."""
    hazard, paths, generic = design.hazard, design.paths, np.random.default_rng(0)
    path = np.einsum(
        "pab,pb->pa", paths.mean_maps, generic.standard_normal(paths.mean_maps.shape[:2])
    )
    gram, subjects = np.zeros((len(hazard.labels) - first,) * 2), cohort.columns.shape[1]
    counted = outcomes.counted
    # So many copies of a small study that its size does not limit the rank.
    everyone = np.arange(max(subjects, _COPIES * len(gram))) % subjects
    for who in np.split(everyone, range(_CHUNK, len(everyone), _CHUNK)):
        effects = generic.standard_normal((paths.terms, len(who)))
        rows = regressors(hazard, cohort.take(who), path.reshape(paths.terms, -1), effects, first)
        gram += sum(cross_product(x, counted[:, who[own]]) for own, x in rows)
    return gram


def _in_empty_intervals(design: Design, used: np.ndarray) -> np.ndarray:
    hazard = design.hazard
    empty = hazard.baseline.any(axis=1) & ~(
        hazard.baseline & np.tile(used, len(hazard.causes))
    ).any(axis=1)
    empty[hazard.associations] = [
        feature.interval is not None and not used[feature.interval] for feature in hazard.features
    ]
    return empty


def _dependent(gram: np.ndarray) -> np.ndarray:
    """The columns that take part in a linear dependence."""
    size = np.diag(gram)
    vanishes = size <= _NULL**2 * size.max()
    if vanishes.any():
        return np.flatnonzero(vanishes)[:1]
    roots, vectors = np.linalg.eigh(gram / np.sqrt(np.outer(size, size)))
    return np.flatnonzero(np.abs(vectors[:, roots < _NULL]).max(axis=1, initial=0) > 1e-5)


def check_means(
    paths: PathDesign, histories: Histories, columns: np.ndarray, among: Iterable[int] | None = None
) -> None:
    """Refuse a mean path that the times of a marker's visits cannot determine."""
    for p in range(len(paths.markers)) if among is None else among:
        series, moments = histories.measurements[p], _visit_moments(paths, histories, p)
        if _unseen_means(paths, p, moments, columns).size:
            marker = paths.markers[p]
            raise DataError(
                f"The mean path of {quote(marker.expression)} is not identifiable: its values, at "
                f"{len(np.unique(series.time)):,} distinct times, cannot determine "
                f"{listing(marker.path.terms, 12)}"
                f"{' for each trend covariate' if marker.trend_covariates else ''}. Use a simpler "
                "trend, put knots where there are visits, or enter a marker that was measured "
                "once as a covariate."
            )


def undetermined(
    design: Design, histories: Histories, counts: Iterable[np.ndarray]
) -> Bool[np.ndarray, "samples fixed"]:
    """The markers' fixed effects about which each resample says nothing, as when it lacks a level.

    An optimiser leaves such an effect at an arbitrary value, with no sign of trouble.
    """
    paths, columns = design.paths, design.scaling.columns(histories)
    moments = {
        p: _visit_moments(paths, histories, p)
        for p, marker in enumerate(paths.markers)
        if marker.covariates or marker.trend_covariates
    }
    forth, _, used = paths.fixed_stacks
    to_user = forth / np.linalg.norm(forth, axis=2, keepdims=True).clip(1e-300)
    found = []
    for weight in counts:
        reach = np.zeros(used.shape)
        for p, own in moments.items():
            unseen = _unseen_means(paths, p, own * weight, columns)
            reach[p] = np.abs(to_user[p] @ unseen).sum(axis=1)
        found.append(reach[used] > 1e-6)
    return np.array(found)


def _visit_moments(paths: PathDesign, histories: Histories, p: int) -> np.ndarray:
    """[width × width, subjects]: each subject's B'B for one marker."""
    series, subjects = histories.measurements[p], len(histories.ids)
    basis = paths.basis(p, series.time).T
    return np.array([np.bincount(series.subject, a * b, subjects) for a in basis for b in basis])


def _unseen_means(
    paths: PathDesign, p: int, moments: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Columns that span the changes in a marker's mean path which move none of its values."""
    free = paths.mean_maps[p][:, paths.mean_maps[p].any(axis=0)]
    gram = np.array([(columns * own) @ columns.T for own in moments])
    gram = gram.reshape(paths.width, paths.width, *gram.shape[1:]).swapaxes(1, 2)
    roots, vectors = np.linalg.eigh(free.T @ gram.reshape(len(free), -1) @ free)
    return free @ vectors[:, roots <= _NULL * roots[-1]]
