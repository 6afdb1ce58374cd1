"""Samples of a large study, which find the way to its maximum and measure the curvature there.

The estimates and the log-likelihood always come from all subjects. A sample only spares most of the
passes over them.

A simple random sample would miss those on whom some parameter rests: the few in a rare level, the
events of a rare cause, or someone with a wild measurement. So subject i is drawn with a probability
πᵢ that grows with their leverage, and then has the weight 1 / πᵢ (Horvitz and Thompson 1952). The
draw is systematic along a sorted list, which stratifies it and needs no seed.
"""

from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.hessian import Hessian, HessianSample, Preconditioner, measure_information
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.quadrature.placement import Placement
from jc_jax.likelihood.study.groups import quadrature_of_group
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.likelihood.study.parts import LARGE_PAGE
from jc_jax.likelihood.study.point import EvaluatedPoint
from jc_jax.methods.exact.search.objective import Objective

SIZE = 2 * LARGE_PAGE
"""The subjects in a sample. It fills two of the kernel's pages, and so compiles nothing new."""
_LEAST_STUDY = 4 * SIZE
_LEAST_SAMPLES = 6
"""A Hessian's error is estimated from the spread of at least this many samples."""
USUAL_SAMPLES = 16
"""About as many samples as the default `_ERROR` takes in a study with no rare feature."""
_ERROR = 0.005
"""The SD that sampling may give the relative error of any parameter's standard error."""
_ORDINARY = 2.0
"""Up to this multiple of the mean leverage, all subjects have the same chance."""
_CERTAIN = 1 - 1e-12
_GOLDEN = (5**0.5 - 1) / 2
"""The multiples of this number fill (0, 1) evenly, so the samples hardly overlap."""

BySubject = Float[np.ndarray, " subjects"]


class Subsample(NamedTuple):
    """The likelihood of a sample, which times `scale` estimates that of the whole study."""

    likelihood: Likelihood
    scale: float
    subjects: np.ndarray
    """Their positions in the study."""


def is_worth_sampling(objective: Objective) -> bool:
    """Whether the study is large, and its model one that a sample can stand for."""
    likelihood = objective.likelihood
    is_plain = not (objective.is_large or likelihood.is_one_of_many or likelihood.pinned.any())
    return is_plain and likelihood.subjects >= _LEAST_STUDY


def sampling_error(tolerance: float | None) -> float:
    """The error allowed to a standard error. A user's `tolerance` below 0.001 lowers it too."""
    return _ERROR * min(1.0, (tolerance or 1.0) / 1e-3)


def subsamples(
    likelihood: Likelihood, key: BySubject, always: np.ndarray | bool = False
) -> Iterator[Subsample]:
    """Yield samples without end. They are stratified by the `key`, whose extremes are in all.

    So are the subjects whom the mask `always` marks.
    """
    order, weights = np.argsort(key, stable=True), likelihood.study.weights
    chance = np.where(always, _CERTAIN, _chances(_leverage(likelihood, key) * weights))
    passed = np.r_[0, np.cumsum(chance[order])]
    for number in count(1):
        who = np.sort(order[np.diff(np.floor(passed + number * _GOLDEN % 1)) > 0])
        sample = likelihood.of_subjects(who, 1 / chance[who])
        yield Subsample(sample, float(sample.study.weights.mean() / weights.mean()), who)


def carried_over(
    quadrature: Quadrature, subjects: np.ndarray, sample: Likelihood, position: Position
) -> Quadrature:
    """The study's quadrature for a sample of its `subjects`, with their nodes where it has them.

    A sample with truncation normalisers or with measurements in its integral may lay that out in
    another way, so its nodes are placed afresh.
    """
    if sample.normaliser is None and not sample.integrates_measurements:
        return quadrature_of_group(quadrature, subjects)
    placed = sample.quadrature_like(quadrature)
    for _ in range(3):
        placed = sample.at(position, placed).adapted
    return placed


def placed_within(
    quadrature: Quadrature, subjects: np.ndarray, of_sample: Quadrature
) -> Quadrature:
    """The study's quadrature, with the nodes of a sample's `subjects` where the sample has them."""
    placement = Placement(*map(np.copy, quadrature.placement))
    for whole, part in zip(placement, of_sample.placement, strict=True):
        whole[..., subjects] = part[..., : len(subjects)]
    return quadrature._replace(placement=placement)


def sampled_hessian(
    objective: Objective, point: EvaluatedPoint, preconditioner: Preconditioner, error: float
) -> Hessian | None:
    """Average the Hessians of samples, until every standard error is within the `error`.

    The result is None if that would take more than half of the study.
    """
    likelihood, (x, layout) = objective.likelihood, point.position
    most = likelihood.subjects // (2 * SIZE)
    if not is_worth_sampling(objective) or most < USUAL_SAMPLES * (_ERROR / error) ** 2:
        return None
    objective.report("measuring the curvature on samples")
    informations, subjects = [], 0
    for sample, scale, who in subsamples(likelihood, likelihood.normalised(point.by_subject)):
        placed = carried_over(point.quadrature, who, sample, point.position)
        gradients = partial(sample.gradients, layout=layout, quadrature=placed)
        at_x = sample.at(point.position, placed).gradient
        informations.append(scale * measure_information(gradients, x, at_x, preconditioner))
        subjects += sample.subjects
        if (taken := len(informations)) < _LEAST_SAMPLES:
            continue
        hessian = Hessian.of(np.mean(informations, axis=0), preconditioner)
        spread = np.inf if hessian.is_flat else _spread(informations, preconditioner)
        # The samples do not overlap, so the correction for a finite population applies.
        if (reached := spread * np.sqrt(1 / taken - SIZE / likelihood.subjects)) <= error:
            return hessian._replace(sampled=HessianSample(subjects, float(reached)))
        if not spread / np.sqrt(2 * most) < error or taken >= most:
            break
    return None


def _spread(informations: list[np.ndarray], preconditioner: np.ndarray) -> float:
    """The largest SD of the relative error that one sample gives a parameter's standard error.

    Parameter j has the variance v = e'J⁻¹e = a'Ja, for a = J⁻¹e. A change δJ alters it by −a'δJa,
    so its SD is that of the samples' a'Ja. A standard error varies half as much.
    """
    a = np.linalg.solve(np.mean(informations, axis=0), preconditioner)
    variances = (a * (np.array(informations) @ a)).sum(axis=1)
    spread = variances.std(axis=0, ddof=1) / variances.mean(axis=0)
    return float(spread.max() / 2)


def _leverage(likelihood: Likelihood, key: BySubject) -> BySubject:
    """Each subject's leverage d'(Σ dd')⁻¹d, for all that may set some apart from the rest.

    d holds the covariates of every kind, the number and the sum of squares of each marker's values,
    whether the subject had each cause of event, and the `key`.
    """
    study, subjects = likelihood.study, likelihood.subjects
    histories, hazard = study.histories, likelihood.design.hazard
    features = [np.nan_to_num(key), *likelihood.cohort.columns[:, :subjects]]
    data = likelihood.cohort.data
    squares = data.leftover + np.einsum("pai,pai->pi", data.projection, data.projection)
    features += list(squares[:, :subjects])
    features += list(np.nan_to_num(histories.time_varying).mean(axis=1))
    features += list(data.count[:, :subjects])
    for series in histories.measurements:
        features += [np.bincount(series.subject, column, subjects) for column in series.annotations]
    cause = study.event - 1 if study.cause is None else study.cause
    features += [cause == number for number in range(len(hazard.causes))]
    cuts = range(SIZE, subjects, SIZE)  # The whole matrix would take much memory.
    chunks = list(zip(*(np.split(feature, cuts) for feature in features), strict=True))
    gram = np.sum([d @ d.T for d in map(np.array, chunks)], axis=0)
    scale = np.sqrt(np.outer(*[np.diag(gram)] * 2)).clip(1e-300)
    inverse = np.linalg.pinv(gram / scale, 1e-10, hermitian=True) / scale
    return np.concatenate([np.einsum("ai,ai->i", d, inverse @ d) for d in map(np.array, chunks)])


def _chances(size: BySubject) -> BySubject:
    """Probabilities in proportion to the sizes that stand out, which add up to about `SIZE`."""
    size = size.clip(_ORDINARY * size.mean())
    chance = size * (SIZE / size.sum())
    # What is cut off the certain subjects goes to the others.
    is_certain = chance >= 1
    rest = (SIZE - is_certain.sum()) / size[~is_certain].sum()
    return np.minimum(size * rest, _CERTAIN)
