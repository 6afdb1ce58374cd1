"""The hazard's linear predictor given a subject's measurements, under several sets of parameters.

Given the normal measurements the predictor is normal, so it is c·(1, z) for a standard normal z.
This module finds c for each subject under each set, and `dynamic.integral` then integrates over z.

It does so in two steps. The predictor is a sum of a few functions, such as the splines of time, so
`Draws.conditioned` first finds c for each function. `Draws.at_rows` then adds those up in each row.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.dimensions import Dimensions, for_prediction
from jc_jax.design.hazard.predictor import SharedPredictor
from jc_jax.design.parameters import MixedParameters, StandardParameters, UserParameters
from jc_jax.likelihood.divergence import FAR
from jc_jax.likelihood.gaussian.conditioning import MarkerEffects, condition
from jc_jax.likelihood.rows import StandardRows
from jc_jax.prediction.dynamic.integral import EffectRows, Integrals
from jc_jax.runtime.arrays import Array, Float, map_arrays
from jc_jax.runtime.kernel import Kernel, padded_to
from jc_jax.runtime.resources import Resources
from jc_jax.terms import Terms
from jc_jax.terms.continuous import ROWS_AHEAD
from jc_jax.terms.markers import VisitSettings

_BLOCK = 256
"""The most subjects in one call of the kernel, which then takes far longer than its overhead."""
_BLOCK_NUMBERS = 2**18
"""Fewer subjects go in a block if their covariances or predictors would hold more numbers."""
_NUMBERS_OF_A_MARKER = 2**11
"""About how many numbers a marker that is not normal adds to each subject's."""
NUMBERS_OF_A_VALUE = 12
"""About how many numbers an integral holds for each measurement that has no closed form."""
_VALUE_NUMBERS = 2**23
"""Fewer subjects go in a block if those numbers, under all the draws, would be more than this."""
_FEW_SETS = 64
"""Under up to this many sets of parameters, the rows of continuous time leave room for half a
block of subjects."""
_FEWEST_DRAWS = 8
"""The subjects' data, which all draws share, take about as much room as this many draws do."""

RowBasis = Float[np.ndarray, "rows functions subjects"]
"""The value in each of the hazard's rows of each function that `Draws.conditioned` has."""


def row_basis(
    design: Design, cohort: Cohort, log_weight: Float[np.ndarray, "rows subjects"] | None = None
) -> RowBasis | None:
    """Lay out the functions: those of time, each cause's time-varying covariates, and an offset.

    The offset is the `log_weight` of a row. A row of no weight gets a hazard of zero. The result is
    None on a grid whose rows are simply the functions of time.
    """
    count, rows, subjects = cohort.varying.shape
    of_time, causes = cohort.basis, len(design.hazard.causes)
    if of_time is None:
        if not count and log_weight is None:
            return None
        of_time = np.broadcast_to(np.eye(rows)[:, :, None], (rows, rows, subjects))
    in_cause = np.eye(causes).repeat(rows // causes, axis=0)[:, :, None, None]
    varying = (in_cause * cohort.varying.swapaxes(0, 1)[:, None]).reshape(rows, -1, subjects)
    basis = np.concatenate([of_time, varying, np.zeros((rows, 1, subjects))], axis=1)
    if log_weight is not None:
        is_weightless = np.isneginf(log_weight)
        basis.swapaxes(1, 2)[is_weightless] = 0
        basis[:, -1] = np.where(is_weightless, -FAR, log_weight)
    return basis


class Draws:
    """Several sets of parameters on the standard scale. The estimate is treated as a single draw.

    Attributes
    ----------
    count : int
        The number of sets.
    theta, markers, shared
        Each set's coefficients of the hazard, its mixed model if any, and its `SharedPredictor`.
    undetermined : array [draws, coefficients]
        Whether the data said nothing about a coefficient, as when a resample lacks a rare level.
    pinned : array [draws, intervals]
        −1 where the hazard is 0 for everyone, 1 where it is 1 for everyone, and otherwise 0.
    rank : int
        The number of combinations of the random effects that the hazard sees.
    """

    def __init__(self, design: Design, standard: StandardParameters, limit: np.ndarray) -> None:
        self.design, self.standard = design, standard
        self.theta, self.markers, self._psi = standard.hazard, standard.markers, standard.psi
        self.count, self.rank = len(self.theta), design.predictor.rank
        self.undetermined = np.isnan(limit)
        self.pinned = _pinned(design, self.theta, limit)
        self.shared = design.predictor.at(self.theta, self.markers and self.markers.fixed_effects)

    @classmethod
    def of(cls, design: Design, parameters: UserParameters) -> "Draws":
        """Take several sets of parameters from the user's scale."""
        return cls(design, design.to_standard(parameters), parameters.limit)

    def least_spread(self) -> float:
        """Return the least standard deviation over the draws of any coefficient that varies.

        It is taken from percentiles, so that a few draws that diverged do not move it.
        """
        spreads = np.ptp(np.quantile(self.theta, [0.16, 0.84], axis=0), axis=0) / 2
        return float(min(spreads[spreads > 1e-9], default=0))

    def block_for(self, values: int) -> int:
        """Say how many subjects a call takes, if each has so many `values` in the integral.

        It is a power of two, and does not follow the size of their batch.
        """
        design, model = self.design, self.design.model
        rows = len(design.hazard.times) * (2 if model.is_continuous else 1)
        if model.is_continuous and self.count <= _FEW_SETS:
            rows = min(rows, _BLOCK_NUMBERS // (_BLOCK * 4 * (1 + self.rank)))
        numbers = max(design.numbers_of_a_subject, rows * (1 + self.rank) * 8)
        numbers += _NUMBERS_OF_A_MARKER * sum(not m.distribution.is_normal for m in model.markers)
        of_values = max(self.count, _FEWEST_DRAWS) * NUMBERS_OF_A_VALUE * max(values, 1)
        room = min(_BLOCK, _BLOCK_NUMBERS // numbers, _VALUE_NUMBERS // of_values)
        return 1 << int(max(room, 1)).bit_length() - 1

    def block_of(self, cohort: Cohort) -> int:
        """Say how many of a cohort's subjects a call takes. A stretch counts as a value."""
        values = sum(len(values.seen) for values in cohort.measurement_data)
        return self.block_for(values + cohort.varying.shape[1] // ROWS_AHEAD)

    def conditioned(self, cohort: Cohort) -> Integrals:
        """Return an integral for each subject under the first draw, then the second, and so on.

        Its rows are still the functions of a `row_basis`, and it holds none of the subjects' data.
        """
        subjects, block = cohort.columns.shape[1], self.block_of(cohort)
        blocks = (cohort.take(slice(first, first + block)) for first in range(0, subjects, block))
        return self._joined([self._run(part, False, block)[0] for part in blocks], subjects)

    def at_rows(
        self, given: Integrals, cohort: Cohort, basis: RowBasis | None, dtype: type = float
    ) -> Integrals:
        """Turn what `conditioned` has `given` into integrals with the hazard's rows."""
        subjects, (functions, size, _) = cohort.columns.shape[1], given.coefficients.shape
        if basis is None:
            rows = given.coefficients[:-1].astype(dtype)
        else:
            by_subject = np.moveaxis(given.coefficients.reshape(functions, -1, subjects), -1, 0)
            product = np.moveaxis(basis, -1, 0).copy() @ by_subject.copy()
            rows = np.moveaxis(product, 0, -1).astype(dtype, order="C")
            rows = rows.reshape(len(basis), size, -1)
        if self.pinned.any():
            pinned = np.repeat(self.pinned.T, subjects, axis=1)
            rows *= (pinned == 0)[:, None]
            rows[:, 0] += FAR * pinned
        if (effects := given.effects) is not None:
            data = cohort.path_bases, cohort.measurement_data
            path_bases, values = jax.tree.map(lambda array: np.tile(array, self.count), data)
            effects = effects._replace(path_bases=path_bases, values=values)
        return given._replace(coefficients=rows, effects=effects)

    def with_effects(self, cohort: Cohort) -> tuple[Integrals, MarkerEffects]:
        """Return the integrals of one block of subjects, and the moments of their random effects.

        Those moments are given the normal measurements, and their `cross` is Cov(γ, z).
        """
        part, effects = self._run(cohort, True, self.block_of(cohort))
        given = self._joined([part], cohort.columns.shape[1])
        return self.at_rows(given, cohort, row_basis(self.design, cohort)), effects

    def event_parameters(self, subjects: int) -> Float[np.ndarray, "parameters integrals"]:
        """Return the parameters of the event's term, with each draw repeated for some subjects."""
        numbers = map_arrays(np.transpose, self.shared.nonlinear)
        return np.repeat(self.design.term.values_of(self._psi.T, numbers), subjects, axis=1)

    def unknown(self, cohort: Cohort) -> Bool[np.ndarray, "draws #intervals subjects"]:
        """Mark where a subject's hazard needs a coefficient that is `undetermined` in a draw."""
        if not self.undetermined.any():
            return np.zeros((self.count, 1, cohort.columns.shape[1]), dtype=bool)
        hazard = self.design.hazard
        by_cause = zip(hazard.causes, np.split(cohort.varying, len(hazard.causes), 1), strict=True)
        needs = (_needs(self.design, cause, cohort, varying) for cause, varying in by_cause)
        undetermined = (self.undetermined[:, place] * 1.0 for place in hazard.places)
        return np.any([np.tensordot(*pair, 1) for pair in zip(undetermined, needs, strict=True)], 0)

    def _joined(self, parts: list[tuple], subjects: int) -> Integrals:
        """Join some blocks' rows, and merge the axes of draws and subjects into one last axis."""

        def join(*blocks: np.ndarray) -> np.ndarray:
            parts = [np.moveaxis(block, 0, -2) for block in blocks]
            whole = np.ascontiguousarray(np.concatenate(parts, axis=-1))
            return whole.reshape(*whole.shape[:-2], self.count * subjects)

        of_time, of_effects, settings = jax.tree.map(join, *parts)
        others = np.c_[self.shared.varying.reshape(self.count, -1), np.ones(self.count)]
        coefficients = np.pad(of_time, [(0, others.shape[1]), (0, 0), (0, 0)])
        coefficients[len(of_time) :, 0] = np.repeat(others.T, subjects, axis=1)
        effects = None if of_effects is None else EffectRows(of_effects, (), [], settings)
        return Integrals(coefficients, self.event_parameters(subjects), effects=effects)

    def _run(self, cohort: Cohort, with_effects: bool, block: int) -> tuple[tuple, MarkerEffects]:
        """Run `_condition` on one block under every draw. Copies of the last subject fill it up."""
        subjects, design, terms = cohort.columns.shape[1], self.design, cohort.terms(self.design)
        # Without the hazard's rows, the compiled code serves for any landmark and any times.
        cohort = cohort._replace(varying=cohort.varying[:, :0], basis=None, path_bases=())
        block = padded_to(subjects, max(block, subjects))
        filled = cohort.take(np.minimum(np.arange(block), subjects - 1))
        dimensions = for_prediction(design, terms.effects) if terms.effects else None
        by_draw = self.shared, self.markers, self._psi
        common = filled, design.hazard.multipliers, dimensions
        result = _conditioned(by_draw, Resources(), common, with_effects=with_effects, terms=terms)
        *rows, moments = jax.tree.map(lambda array: array[..., :subjects], result)
        return tuple(rows), moments


def _pinned(design: Design, theta: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Find the intervals whose baseline diverged, because nobody or everybody failed in them.

    `limit` has the sign of each coefficient that diverged. A baseline that only follows another
    coefficient to infinity is not pinned, and keeps the finite value that stands in for it.
    """
    baseline = design.hazard.baseline
    if design.model.is_continuous or design.model.strata:  # No baseline is a whole interval's.
        return np.zeros((len(theta), baseline.shape[1]))
    sign = np.nan_to_num(limit)
    only_baselines = ~(sign * ~baseline.any(axis=1)).any(axis=1, keepdims=True)
    return (sign * (only_baselines | np.isclose(np.abs(theta), FAR))) @ baseline


def _needs(
    design: Design, hazard: CauseDesign, cohort: Cohort, varying: np.ndarray
) -> Bool[np.ndarray, "coefficients intervals subjects"]:
    """Say where each of one cause's coefficients multiplies something other than zero.

    Zero is meant on the user's scale. Continuous time counts as a single interval.
    """
    scaling = design.scaling
    nonzero = np.abs(scaling.user_columns @ cohort.columns) > 1e-12
    needs = np.repeat(hazard.baseline[:, :, None], nonzero.shape[1], axis=2)
    for j, feature in enumerate(hazard.features):
        intervals = slice(None) if feature.interval is None else feature.interval
        needs[j, intervals] = nonzero[feature.column]
    first_varying = 0 if design.models_markers else len(design.hazard.features)
    for j, term in enumerate(hazard.covariates, hazard.baselines.stop):
        if not term.is_varying:
            needs[j] = nonzero[term.column]
            continue
        centre, spread = scaling.moments(is_varying=True)[term.column]
        rows = np.abs(centre + spread * varying[first_varying + term.column]) > 1e-12
        needs[j] = rows.any(axis=0) if design.model.is_continuous else rows
    return needs


def _condition(
    draw: tuple[SharedPredictor, MixedParameters | None, Array],
    cohort: Cohort,
    multipliers: Array,
    dimensions: Dimensions | None,
    with_effects: bool,
    terms: Terms,
) -> tuple[Array, Array | None, list[VisitSettings], MarkerEffects | None]:
    """Condition some subjects on their normal measurements, under one set of parameters.

    The result has the coefficients on (1, z) of the hazard's functions of time, and those of any
    other rows that terms read. Then come the settings of the measurements' terms, and the moments
    of the random effects if they are asked for.
    """
    shared, model, psi = draw
    linear = shared.by_function(cohort, multipliers)
    if model is None:
        return linear.offset[:, None], None, [], None
    hazard_rows, ones = len(linear.offset), jnp.ones_like(cohort.columns[:1])
    if dimensions is not None:
        linear = dimensions.rows(linear, cohort.mean_paths(model.fixed_effects), terms.effects)
    psi, variance = psi[:, None] * ones, model.residual_variance[:, None] * ones
    given = condition(model, cohort, linear.combinations, psi, terms.errors)
    standard = StandardRows.of(linear, given, terms)
    hazard, others = jnp.split(standard.coefficients(), [hazard_rows])
    each_term = zip(terms.measurements, cohort.measurement_data, strict=True)
    settings = [term.prepare(data, psi, variance)[1] for term, data in each_term]
    rows = hazard, others if terms.effects else None, settings
    if not with_effects:
        return *rows, None
    # As u = μ + Kz, Cov(γ, z) = Cov(γ, u) K'⁻¹, which forward substitution gives.
    effects, root = given.effects(), standard.root
    with_z: list[Array] = []
    for a in range(len(root)):
        earlier = sum(root[a, b] * with_z[b] for b in range(a))
        with_z.append((effects.cross[:, :, a] - earlier) / root[a, a])
    return *rows, effects._replace(cross=jnp.stack(with_z, axis=2))


_conditioned = Kernel(_condition)
