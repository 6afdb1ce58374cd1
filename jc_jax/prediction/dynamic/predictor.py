"""The hazard's linear predictor given a subject's measurements, under several sets of parameters.

Given the normal measurements the predictor is normal, so it is c·(1, z) for a standard normal z.
This module finds c for each subject under each set, and `dynamic.integral` then integrates over z.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.dimensions import Dimensions, for_prediction
from jc_jax.design.hazard.predictor import LinearRows, SharedPredictor
from jc_jax.design.parameters import MixedParameters, UserParameters
from jc_jax.likelihood.divergence import FAR
from jc_jax.likelihood.gaussian.conditioning import MarkerEffects, condition
from jc_jax.likelihood.rows import StandardRows
from jc_jax.prediction.dynamic.integral import EffectRows, Integrals
from jc_jax.runtime.arrays import Array, Float
from jc_jax.runtime.kernel import Kernel, padded_to
from jc_jax.runtime.resources import Resources
from jc_jax.terms import Terms
from jc_jax.terms.continuous import ROWS_AHEAD

_BLOCK = 256
"""Subjects in a call, which is then far longer than its overhead."""
_BLOCK_NUMBERS = 2**18
"""Fewer subjects go in a block if their covariances or predictors would hold more than this."""

_OF_A_MARKER = 2**11
"""About the numbers that a marker in the integral adds to each of those."""

NUMBERS_OF_A_VALUE = 12
"""About the numbers that an integral holds for each measurement that is in the integral."""
_VALUE_NUMBERS = 2**23
"""Fewer subjects go in a block if those numbers, under all the draws, would be more than this."""
_FEWEST_DRAWS = 8
"""The subjects' own arrays, which all draws share, take about the room of this many."""


class Draws:
    """Several sets of parameters, ready to meet any subjects."""

    def __init__(self, design: Design, parameters: UserParameters) -> None:
        self.design, standard = design, design.to_standard(parameters)
        theta, self.markers, self._psi = standard.hazard, standard.markers, standard.psi
        self.theta, self.count, self._unknown = theta, len(theta), np.isnan(parameters.limit)
        self.is_determined = ~self._unknown.any(axis=1)
        self.pinned = _pinned(design, theta, parameters.limit)
        """[draws, intervals]: −1 where the hazard is 0 for everyone, 1 where it is 1, else 0."""

        spreads = np.ptp(np.quantile(theta, [0.16, 0.84], axis=0), axis=0) / 2
        self.spread = float(spreads[spreads > 1e-9].min() if (spreads > 1e-9).any() else 0)
        """The least standard deviation of a coefficient over the sets, robust to divergence."""

        predictor = design.predictor
        self.rank = predictor.rank
        self.shared = predictor.at(theta, self.markers and self.markers.fixed_effects)
        rows = len(design.hazard.times) * (2 if design.model.is_continuous else 1)
        each = max(design.numbers_of_a_subject, rows * (1 + self.rank) * 8)
        each += _OF_A_MARKER * sum(not own.distribution.is_normal for own in design.model.markers)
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
        values = sum(len(values.seen) for values in cohort.measurement_data)
        return self.block_for(values + cohort.varying.shape[1] // ROWS_AHEAD)

    def integrals(self, cohort: Cohort, dtype: type = float) -> Integrals:
        """Return an integral for each subject under the first set of parameters, then the second,
        and so on."""
        subjects, block = cohort.columns.shape[1], self.block_of(cohort)
        dtype = float if cohort.terms(self.design).effects else dtype
        parts = [
            self._run(cohort.take(slice(first, first + block)), False, dtype)[0]
            for first in range(0, subjects, block)
        ]
        return self._joined(parts, subjects)

    def with_effects(self, cohort: Cohort) -> tuple[Integrals, MarkerEffects]:
        """Return the integrals of one block of subjects, and the moments of their random effects.

        The `cross` of those is Cov(γ, z).
        """
        part, effects = self._run(cohort, True, float)
        return self._joined([part], cohort.columns.shape[1]), effects

    def event_parameters(self, subjects: int) -> Float[np.ndarray, "parameters integrals"]:
        """Return the parameters of the event's term, with each set repeated for some subjects."""
        return np.repeat(self.design.term.values_of(self._psi.T), subjects, axis=1)

    def _joined(self, parts: list[tuple], subjects: int) -> Integrals:
        def join(*blocks: np.ndarray) -> np.ndarray:
            parts = [np.moveaxis(block, 0, -2) for block in blocks]
            whole = np.ascontiguousarray(np.concatenate(parts, axis=-1))
            return whole.reshape(*whole.shape[:-2], self.count * subjects)

        coefficients, effects = jax.tree.map(join, *parts)
        return Integrals(coefficients, self.event_parameters(subjects), effects=effects)

    def linear(self, cohort: Cohort) -> LinearRows:
        """Return η as a function of the random effects, under the first set of parameters."""
        self.design.require_linear_hazard("Drawing a study from a fit", "Use jc.simulate.")
        shared = SharedPredictor(*(part[0] for part in self.shared))
        return shared.of(cohort, self.design.hazard.multipliers)

    def with_limits(self, eta: np.ndarray) -> Float[np.ndarray, "intervals subjects"]:
        """That η on a grid, with the intervals that are `pinned`."""
        return np.where(self.pinned[0, :, None] == 0, eta, FAR * self.pinned[0, :, None])

    def _run(self, cohort: Cohort, with_effects: bool, dtype: type) -> tuple[tuple, MarkerEffects]:
        """Condition one block of subjects. Copies of the last subject fill it up."""
        subjects, design, terms = cohort.columns.shape[1], self.design, cohort.terms(self.design)
        block = padded_to(subjects, max(self.block_of(cohort), subjects))
        filled = cohort.take(np.minimum(np.arange(block), subjects - 1))
        dimensions = for_prediction(design, terms.effects) if terms.effects else None
        result = _conditioned(
            (self.shared, self.markers, self._psi),
            Resources(),
            (filled, design.hazard.multipliers, dimensions),
            with_effects=with_effects,
            terms=terms,
        )
        coefficients, effects, moments = jax.tree.map(lambda array: array[..., :subjects], result)
        if self.pinned.any():
            pinned = self.pinned[:, :, None, None]
            constant = FAR * pinned * np.eye(coefficients.shape[2], 1)
            coefficients = np.where(pinned == 0, coefficients, constant)
        # This is a copy, since a view would keep the kernel's room for further draws alive.
        return (coefficients.astype(dtype), effects), moments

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
    design: Design, hazard: CauseDesign, cohort: Cohort, varying: np.ndarray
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
        needs[j] = rows.any(axis=0) if design.model.is_continuous else rows
    return needs


def _condition(
    draw: tuple[SharedPredictor, MixedParameters | None, Array],
    cohort: Cohort,
    multipliers: Array,
    dimensions: Dimensions | None,
    with_effects: bool,
    terms: Terms,
) -> tuple[Float[Array, "rows 1+rank subjects"], EffectRows | None, MarkerEffects | None]:
    """Condition some subjects on their normal measurements, under one set of parameters.

    The result has the coefficients on (1, z) of the hazard's rows, then those of any other rows
    that terms read, and then the moments of the random effects if they are asked for.
    """
    shared, model, psi = draw
    linear = shared.of(cohort, multipliers)
    if model is None:
        return linear.offset[:, None], None, None
    hazard_rows, ones = len(linear.offset), jnp.ones_like(cohort.columns[:1])
    if dimensions is not None:
        linear = dimensions.rows(linear, cohort.mean_paths(model.fixed_effects), terms.effects)
    psi, variance = psi[:, None] * ones, model.residual_variance[:, None] * ones
    given = condition(model, cohort, linear.combinations, psi, terms.errors)
    standard = StandardRows.of(linear, given, terms)
    hazard, others = jnp.split(standard.coefficients(), [hazard_rows])
    values = cohort.measurement_data
    each_term = zip(terms.measurements, values, strict=True)
    settings = [term.prepare(data, psi, variance)[1] for term, data in each_term]
    rows = EffectRows(others, cohort.path_bases, values, settings) if terms.effects else None
    if not with_effects:
        return hazard, rows, None
    # As u = μ + Cz, Cov(γ, z) = Cov(γ, u) C'⁻¹, which forward substitution gives.
    effects, root = given.effects(), standard.root
    with_z: list[Array] = []
    for a in range(len(root)):
        earlier = sum(root[a, b] * with_z[b] for b in range(a))
        with_z.append((effects.cross[:, :, a] - earlier) / root[a, a])
    return hazard, rows, effects._replace(cross=jnp.stack(with_z, axis=2))


_conditioned = Kernel(_condition)
