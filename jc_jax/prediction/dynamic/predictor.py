"""The linear predictor given a subject's measurements, under several sets of parameters.

It is Gaussian, and is written as c·(1, z) for a standard normal z. A lane is one subject under
one set of parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jc_jax.design import Design
from jc_jax.design.hazard.dimensions import Dimensions, for_prediction
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.predictor import Cohort, Linear, Predictor, Shared
from jc_jax.design.markers.covariance import Factored, own_blocks
from jc_jax.design.parameters import MixedParameters, UserParameters
from jc_jax.likelihood.divergence import FAR
from jc_jax.likelihood.gaussian.conditioning import Conditional, condition, standardise
from jc_jax.likelihood.gaussian.factors import (
    GivenFactors,
    condition_on_factors,
    effects_with_factors,
)
from jc_jax.likelihood.gaussian.marginal import cholesky
from jc_jax.likelihood.integrated import Integrated
from jc_jax.prediction.dynamic.integral import Lanes, MarkerLanes
from jc_jax.runtime.arrays import Array, Float
from jc_jax.runtime.kernel import Kernel, padded_to
from jc_jax.runtime.resources import Resources
from jc_jax.terms.continuous import ROWS_AHEAD
from jc_jax.terms.markers import Measuring

_BLOCK = 256
"""Subjects in a call, which is then far longer than its overhead."""
_BLOCK_NUMBERS = 2**18
"""Fewer subjects go in a block if their covariances or predictors would hold more than this."""

_OF_A_MARKER = 2**11
"""About the numbers that a marker in the integral adds to each of those."""

NUMBERS_OF_A_VALUE = 12
"""About the numbers that a lane holds for each measurement that is in the integral."""
_VALUE_NUMBERS = 2**23
"""Fewer subjects go in a block if those numbers, under all the draws, would be more than this."""
_FEWEST_DRAWS = 8
"""The subjects' own arrays, which all draws share, take about the room of this many."""


class Effects(NamedTuple):
    """The random effects γ given the measurements alone."""

    mean: Float[Array, "... markers width subjects"]
    covariance: Float[Array, "... markers width width subjects"]
    """Within each marker."""
    with_z: Float[Array, "... markers width rank subjects"]
    """Cov(γ, z)"""


class Draws:
    """Several sets of parameters, ready to meet any subjects."""

    def __init__(self, design: Design, parameters: UserParameters) -> None:
        self.design, standard = design, design.to_standard(parameters)
        theta, self.markers, self._own = standard.hazard, standard.markers, standard.term_parameters
        self.theta, self.count, self._unknown = theta, len(theta), np.isnan(parameters.limit)
        self.is_determined = ~self._unknown.any(axis=1)
        self.pinned = _pinned(design, theta, parameters.limit)
        """[draws, intervals]: −1 where the hazard is 0 for everyone, 1 where it is 1, else 0."""

        spreads = np.ptp(np.quantile(theta, [0.16, 0.84], axis=0), axis=0) / 2
        self.spread = float(spreads[spreads > 1e-9].min() if (spreads > 1e-9).any() else 0)
        """The least standard deviation of a coefficient over the sets, robust to divergence."""

        predictor = Predictor.of(design.hazard, self.markers is not None)
        self.rank = predictor.rank
        self.shared = predictor.at(theta, self.markers and self.markers.fixed_effects)
        rows = len(design.hazard.times) * (1 if design.hazard.basis is None else 2)
        each = max(design.numbers_of_a_subject, rows * (1 + self.rank) * 8)
        each += _OF_A_MARKER * sum(own.family != "normal" for own in design.model.markers)
        self.block = 1 << int(np.log2(np.clip(_BLOCK_NUMBERS / each, 1, _BLOCK)))
        """The most subjects that a call takes. It does not follow the size of their batch."""

    def block_for(self, values: int) -> int:
        """Say how many subjects a call takes, if each has so many `values` in the integral."""
        room = _VALUE_NUMBERS // (
            max(self.count, _FEWEST_DRAWS) * NUMBERS_OF_A_VALUE * max(values, 1)
        )
        return min(self.block, 1 << max(room, 1).bit_length() - 1)

    def block_of(self, cohort: Cohort) -> int:
        """Say how many of a cohort's subjects a call takes. A stretch counts as a value."""
        values = sum(len(values.seen) for _, values in cohort.integrated)
        return self.block_for(values + cohort.varying.shape[1] // ROWS_AHEAD)

    def lanes(self, cohort: Cohort, dtype: type = float) -> Lanes:
        """Any number of subjects. Lanes run over the sets of parameters, then the subjects."""
        subjects, dtype = cohort.columns.shape[1], float if cohort.values else dtype
        block = self.block_of(cohort)
        parts = [
            self._run(cohort.take(slice(first, first + block)), False, dtype)[0]
            for first in range(0, subjects, block)
        ]
        return self._joined(parts, subjects)

    def with_effects(self, cohort: Cohort) -> tuple[Lanes, Effects]:
        """One block of subjects, and how the random effects go with their z."""
        part, effects = self._run(cohort, True, float)
        return self._joined([part], cohort.columns.shape[1]), effects

    def own(self, subjects: int) -> Float[np.ndarray, "own lanes"]:
        """The term's own parameters in each lane."""
        assert self._own is not None
        return np.repeat(self._own.T[: len(self.design.term.parameters)], subjects, axis=1)

    def _joined(self, parts: list[tuple], subjects: int) -> Lanes:
        def join(*blocks: np.ndarray) -> np.ndarray:
            parts = [np.moveaxis(block, 0, -2) for block in blocks]
            whole = np.ascontiguousarray(np.concatenate(parts, axis=-1))
            return whole.reshape(*whole.shape[:-2], self.count * subjects)

        coefficients, markers = jax.tree.map(join, *parts)
        return Lanes(coefficients, self.own(subjects), markers=markers)

    def linear(self, cohort: Cohort) -> Linear:
        """η as a function of the random effects, under the first set of parameters."""
        shared = Shared(*(part[0] for part in self.shared))
        return shared.of(cohort, self.design.hazard.multipliers)

    def with_limits(self, eta: np.ndarray) -> Float[np.ndarray, "intervals subjects"]:
        """That η on a grid, with the intervals that are `pinned`."""
        return np.where(self.pinned[0, :, None] == 0, eta, FAR * self.pinned[0, :, None])

    def _run(self, cohort: Cohort, effects: bool, dtype: type) -> tuple[tuple, Effects]:
        subjects, design = cohort.columns.shape[1], self.design
        block = padded_to(subjects, max(self.block_of(cohort), subjects))
        full = cohort.take(np.minimum(np.arange(block), subjects - 1))
        dimensions = for_prediction(design, cohort, self.rank) if cohort.values else None
        result = _conditioned(
            (self.shared, self.markers, self._own),
            Resources(),
            (full, design.hazard.multipliers, dimensions),
            effects=effects,
            measuring=cohort.measuring(design),
        )
        lanes, markers, moments = jax.tree.map(lambda array: array[..., :subjects], result)
        if self.pinned.any():
            fixed = FAR * self.pinned[:, :, None, None] * np.eye(lanes.shape[2], 1)
            lanes = np.where(self.pinned[:, :, None, None] == 0, lanes, fixed)
        # This is a copy, since a view would keep the kernel's room for further draws alive.
        return (lanes.astype(dtype), markers), moments

    def unknown(self, cohort: Cohort) -> Bool[np.ndarray, "draws intervals subjects"] | None:
        """Where the hazard needs a coefficient about which the data said nothing, if anywhere."""
        if not self._unknown.any():
            return None
        hazard = self.design.hazard
        each = zip(
            hazard.causes,
            hazard.places,
            np.split(cohort.varying, len(hazard.causes), 1),
            strict=True,
        )
        return np.any(
            [
                np.tensordot(
                    self._unknown[:, place] * 1.0, _needs(self.design, own, cohort, rows), 1
                )
                for own, place, rows in each
            ],
            axis=0,
        )


def _pinned(design: Design, theta: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """A baseline that only follows another coefficient to infinity keeps its finite stand-in."""
    baseline = design.hazard.baseline
    if design.model.is_continuous or design.model.strata:  # no baseline is a whole interval's
        return np.zeros((len(theta), baseline.shape[1]))
    sign = np.nan_to_num(limit)
    alone = ~(sign * ~baseline.any(axis=1)).any(axis=1, keepdims=True)
    return (sign * (alone | np.isclose(np.abs(theta), FAR))) @ baseline


def _needs(
    design: Design, hazard: HazardDesign, cohort: Cohort, varying: np.ndarray
) -> Bool[np.ndarray, "coefficients intervals subjects"]:
    """Whether each of one cause's coefficients multiplies something other than zero."""
    scaling = design.scaling
    nonzero = np.abs(scaling.user_columns @ cohort.columns) > 1e-12
    needs = np.repeat(hazard.baseline[:, :, None], nonzero.shape[1], axis=2)
    for j, feature in enumerate(hazard.features):
        needs[j, slice(None) if feature.interval is None else feature.interval] = nonzero[
            feature.column
        ]
    for j, column in enumerate(hazard.covariate_columns, hazard.baselines.stop):
        needs[j] = nonzero[column]
    varying = varying[len(varying) - len(scaling.time_varying) :]
    for j, column in zip(*hazard.varying.nonzero(), strict=True):
        centre, spread = scaling.time_varying[column]
        rows = np.abs(centre + spread * varying[column]) > 1e-12
        needs[j] = rows if hazard.basis is None else rows.any(axis=0)
    return needs


def _condition(
    draw: tuple[Shared, MixedParameters | None, Array],
    cohort: Cohort,
    multipliers: Array,
    dimensions: Dimensions | None,
    effects: bool,
    measuring: Measuring | None,
) -> tuple[Float[Array, "rows 1+rank subjects"], MarkerLanes | None, Effects | None]:
    """With C the root of Var(u | x), Cov(γ, z) = Cov(γ, u) C'⁻¹, by forward substitution."""
    linear, model = draw[0].of(cohort, multipliers), draw[1]
    if model is None:
        return linear.offset[:, None], None, None
    count, ones = len(linear.offset), jnp.ones_like(cohort.columns[:1])
    if dimensions is not None:
        linear = dimensions.of(linear, model.fixed_effects, cohort)
    psi = draw[2][:, None] * ones
    given: Conditional | GivenFactors
    if isinstance(model.covariance, Factored):
        given = condition_on_factors(model, linear.right, psi, cohort, measuring)
    else:
        given = condition(model, cohort, linear.right, psi, measuring)
    coefficients, paths = jnp.split(
        standardise(linear, given.mean, cholesky(given.covariance)), [count]
    )
    _, settings = Integrated(cohort.values, measuring).prepare(
        psi, model.residual_variance[:, None] * ones
    )
    measured = MarkerLanes(paths, cohort.values, settings) if cohort.values else None
    if not effects:
        return coefficients, measured, None
    if isinstance(given, GivenFactors):
        mean, within, cross = effects_with_factors(model.covariance, linear.right, given)
    else:
        mean, within, cross = _whole_effects(model, given)
    factor = cholesky(given.covariance)
    with_z: list[Array] = []
    for a in range(len(factor)):
        earlier = sum(factor[a, b] * with_z[b] for b in range(a))
        with_z.append((cross[:, :, a] - earlier) / factor[a, a])
    return coefficients, measured, Effects(mean, within, jnp.stack(with_z, axis=2))


def _whole_effects(model: MixedParameters, given: Conditional) -> tuple[Array, Array, Array]:
    """As `effects_with_factors`. The covariance is Σ − ΣPΣ."""
    sigma: Array = model.covariance
    rows = sigma.reshape(len(model.residual_variance), -1, len(sigma))
    learnt = jnp.einsum("pas,sti,pbt->pabi", rows, given.markers.precision, rows)
    return (
        given.effects.reshape(*rows.shape[:2], -1),
        own_blocks(sigma, rows.shape[1])[..., None] - learnt,
        given.cross.reshape(*rows.shape[:2], *given.cross.shape[1:]),
    )


_conditioned = Kernel(_condition)
