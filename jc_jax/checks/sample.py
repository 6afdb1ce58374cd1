"""A sample of a study's subjects, with the hazard's linear predictor given their measurements."""

from collections.abc import Iterator
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.checks.nodes import CheckNodes
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.added import AddedParts
from jc_jax.design.hazard.predictor import LinearRows
from jc_jax.design.hazard.regressors import cross_product, regressors
from jc_jax.design.hazard.timeline import hazard_start, observe_from
from jc_jax.design.markers.covariance import root_of
from jc_jax.design.markers.effects import Effects
from jc_jax.design.markers.evidence import Evidence
from jc_jax.design.parameters import StandardParameters, UserParameters
from jc_jax.runtime.arrays import contract, leaves, map_arrays
from jc_jax.terms.base import MarkerPath, Rows
from jc_jax.terms.event import Outcomes

_MOST_SUBJECTS = 4000
"""The mean risk of this many subjects is within about 0.003 of that of a whole study."""
_FEWEST_SUBJECTS = 250
"""A sample has this many subjects if the study does, however large their matrices are."""
_NUMBERS = 2**21
"""The subjects' matrices that are held at once have about this many numbers. A sample fills at most
16 such blocks."""
_NULL = 1e-10
"""A combination of the random effects whose weights are this much smaller than others is zero."""
ROWS_OF_A_STRETCH = 2
"""These integrate a score over time to about a thousandth of its standard error."""


class Sample:
    """Some subjects under a fitted model, on the standard scale of `HazardDesign`.

    It works in NumPy, so that the checks compile nothing. All that it knows of the event's
    likelihood comes from the design's term. `Evidence` explains the symbols h and Ξ.
    """

    def __init__(self, design: Design, at: StandardParameters, cohort: Cohort) -> None:
        self.design, self.at, self.cohort, self.theta = design, at, cohort, at.hazard
        self._added = AddedParts.of(design, at, cohort)

    def given_outcomes(
        self, seen: Outcomes
    ) -> tuple[CheckNodes, list[Rows], Float[np.ndarray, "nodes subjects"]]:
        """Return some nodes of z, η at each, and the chance of each given the outcomes too."""
        _, information = self.residuals(self.eta(np.zeros((self.rank, 1))), seen)
        nodes = CheckNodes.of(self.eta, self.rank, information, self.design.hazard.is_linear)
        # One node at a time keeps the arrays in a processor's cache.
        etas, log_probability = [self.eta(z) for z in nodes.z], self.design.term.log_probability
        parameters = self._parameters_for(information)
        log_chance = np.array([log_probability(eta, parameters, seen) for eta in etas])
        log_chance += nodes.log_weight[:, None]
        chance = np.exp(log_chance - log_chance.max(axis=0))
        return nodes, etas, chance / chance.sum(axis=0)

    def path_scores(self, seen: Outcomes) -> Float[np.ndarray, "markers width subjects"]:
        """Return each subject's score for the coefficients of the mean paths: h − Ξ E(γ | x, y).

        y are the outcomes.
        """
        nodes, _, chance = self.given_outcomes(map_arrays(lambda rows: rows * 1.0, seen))
        mean_z = np.einsum("dki,di->ki", nodes.z, chance)
        moved = contract(self.effects_by_z, mean_z[None], 1)
        explained = self._evidence.times(self.effects.mean + moved)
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
        gain += np.einsum("pti,tki->pki", joined_pull, self.effects.root[evidence.joined_terms])
        if (blocks := self.effects.blocks) is not None:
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
            (self.at.mixed.fixed_effects, self.effects.mean) if self.design.models_markers else ()
        )
        at_mean = self.eta(np.zeros((self.rank, 1)))
        for who, r in regressors(self.design.hazard, self.cohort, *paths):
            yield who, r, *self.residuals(at_mean[:, who], map_arrays(itemgetter((..., who)), seen))

    @property
    def rank(self) -> int:
        """The number of entries of z: the combinations of the random effects on which η depends."""
        return len(self._combinations) if self.design.models_markers else 0

    def eta(self, z: Float[np.ndarray, "rank #subjects"]) -> Rows:
        """Return η at one value of z, which is standard normal given the measurements."""
        centre, slopes = self.linear_predictor
        linear = centre + np.einsum("rki,ki->ri", slopes, z)
        if not self.design.term.blocks:
            return linear
        return self._added.added_to(
            linear, self.effects.mean + contract(self.effects_by_z, z[None], 1)
        )

    def residuals(self, eta: Rows, seen: Outcomes) -> tuple[Rows, Rows]:
        """Return the score and the information of each row, given η."""
        return self.design.term.working_residuals(eta, self._parameters_for(eta), seen)

    @cached_property
    def linear_predictor(self) -> tuple[Rows, Float[np.ndarray, "rows rank subjects"]]:
        """The linear predictor as centre + slopes·z."""
        linear = self._linear
        if not self.design.models_markers:
            return linear.offset, np.zeros((len(linear.offset), 0, linear.offset.shape[1]))
        u_by_z = np.einsum("jti,tki->jki", linear.combinations, self.effects_by_z)
        return linear.given(self.effects.mean), np.einsum("rji,jki->rki", linear.slopes, u_by_z)

    @cached_property
    def effects(self) -> Effects:
        """The distribution of the random effects γ, given the measurements x."""
        return self.cohort.random_effects(self.at, self.design.measurement.errors)

    @cached_property
    def within(self) -> Float[np.ndarray, "markers width width subjects"]:
        """Var(γ | x), within each marker."""
        return self.effects.within(self.design.paths.width)

    @cached_property
    def effects_by_z(self) -> Float[np.ndarray, "terms rank subjects"]:
        """How E(γ | x, z) moves with z. For u = Rγ = E(u | x) + Kz, that is Var(γ | x) R'K'⁻¹."""
        combinations = np.broadcast_to(
            self._combinations.T, (*self.effects.mean.T.shape, self.rank)
        )
        pulls = np.linalg.solve(self._root_of_u, combinations.mT)
        return np.stack([self.effects.times(pull) for pull in np.moveaxis(pulls, 0, -1)], axis=1)

    @cached_property
    def _combinations(self) -> Float[np.ndarray, "rank terms #subjects"]:
        """R. If the event's term reads some paths, it has their random effects first.

        The linear predictor's combinations follow, without their weights on those effects.
        """
        combinations, random = self._linear.combinations, self.design.paths.random
        markers = [b.marker for b in self.design.term.blocks if isinstance(b, MarkerPath)]
        if not markers:
            return combinations
        is_read = (random & np.isin(range(len(random)), markers)[:, None]).ravel()
        others = combinations * ~is_read[:, None]
        others = others[np.abs(others).max(axis=(1, 2)) > _NULL * np.abs(combinations).max()]
        selected = np.eye(len(is_read))[is_read, :, None].repeat(others.shape[-1], axis=-1)
        return np.concatenate([selected, others])

    @cached_property
    def _evidence(self) -> Evidence:
        return self.cohort.evidence(
            self.at.mixed, self.at.psi[:, None], self.design.measurement.errors
        )

    @property
    def _roots(self) -> Float[np.ndarray, "markers width any subjects"]:
        root = self.effects.root
        return root.reshape(*self.design.paths.random.shape, *root.shape[1:])

    def _parameters_for(self, eta: np.ndarray) -> Float[np.ndarray, "parameters subjects"]:
        return self._added.parameters.repeat(eta.shape[1], axis=1)

    @cached_property
    def _root_of_u(self) -> Float[np.ndarray, "subjects rank rank"]:
        """K, a root of Var(u | x), which a small ridge keeps invertible."""
        covariance = self.effects.of(self._combinations)[1].T
        ridge = 1e-12 * (1 + np.trace(covariance, axis1=1, axis2=2))[:, None, None]
        return root_of(covariance) + np.sqrt(np.abs(ridge)) * np.eye(covariance.shape[1])

    @cached_property
    def _linear(self) -> LinearRows:
        predictor, markers = self.design.predictor, self.at.markers
        shared = predictor.at(self.theta, markers and markers.fixed_effects)
        return shared.of(self.cohort, predictor.multipliers)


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
        begin = hazard_start(design, study.histories)
        cohort, seen = observe_from(design, study, begin, ROWS_OF_A_STRETCH, rough=True)
        sample = Sample(design, at, cohort)
        weight = study.weights / study.weights.mean()
        return cls(study, sample, seen, weight, sample.path_scores(seen))


def is_finite(parameters: UserParameters) -> bool:
    """Whether a `Sample` can be made. A coefficient that diverged has a finite stand-in."""
    return all(np.isfinite(part).all() for part in leaves((parameters.hazard, *parameters[2:])))


def has_diverged(design: Design, parameters: UserParameters) -> bool:
    """Whether an association or a covariate's coefficient is infinite, or is not determined."""
    return bool(np.delete(parameters.limit, design.hazard.baselines).any())


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` positions among `count`, evenly spaced."""
    return np.arange(min(count, most)) * count // min(count, most)


def sample(design: Design, study: Study) -> np.ndarray:
    """The positions of some subjects who are ever at risk.

    A study is in order of event time, so evenly spaced subjects are a stratified sample.
    """
    entered = np.flatnonzero(study.at_risk.any(axis=0))
    size = int(np.clip(16 * block_size(design), _FEWEST_SUBJECTS, _MOST_SUBJECTS))
    return entered[evenly(len(entered), size)]


def sample_in_one_block(design: Design, study: Study) -> np.ndarray:
    """As many of the `sample` as can be held at once."""
    who = sample(design, study)
    return who[evenly(len(who), max(block_size(design), _FEWEST_SUBJECTS))]


def blocks(design: Design, who: np.ndarray) -> list[np.ndarray]:
    """Cut some positions into parts whose matrices fit in memory."""
    return np.split(who, range(block_size(design), len(who), block_size(design)))


def block_size(design: Design) -> int:
    """The number of subjects whose matrices can be held at once."""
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
