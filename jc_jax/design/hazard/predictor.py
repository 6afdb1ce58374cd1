"""The hazard's linear predictor, for fitting, prediction and the checks alike.

For a subject with the covariate columns d, the time-varying covariates v and the random effects γ,

    η = level·d + varying·v + L u,        u = Rγ.

u holds the few combinations of the random effects that the hazard sees, so it is only over u that
the likelihood integrates. All of η is linear in the hazard's coefficients θ. So `Predictor.at` sums
over θ once, and its result then meets any number of subjects. The arrays may be NumPy's or JAX's.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool

from jc_jax.design.hazard.loading import Loading, reduce_rank
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.packed import BasisTables
from jc_jax.runtime.arrays import Array, Float, contract, namespace

if TYPE_CHECKING:
    from jc_jax.design.cohort import Cohort


class LinearRows(NamedTuple):
    """Rows that are linear in the random effects: offset + L·R·γ.

    All subjects share L and R, unless an association interacts with a covariate.
    """

    offset: Float[Array, "rows subjects"]
    slopes: Float[Array, "rows rank #subjects"]
    """L, the derivative of each row in u."""
    combinations: Float[Array, "rank terms #subjects"]
    """R, which makes u of the random effects."""

    def given(self, effects: Float[Array, "terms subjects"]) -> Float[Array, "rows subjects"]:
        """Return the rows for known random effects."""
        u = contract(self.combinations, effects[None], 1)
        return self.offset + contract(self.slopes, u[None], 1)


class SharedPredictor(NamedTuple):
    """The predictor at one θ, before it meets any subject.

    An association may be multiplied by a covariate. So the arrays have a part for each distinct
    multiplier, of which the first is the constant 1.
    """

    level: Float[Array, "... multipliers functions columns"]
    varying: Float[Array, "... causes varying"]
    slopes: Float[Array, "... multipliers functions rank"]
    combinations: Float[Array, "... multipliers rank terms"]
    nonlinear: Float[Array, "... numbers"] | None = None
    """The numbers of the parts that the event's term adds to the predictor, if it has any."""

    def of(self, cohort: "Cohort", multipliers: Float[Array, "multipliers columns"]) -> LinearRows:
        """Return the predictor of some subjects, with a row for each time at which it is read."""
        level, slopes, combinations = self.by_function(cohort, multipliers)
        if cohort.basis is not None:
            level, slopes = _in_rows(cohort.basis, level), _in_rows(cohort.basis, slopes)
        return LinearRows(level + self.of_varying(cohort), slopes, combinations)

    def given(
        self,
        cohort: "Cohort",
        multipliers: Float[Array, "multipliers columns"],
        effects: Float[Array, "terms subjects"],
    ) -> Float[Array, "rows subjects"]:
        """Return η for known random effects, in fewer steps than by way of `of`."""
        eta = self.by_function(cohort, multipliers).given(effects)
        eta = eta if cohort.basis is None else _in_rows(cohort.basis, eta)
        return eta + self.of_varying(cohort) if cohort.varying.size else eta

    def by_function(
        self, cohort: "Cohort", multipliers: Float[Array, "multipliers columns"]
    ) -> LinearRows:
        """Return the predictor with a row for each function of time, and without `of_varying`."""
        level = self.level @ cohort.columns
        slopes, combinations = self.slopes[..., None], self.combinations[..., None]
        if len(multipliers) == 1:
            return LinearRows(level[0], slopes[0], combinations[0])
        factor = (multipliers @ cohort.columns)[:, None]
        return LinearRows(
            contract(level, factor, 0),
            contract(slopes, factor[:, None], 0),
            contract(combinations, factor[:, None], 0),
        )

    def of_varying(self, cohort: "Cohort") -> Float[Array, "rows subjects"]:
        """Return what the time-varying covariates add to each row."""
        rows_of_a_cause = cohort.varying.shape[1] // len(self.varying)
        by_row = namespace(self.varying).repeat(self.varying.T, rows_of_a_cause, axis=1)
        return contract(by_row[:, :, None], cohort.varying, 0)


class Predictor(NamedTuple):
    """A `HazardDesign` as compiled code takes it, with its loading factored by `reduce_rank`.

    For any θ the loading on the random effects is L·R, where

        L = (1, θ)·slopes,        R = kept + θ·combinations.
    """

    level: Float[Array, "coefficients functions columns"]
    varying: Float[Array, "coefficients causes varying"]
    mean_loading: Loading
    slopes: Float[Array, "1+coefficients functions rank"]
    kept: Float[Array, "rank terms"]
    combinations: Loading
    multipliers: Float[Array, "multipliers columns"]
    member: Float[Array, "multipliers 1+coefficients"]
    """A one for the multiplier that goes with each entry of (1, θ)."""
    nonlinear: Float[Array, "1+coefficients numbers"] | None = None
    """(1, θ) times this gives the numbers of each `NonlinearPart` in turn."""

    @classmethod
    def of(cls, hazard: HazardDesign, models_markers: bool) -> "Predictor":
        """Factor a design. Markers with no model have no terms, and enter as covariates do."""
        member = np.eye(len(hazard.multipliers))[:, [0, *hazard.multiplier]]
        mean_loading, loading = (
            whole if models_markers else whole.with_values(whole.values[..., :0])
            for whole in (hazard.mean_loading, hazard.loading)
        )
        return cls(
            hazard.level,
            varying_design(hazard, models_markers),
            mean_loading,
            *reduce_rank(loading, changes_with_time(hazard)),
            hazard.multipliers,
            member,
            _nonlinear_numbers(hazard) if models_markers and not hazard.is_linear else None,
        )

    @property
    def rank(self) -> int:
        """The dimension of u."""
        return self.slopes.shape[-1]

    def basis_of(self, cohort: "Cohort") -> Float[Array, "rows functions subjects"] | None:
        """Return the functions of time in the rows of one block of subjects, or None on a grid."""
        return cohort.basis.unpacked() if isinstance(cohort.basis, BasisTables) else cohort.basis

    def at(
        self,
        theta: Float[Array, "... coefficients"],
        fixed_effects: Float[Array, "... terms columns"] | None,
    ) -> SharedPredictor:
        """Sum over the coefficients θ. The markers' mean paths, if given, join the level."""
        xp = namespace(theta)
        one_and_theta = xp.concat([xp.ones_like(theta[..., :1]), theta], axis=-1)
        weights = self.member * one_and_theta[..., None, :]
        is_constant = self.member[:, :1, None]
        level = is_constant * xp.tensordot(theta, self.level, 1)[..., None, :, :]
        if fixed_effects is not None:
            level += self.mean_loading.weighted(weights[..., 1:]) @ fixed_effects[..., None, :, :]
        return SharedPredictor(
            level,
            xp.tensordot(theta, self.varying, 1),
            xp.tensordot(weights, self.slopes, 1),
            is_constant * self.kept + self.combinations.weighted(weights[..., 1:]),
            None if self.nonlinear is None else one_and_theta @ self.nonlinear,
        )


def _nonlinear_numbers(hazard: HazardDesign) -> Float[np.ndarray, "1+coefficients numbers"]:
    """Join the matrices of all the causes' parts, each with its rows in its cause's places."""
    matrices = []
    for cause, places in zip(hazard.causes, hazard.places, strict=True):
        in_whole = np.eye(1 + len(hazard.labels))[:, np.r_[0, 1 + places]]
        matrices += [in_whole @ part.numbers(len(places)) for part in cause.parts]
    return np.hstack(matrices)


def _in_rows(
    basis: Float[Array, "rows functions subjects"],
    coordinates: Float[Array, "functions *rank #subjects"],
) -> Float[Array, "rows *rank subjects"]:
    """Evaluate functions of time in each subject's rows, from their coordinates on the basis."""
    if not (isinstance(basis, np.ndarray) and isinstance(coordinates, np.ndarray)):
        return contract(basis[:, :, *[None] * (coordinates.ndim - 2)], coordinates[None], 1)
    # NumPy would store every product of that sum, which these two forms avoid.
    if coordinates.shape[-1] == 1:
        return coordinates[..., 0].T @ basis
    return np.einsum("rfi,f...i->r...i", basis, coordinates)


def varying_design(
    hazard: HazardDesign, models_markers: bool
) -> Float[np.ndarray, "coefficients causes varying"]:
    """Return what each coefficient multiplies of `Cohort.varying`, in the rows of each cause."""
    carried = np.eye(len(hazard.labels), 0 if models_markers else len(hazard.features))
    in_cause = np.array([np.bincount(place, minlength=len(carried)) for place in hazard.places]).T
    return np.hstack([carried, hazard.varying])[:, None] * in_cause[:, :, None]


def changes_with_time(hazard: HazardDesign) -> Bool[np.ndarray, " coefficients"]:
    """Mark the coefficients that act in only a part of follow-up."""
    by_time = np.zeros(len(hazard.labels), dtype=bool)
    by_time[hazard.associations] = [feature.changes_with_time for feature in hazard.features]
    return by_time
