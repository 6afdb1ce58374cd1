"""A sample of a study's subjects, with the hazard's linear predictor given their measurements."""

from collections.abc import Iterator
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.predictor import LinearRows
from jc_jax.design.hazard.regressors import cross_product, regressors
from jc_jax.design.hazard.timeline import hazard_start, observe_from
from jc_jax.design.markers.covariance import root_of
from jc_jax.design.markers.effects import Effects
from jc_jax.design.markers.evidence import Evidence
from jc_jax.design.parameters import StandardParameters, UserParameters
from jc_jax.runtime.arrays import contract, leaves, map_arrays
from jc_jax.terms.base import MarkerPath
from jc_jax.terms.event import Outcomes

_MOST_SUBJECTS = 4000
"""The mean risk of this many subjects is within about 0.003 of that of a whole study."""
_FEWEST_SUBJECTS = 250
"""A sample has this many subjects if the study does, however large their matrices are."""
_NUMBERS = 2**21
"""The subjects' matrices that are held at once have about this many numbers. A sample fills at most
16 such blocks."""
_PAIRS = 16
"""Pairs of draws of the random effects, which are weighted by what was seen of the event."""


class Sample:
    """Some subjects under a fitted model, on the standard scale of `HazardDesign`.

    It works in NumPy, so that the checks compile nothing. All that it knows of the event's
    likelihood comes from the design's term. `Evidence` explains the symbols h and Ξ.
    """

    def __init__(self, design: Design, at: StandardParameters, cohort: Cohort) -> None:
        self.design, self.at, self.cohort, self.theta = design, at, cohort, at.hazard
        self._event_parameters = design.term.values_of(at.psi[:, None])

    def path_scores(self, seen: Outcomes) -> Float[np.ndarray, "markers width subjects"]:
        """Return each subject's score for the coefficients of the mean paths: h − Ξ E(γ | x, y).

        The mean given the outcomes y comes from a few draws, weighted by the chance of y.
        """
        centre, slopes = self.predictor()
        z = antithetic(np.random.default_rng(0), slopes.shape[1], slopes.shape[2], _PAIRS)
        seen, parameters = map_arrays(lambda rows: rows * 1.0, seen), self._parameters_for(centre)
        # One draw at a time keeps the arrays in a processor's cache.
        etas = (centre + np.einsum("rki,ki->ri", slopes, draw) for draw in z)
        log_probability = self.design.term.log_probability
        log_weight = np.array([log_probability(eta, parameters, seen) for eta in etas])
        weight = np.exp(log_weight - log_weight.max(axis=0))
        mean_z = np.einsum("dki,di->ki", z, weight / weight.sum(axis=0))
        # With u = E(u | x) + Kz, the outcomes move γ by Var(γ | x) R'K'⁻¹ E(z | y).
        pull = np.linalg.solve(self._root_of_u.mT, mean_z.T[..., None])[..., 0].T
        moved = self._effects.times(contract(self._linear.combinations, pull[:, None], 0))
        explained = self._evidence.times(self._effects.mean + moved)
        return self._evidence.score - explained.reshape(self._evidence.score.shape)

    def path_information(
        self, markers: list[int], changes: Float[np.ndarray, "chosen width subjects"]
    ) -> Float[np.ndarray, "chosen chosen"]:
        """Return the measurements' information on some changes, each in one marker's mean path.

        For two changes a and b it is Σ a'Pb over the subjects, where P = Ξ − Ξ Var(γ | x) Ξ. A
        marker may be repeated.
        """
        evidence, width = self._evidence, self.design.paths.width
        pull = np.einsum("pabi,pbi->pai", evidence.blocks[markers], changes)
        gain = np.einsum("pai,paki->pki", pull, self._roots[markers])
        # The markers whose errors are correlated have their part of Ξ apart from the blocks.
        marker, term = np.divmod(evidence.joined_terms, width)
        joined = changes[:, term] * np.equal.outer(markers, marker)[..., None]
        joined_pull = np.einsum("tsi,psi->pti", evidence.joint, joined)
        gain += np.einsum("pti,tki->pki", joined_pull, self._effects.root[evidence.joined_terms])
        if (blocks := self._effects.blocks) is not None:
            changes = changes - np.einsum("pabi,pbi->pai", blocks[markers], pull)
        within = _inner(pull, changes) * np.equal.outer(markers, markers)
        return within + _inner(joined_pull, joined) - _inner(gain, gain)

    def precision_between(
        self, markers: list[int], weight: np.ndarray
    ) -> Float[np.ndarray, "chosen*width chosen*width"]:
        """Return the weighted sum of the subjects' P, for a model with common factors.

        Only its entries between two different markers are right.
        """
        gain = np.einsum("pabi,pbki->paki", self._evidence.blocks[markers], self._roots[markers])
        gain = (gain * np.sqrt(weight)).reshape(-1, gain[0, 0].size)
        return -gain @ gain.T

    def rows(self, seen: Outcomes) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield some subjects at a time: their regressors, and each row's score and information.

        The regressors r are taken at the mean of the random effects, so that η is about θ·r.
        """
        paths = (
            (self.at.mixed.fixed_effects, self._effects.mean) if self.design.models_markers else ()
        )
        for who, r in regressors(self.design.hazard, self.cohort, *paths):
            eta = (r.reshape(-1, len(self.theta)) @ self.theta).reshape(
                len(r), -1
            ).T + self._added_part[:, who]
            part = map_arrays(itemgetter((..., who)), seen)
            yield who, r, *self.design.term.working_residuals(eta, self._parameters_for(eta), part)

    def predictor(
        self,
    ) -> tuple[Float[np.ndarray, "rows subjects"], Float[np.ndarray, "rows rank subjects"]]:
        """Write η as mean + root·z for a standard normal z, and return the mean and the root."""
        linear = self._linear
        if not self.design.models_markers:
            return linear.offset, np.zeros((len(linear.offset), 0, linear.offset.shape[1]))
        root_of_u = np.ascontiguousarray(np.moveaxis(self._root_of_u, 0, -1))
        root = np.einsum("rji,jki->rki", linear.slopes, root_of_u)
        return linear.given(self._effects.mean) + self._added_part, root

    @cached_property
    def _effects(self) -> Effects:
        return self.cohort.random_effects(self.at, self.design.measurement.errors)

    @cached_property
    def _evidence(self) -> Evidence:
        return self.cohort.evidence(
            self.at.mixed, self.at.psi[:, None], self.design.measurement.errors
        )

    @property
    def _roots(self) -> Float[np.ndarray, "markers width any subjects"]:
        root = self._effects.root
        return root.reshape(*self.design.paths.random.shape, *root.shape[1:])

    @cached_property
    def _added_part(self) -> Float[np.ndarray, "#rows subjects"]:
        """What the event's term adds to the linear predictor, at the mean of the random effects."""
        term, zero = self.design.term, np.zeros((1, self.cohort.columns.shape[1]))
        if not term.effects:
            return zero
        paths = self.cohort.mean_paths(self.at.mixed.fixed_effects)
        paths = paths + self._effects.mean.reshape(paths.shape)
        blocks = [
            paths[block.marker, : block.size]
            if isinstance(block, MarkerPath)
            else zero.repeat(block.size, 0)
            for block in term.effects
        ]
        rows = [zero.repeat(self.cohort.varying.shape[1], axis=0), *blocks]
        return np.asarray(term.eta(rows, self._parameters_for(zero), self.cohort.path_bases))

    def _parameters_for(self, eta: np.ndarray) -> Float[np.ndarray, "parameters subjects"]:
        return self._event_parameters.repeat(eta.shape[1], axis=1)

    @cached_property
    def _root_of_u(self) -> Float[np.ndarray, "subjects rank rank"]:
        """K, a root of Var(u | x), which a small ridge keeps invertible."""
        covariance = self._effects.of(self._linear.combinations)[1].T
        ridge = 1e-12 * (1 + np.trace(covariance, axis1=1, axis2=2))[:, None, None]
        return root_of(covariance) + np.sqrt(np.abs(ridge)) * np.eye(covariance.shape[1])

    @cached_property
    def _linear(self) -> LinearRows:
        predictor, markers = self.design.predictor, self.at.markers
        shared = predictor.at(self.theta, markers and markers.fixed_effects)
        return shared.of(self.cohort, predictor.multipliers)


def antithetic(
    rng: np.random.Generator, rank: int, subjects: int, pairs: int
) -> Float[np.ndarray, "2*pairs rank subjects"]:
    """Draw standard normal vectors for each subject, followed by their negatives."""
    half = np.ascontiguousarray(rng.standard_normal((subjects, rank, pairs)).T)
    return np.concatenate([half, -half])


def _inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each of the `first` arrays with each of the `second`."""
    return np.tensordot(first, second, ((1, 2), (1, 2)))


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
