"""A sample of a study's subjects, with the hazard's linear predictor given their measurements."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.hazard.predictor import Cohort, Linear, Predictor
from jc_jax.design.hazard.regressors import cross_product, regressors
from jc_jax.design.hazard.timeline import hazard_start, observe_from
from jc_jax.design.markers.covariance import root_of
from jc_jax.design.markers.effects import effects_given
from jc_jax.design.markers.summaries import shifted
from jc_jax.design.parameters import StandardParameters, UserParameters
from jc_jax.links import competing
from jc_jax.runtime.arrays import contract, leaves, map_arrays
from jc_jax.terms.base import Outcomes
from jc_jax.terms.continuous import ContinuousHazard

_MOST_SUBJECTS = 4000
"""Their mean risk is within about 0.003 of that of a whole study."""
_FEWEST_SUBJECTS = 250
_NUMBERS = 2**21
"""In the subjects' matrices that are held at once. A sample fills at most 16 such blocks."""
_PAIRS = 16
"""Pairs of draws of the random effects, which are weighted by what was seen of the event."""
_MOST_EXPECTED = 10.0
"""Events in one row. More only shows that the markers alone misjudge a survivor's path."""
_UNROUNDED = np.array([1e-9, 1 - 1e-9])
"""Between these hazards, h(1 − h) keeps enough digits to be divided by."""


class Sample:
    """Some subjects under a fitted model, on the standard scale of `HazardDesign`."""

    def __init__(self, design: Design, at: StandardParameters, cohort: Cohort) -> None:
        self.design, self.at, self.cohort = design, at, cohort
        self.theta, self._markers = at.hazard, at.markers
        if self._markers is not None:
            self._data = shifted(
                cohort.data, cohort.shifts, cohort.measuring(design), at.term_parameters
            )
            self._effects = effects_given(self._markers, self._data, cohort.columns)

    def path_scores(self, seen: Outcomes) -> Float[np.ndarray, "markers width subjects"]:
        """The score for the mean paths, B'(x − E x*)/σ² given the outcomes too."""
        assert self._markers is not None
        mean, (centre, slopes), data = self._effects.mean, self.predictor(), self._data
        half = np.random.default_rng(0).standard_normal((len(slopes), slopes.shape[2], _PAIRS))
        z = np.concatenate([half, -half], axis=-1)
        log_weight = self._log_probability(np.moveaxis(centre[..., None] + slopes @ z, 0, 1), seen)
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        shift = z @ (weight / weight.sum(axis=1, keepdims=True))[..., None]
        # With u = E(u | x) + Cz, the outcomes move γ by Var(γ | x) R'C'⁻¹ E(z | y).
        pull = np.linalg.solve(self._root_of_u.mT, shift)[..., 0].T
        moved = self._effects.times(contract(self._linear.right, pull[:, None], 0))
        path = (self._markers.fixed_effects @ self.cohort.columns + mean + moved).reshape(
            data.projection.shape
        )
        residual = data.projection - np.einsum("pabi,pbi->pai", data.root, path)
        return np.einsum(
            "pabi,pai->pbi", data.root, residual / self._markers.residual_variance[:, None, None]
        )

    def path_information(
        self, markers: list[int], changes: Float[np.ndarray, "chosen width subjects"]
    ) -> Float[np.ndarray, "chosen chosen"]:
        """The measurements' information on some changes, each in the mean path of one marker.

        A subject's precision is P = W − W Var(γ | x) W, for W = B'B/σ². A marker may be repeated.
        """
        pull = np.einsum("pabi,pbi->pai", self._information[markers], changes)
        if (blocks := self._effects.blocks) is not None:
            changes = changes - np.einsum("pabi,pbi->pai", blocks[markers], pull)
        within = pull.reshape(len(pull), -1) @ changes.reshape(len(pull), -1).T
        gain = np.einsum("pai,paki->pki", pull, self._roots[markers]).reshape(len(pull), -1)
        return within * np.equal.outer(markers, markers) - gain @ gain.T

    def precision_between(
        self, markers: list[int], weight: np.ndarray
    ) -> Float[np.ndarray, "chosen*width chosen*width"]:
        """The weighted sum of the subjects' P. Only its entries between two markers are right."""
        gain = np.einsum("pabi,pbki->paki", self._information[markers], self._roots[markers])
        gain = (gain * np.sqrt(weight)).reshape(-1, gain[0, 0].size)
        return -gain @ gain.T

    @property
    def _roots(self) -> Float[np.ndarray, "markers width any subjects"]:
        root = self._effects.root
        return root.reshape(*self.design.paths.random.shape, *root.shape[1:])

    @cached_property
    def _information(self) -> Float[np.ndarray, "markers width width subjects"]:
        """B'B/σ²"""
        assert self._markers is not None
        root = self._data.root / np.sqrt(self._markers.residual_variance)[:, None, None, None]
        return np.einsum("pcai,pcbi->pabi", root, root)

    def _log_probability(
        self, eta: Float[np.ndarray, "rows subjects draws"], seen: Outcomes
    ) -> Float[np.ndarray, "subjects draws"]:
        hazard, seen = self.design.hazard, map_arrays(lambda rows: rows[..., None] * 1.0, seen)
        if hazard.basis is not None:
            return ContinuousHazard().log_probability(eta, eta[:0], seen)
        causes, shape = len(hazard.causes), (len(hazard.causes), -1, *eta.shape[1:])
        total, log_share = competing.pooled(eta.reshape(len(eta), -1), causes)
        chance = hazard.link.hazard(total.reshape(shape[1:])).clip(*_UNROUNDED)
        failed, exposure = (rows.reshape(*shape[:3], 1) for rows in (seen.failed, seen.exposure))
        event = (failed * (np.log(chance) + log_share.reshape(shape))).sum(axis=0)
        return (event + (exposure[0] - failed.sum(axis=0)) * np.log1p(-chance)).sum(axis=0)

    def rows(self, seen: Outcomes) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """For some subjects, their mean regressors r, and the score and information of η = θ·r.

        On a grid they are w(y − h)h′ / [h(1 − h)] and wh′² / [h(1 − h)], for the exposure w and
        the hazard h. In continuous time they are y − w·exp η and w·exp η, with an event spread
        evenly over its window.
        """
        hazard, step = self.design.hazard, 1e-4
        random = () if self._markers is None else (self._markers.fixed_effects, self._effects.mean)
        events = seen.failed
        if seen.window is not None:
            events = events + seen.window / seen.window.sum(axis=0).clip(1e-300)
        counted = seen.counted
        for who, r in regressors(hazard, self.cohort, *random):
            eta, w, y = (r @ self.theta).T, counted[:, who], events[:, who]
            if hazard.basis is not None:
                expected = np.minimum(w * np.exp(eta.clip(max=50)), _MOST_EXPECTED)
                yield who, r, y - expected, expected
                continue
            eta = eta.clip(*hazard.link.quantile(_UNROUNDED))
            below, above = hazard.link.hazard(eta - step), hazard.link.hazard(eta + step)
            h, slope = (above + below) / 2, (above - below) / (2 * step)
            yield who, r, w * (y - h) * slope / (h * (1 - h)), w * slope**2 / (h * (1 - h))

    def predictor(self) -> tuple[np.ndarray, np.ndarray]:
        """η = mean + root z, as [subjects, rows] and [subjects, rows, rank]."""
        linear = self._linear
        if self._markers is None:
            return linear.offset.T, np.zeros((*linear.offset.T.shape, 0))
        return linear.given(self._effects.mean).T, np.moveaxis(linear.left, -1, 0) @ self._root_of_u

    @cached_property
    def _root_of_u(self) -> Float[np.ndarray, "subjects rank rank"]:
        covariance = self._effects.of(self._linear.right)[1].T
        ridge = 1e-12 * (1 + np.trace(covariance, axis1=1, axis2=2))[:, None, None]
        return root_of(covariance) + np.sqrt(np.abs(ridge)) * np.eye(covariance.shape[1])

    @cached_property
    def _linear(self) -> Linear:
        markers = self._markers
        predictor = Predictor.of(self.design.hazard, markers is not None)
        shared = predictor.at(self.theta, markers and markers.fixed_effects)
        return shared.of(self.cohort, predictor.multipliers)


class Scored(NamedTuple):
    """A sample with its outcomes, and each subject's score for the mean paths."""

    study: Study
    sample: Sample
    seen: Outcomes
    weight: Float[np.ndarray, " subjects"]
    """The sampling weights, scaled to a mean of one."""
    score: Float[np.ndarray, "markers width subjects"]

    @classmethod
    def of(cls, design: Design, at: StandardParameters, study: Study) -> "Scored":
        """Score every subject of `study`, which must be small enough for one block."""
        cohort, seen = observe_from(
            design, study, hazard_start(design, study.histories), rough=True
        )
        sample = Sample(design, at, cohort)
        weight = study.weights / study.weights.mean()
        return cls(study, sample, seen, weight, sample.path_scores(seen))


def is_finite(parameters: UserParameters) -> bool:
    """Whether a `Sample` can be made. A coefficient that diverged has a finite stand-in."""
    return all(np.isfinite(part).all() for part in leaves((parameters.hazard, *parameters[2:])))


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` positions among `count`, evenly spaced."""
    return np.arange(min(count, most)) * count // min(count, most)


def sample(design: Design, study: Study) -> np.ndarray:
    """The positions of some subjects who are ever at risk.

    A study is in order of event time, so evenly spaced subjects are a stratified sample.
    """
    entered = np.flatnonzero(study.at_risk.any(axis=0))
    size = int(np.clip(16 * _block(design), _FEWEST_SUBJECTS, _MOST_SUBJECTS))
    return entered[evenly(len(entered), size)]


def sample_in_one_block(design: Design, study: Study) -> np.ndarray:
    """As many of the `sample` as can be held at once."""
    who = sample(design, study)
    return who[evenly(len(who), max(_block(design), _FEWEST_SUBJECTS))]


def blocks(design: Design, who: np.ndarray) -> list[np.ndarray]:
    """Cut some positions into parts whose matrices fit in memory."""
    return np.split(who, range(_block(design), len(who), _block(design)))


def _block(design: Design) -> int:
    if design.model.factors:
        return max(1, _NUMBERS // design.numbers_of_a_subject)
    terms = design.paths.terms
    return max(1, _NUMBERS // (terms * (terms + len(design.hazard.times))))


def _rows(design: Design, parameters: UserParameters, study: Study) -> Iterator[tuple]:
    cohort, seen = observe_from(design, study, study.entry, rough=True)
    return Sample(design, design.to_standard(parameters), cohort).rows(seen)


def covariance(design: Design, parameters: UserParameters, study: Study) -> np.ndarray:
    """The covariance of the standard coefficients θ, taking the estimated paths as known."""
    who, total = sample(design, study), np.zeros((len(parameters.hazard),) * 2)
    for part in blocks(design, who):
        for _, r, _, information in _rows(design, parameters, study.take(part)):
            total += cross_product(r, information)
    return np.linalg.pinv(total * study.at_risk.any(axis=0).sum() / len(who), hermitian=True)


def scores(
    design: Design, parameters: UserParameters, study: Study, who: np.ndarray
) -> Float[np.ndarray, "coefficients subjects"]:
    """Each subject's score for θ in the same model."""
    parts = (_rows(design, parameters, study.take(part)) for part in blocks(design, who))
    return np.vstack([(score.T[:, None] @ r)[:, 0] for rows in parts for _, r, score, _ in rows]).T
