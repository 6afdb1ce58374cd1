"""Whether a model's coefficients can be told apart, judged by the rank of their design.

The true paths are not known before a fit, so the hazard's regressors are formed for paths drawn at
random. Regressors that are linearly dependent for those are, almost surely, dependent for any.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import accumulate, chain
from operator import itemgetter

import numpy as np
from jaxtyping import Bool

from jc_jax.data.study import Histories, Study
from jc_jax.design import Design
from jc_jax.design.hazard.regressors import cross_product, regressors
from jc_jax.design.hazard.timeline import Group, ObservedRows
from jc_jax.design.identifiability.variation import check_variation
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import Summaries, summarise
from jc_jax.design.parameters import Label
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.runtime.arrays import map_arrays

_NULL = 1e-11
"""An eigenvalue of the design's correlation matrix that counts as zero."""
_CLEAR = 1e-6
"""If some subjects leave no eigenvalue below this, the others need not be looked at."""
_PAST_EVERY_KNOT = 3
"""The SD of the drawn random effects under a shape, whose last knot may lie far out."""
_SUBJECTS_AT_ONCE = 2**12
_SUBJECTS_PER_COEFFICIENT = 4
"""The size of the first sample. A smaller study is repeated, so that its size does not limit the
rank."""


def check_identifiable(
    design: Design, study: Study, observed: ObservedRows, penalised: bool = False
) -> None:
    """Refuse a model whose coefficients no values of the markers could determine.

    A marker with no measurement error is refused too, since its likelihood has no maximum. The
    associations are not judged if they are `penalised`, which determines them in any case.
    """
    cohort = observed.cohort._replace(basis=None).take(slice(len(study.event)))
    histories, data = study.histories, cohort.data
    check_means(design.paths, histories, cohort.columns)
    if cohort.values:  # the measured values are judged, and not the working ones
        plain = (replace(series, working=None) for series in histories.measurements)
        histories = histories.with_measurements(plain)
        data = summarise(histories, design.paths)
    if names := [design.paths.markers[p].expression for p in without_noise(data)]:
        raise DataError(
            f"The values of {listing(names)} lie exactly on each subject's own path, so there is "
            "no measurement error to model. If a subject's value never changes, enter it as a "
            "covariate. Otherwise use method='observed'."
        )
    first = len(design.hazard.features) * penalised
    advice = (
        "whatever the data. This happens when an association is the same for every subject, as a "
        "slope is with random='intercept', or when a path has fewer random terms than "
        "associations. Drop one of these associations, or give the marker more random terms: "
        "random='slope', or a curved trend with random='all'."
    )
    # Further subjects cannot lower the rank, so the first who clearly give it in full settle it.
    parts = (_grams(design, group, len(study.event), first) for group in observed.groups)
    for gram in accumulate(chain.from_iterable(parts)):
        if not _unidentified(design, gram, study.at_risk, _CLEAR):
            break
    else:
        check_rank(design, gram, study.at_risk, advice)
    if not penalised:
        check_variation(design, histories, data)


def check_rank(design: Design, gram: np.ndarray, at_risk: np.ndarray, advice: str) -> None:
    """Refuse a hazard if `gram`, the cross-product of its last regressors, is singular.

    The message names the coefficients that cannot be told apart, and ends with the `advice`.
    """
    if not (labels := _unidentified(design, gram, at_risk, _NULL)):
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


def _unidentified(
    design: Design, gram: np.ndarray, at_risk: np.ndarray, null: float
) -> list[Label]:
    """List the coefficients that make `gram` singular, where an eigenvalue under `null` is 0."""
    # An interval in which nobody is at risk is the data's fault, and has its own warning.
    first = len(design.hazard.labels) - len(gram)
    kept = np.flatnonzero(~_in_empty_intervals(design, at_risk.sum(axis=1) > 0)[first:])
    dependent = kept[_dependent(gram[np.ix_(kept, kept)], null)]
    return [design.hazard.labels[first + j] for j in dependent]


def without_noise(data: Summaries) -> list[int]:
    """List the markers whose values lie exactly on each subject's path, with some to spare."""
    spare = data.count.sum(axis=1) - np.count_nonzero(np.diagonal(data.root, 0, 1, 2), axis=(1, 2))
    return np.flatnonzero((spare > 0) & (data.leftover.sum(axis=1) < 1e-12 * spare)).tolist()


def _grams(design: Design, group: Group, real: int, first: int) -> Iterator[np.ndarray]:
    """Yield the cross-product of the regressors from the `first` on, for paths drawn at random.

    Each is that of some evenly spaced subjects of a group. The first has only a few, which mostly
    suffice. The others cover all of the group who are among the study's first `real` subjects.
    """
    hazard, paths, rng = design.hazard, design.paths, np.random.default_rng(0)
    if not (subjects := int(np.searchsorted(group.subjects, real))):
        return
    free = rng.standard_normal(paths.mean_maps.shape[:2])
    fixed_effects = np.einsum("pab,pb->pa", paths.mean_maps, free).reshape(paths.terms, -1)
    few = max(_SUBJECTS_PER_COEFFICIENT * (len(hazard.labels) - first), 1)
    parts = -(-subjects // _SUBJECTS_AT_ONCE)
    everyone = (np.arange(part, subjects, parts) for part in range(parts))
    for who in chain([np.arange(few) * subjects // few], everyone):
        effects = rng.standard_normal((paths.terms, len(who))) * paths.random.reshape(-1, 1)
        effects *= 1 if hazard.is_linear else _PAST_EVERY_KNOT
        counted = map_arrays(itemgetter((..., who)), group.outcomes).counted
        chunks = regressors(hazard, group.cohort.take(who), fixed_effects, effects, first)
        yield reduce(np.add, (cross_product(x, counted[:, chunk]) for chunk, x in chunks))


def _in_empty_intervals(design: Design, used: Bool[np.ndarray, " intervals"]) -> np.ndarray:
    """Mark the baselines and the associations that act in none of the `used` intervals."""
    hazard = design.hazard
    is_reached = (hazard.baseline & np.tile(used, len(hazard.causes))).any(axis=1)
    empty = hazard.baseline.any(axis=1) & ~is_reached
    for j, feature in enumerate(hazard.features):
        empty[j] = feature.interval is not None and not used[feature.interval]
    return empty


def _dependent(gram: np.ndarray, null: float) -> np.ndarray:
    """Return the first column that is zero, or else all that take part in a linear dependence."""
    size = np.diag(gram)
    vanishes = size <= null**2 * size.max()
    if vanishes.any():
        return np.flatnonzero(vanishes)[:1]
    eigenvalues, vectors = np.linalg.eigh(gram / np.sqrt(np.outer(size, size)))
    return np.flatnonzero(np.abs(vectors[:, eigenvalues < null]).max(axis=1, initial=0) > 1e-5)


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
    """Mark the fixed effects about which each resample says nothing, as when it lacks a level.

    `counts` has the number of times that each resample takes each subject. An optimiser would leave
    such an effect at an arbitrary value, with no sign of trouble.
    """
    paths, columns = design.paths, design.scaling.columns(histories)
    moments = {
        p: _visit_moments(paths, histories, p)
        for p, marker in enumerate(paths.markers)
        if marker.covariates or marker.trend_covariates
    }
    to_user, _, used = paths.fixed_stacks
    to_user = to_user / np.linalg.norm(to_user, axis=2, keepdims=True).clip(1e-300)
    marks = []
    for weight in counts:
        moved = np.zeros(used.shape)
        for p, of_marker in moments.items():
            unseen = _unseen_means(paths, p, of_marker * weight, columns)
            moved[p] = np.abs(to_user[p] @ unseen).sum(axis=1)
        marks.append(moved[used] > 1e-6)
    return np.array(marks)


def _visit_moments(paths: PathDesign, histories: Histories, p: int) -> np.ndarray:
    """Return B'B, for the basis B at marker p's visits, with a column for each subject."""
    moments = np.zeros((paths.width**2, len(histories.ids)))
    for chunk, series in histories.measurements[p].in_chunks():
        basis = paths.basis(p, series.time).T
        moments[:, chunk] = [np.bincount(series.subject, a * b) for a in basis for b in basis]
    return moments


def _unseen_means(
    paths: PathDesign, p: int, moments: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return a basis for the changes in marker p's fixed effects that move none of its values."""
    free = paths.mean_space(p)
    gram = np.array([(columns * entry) @ columns.T for entry in moments])
    gram = gram.reshape(paths.width, paths.width, *gram.shape[1:]).swapaxes(1, 2)
    eigenvalues, vectors = np.linalg.eigh(free.T @ gram.reshape(len(free), -1) @ free)
    return free @ vectors[:, eigenvalues <= _NULL * eigenvalues[-1]]
