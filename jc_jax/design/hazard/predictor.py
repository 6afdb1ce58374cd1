"""The hazard's linear predictor, for fitting, prediction and checks alike.

For a subject with the columns d, the time-varying covariates v and the random effects γ,

    η = level·d + varying·v + L u,    u = Rγ.

u holds the few combinations of the random effects that the hazard sees. All of it is linear in
the coefficients θ, so `Predictor.at` works out once what the subjects share. The functions take
NumPy's arrays or JAX's.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Bool

from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Histories
from jc_jax.design import Design
from jc_jax.design.hazard.carried import carried_features
from jc_jax.design.hazard.loading import Loading, reduce_rank
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.markers.effects import Effects
from jc_jax.design.markers.summaries import Shift, Summaries, summarise_shifted
from jc_jax.design.markers.values import Together, together, values_of
from jc_jax.design.markers.working import started
from jc_jax.runtime.arrays import Array, Float, contract, map_arrays, namespace
from jc_jax.terms.markers import Measuring, Values


class Cohort(NamedTuple):
    """All that the predictor needs of some subjects, on the standard scale."""

    columns: Float[Array, "columns subjects"]
    varying: Float[Array, "varying rows subjects"]
    """The time-varying covariates, after the carried values if the markers have no model."""
    summaries: Summaries | None
    basis: Float[Array, "rows times subjects"] | None = None
    """In continuous time, the design's functions of time in each row. On a grid, rows are times."""
    values: tuple[Values | None, ...] = ()
    """For each marker, those that have no closed form. It is empty if there are none."""
    shifts: Shift | None = None
    together: Together | None = None
    effects: Effects | None = None
    """In place of all measurements, if the markers' model is held as it is."""

    @classmethod
    def of(
        cls,
        design: Design,
        histories: Histories,
        time: Float[np.ndarray, "*causes rows subjects"] | None = None,
    ) -> "Cohort":
        """Reduce histories, for a continuous hazard at each subject's own `time`s.

        With no value to carry forward, a marker stands at its mean.
        """
        columns, basis, causes = design.scaling.columns(histories), None, len(design.hazard.causes)
        if design.hazard.basis is None:
            varying = np.tile(design.scaling.varying(histories.time_varying), (causes, 1))
        else:
            assert time is not None
            basis = design.hazard.basis.at(time, design.hazard.stratum_of(histories))
            slack = tolerance(design.coding.grid)
            rows = np.concatenate(np.broadcast_to(time, (causes, *time.shape[-2:])))
            everyone = np.arange(len(histories.ids))
            varying = design.scaling.varying(histories.varying_at(everyone, rows - slack))
        if design.models_markers:
            return cls(columns, varying, None, basis).measured(design, histories)
        carried = np.nan_to_num(carried_features(design, histories, time))
        return cls(columns, np.concatenate([carried, varying]), None, basis)

    def measured(self, design: Design, histories: Histories) -> "Cohort":
        """The same subjects, with the measurements of these histories."""
        histories, markers = started(design, histories), range(len(design.model.markers))
        data, shifts = summarise_shifted(histories, design.paths)
        values = tuple(values_of(design, histories, p) for p in markers)
        further = values if any(values) else (), shifts, together(design, histories)
        return Cohort(self.columns, self.varying, data, self.basis, *further)

    @property
    def data(self) -> Summaries:
        """The summaries, for code that needs a model of the markers."""
        assert self.summaries is not None
        return self.summaries

    def take(self, subjects: np.ndarray | slice) -> "Cohort":
        """The subjects at some positions."""
        return map_arrays(lambda array: array[..., subjects], self)

    @property
    def integrated(self) -> list[tuple[int, Values]]:
        """Each marker that has values in the integral, with its position."""
        return [(p, values) for p, values in enumerate(self.values) if values is not None]

    def measuring(self, design: Design) -> Measuring | None:
        """None if all errors are independent and normal, with no limit and no shift."""
        if not (self.values or self.shifts or self.together):
            return None
        return design.measurement.measuring


class Linear(NamedTuple):
    """η = offset + left·right·γ. Without interactions all subjects share both factors."""

    offset: Float[Array, "rows subjects"]
    left: Float[Array, "rows rank #subjects"]
    right: Float[Array, "rank terms #subjects"]

    def given(self, effects: Float[Array, "terms subjects"]) -> Float[Array, "rows subjects"]:
        """η for known random effects."""
        u = contract(self.right, effects[None], 1)
        return self.offset + contract(self.left, u[None], 1)


class Shared(NamedTuple):
    """The predictor at one θ, before it meets a subject.

    An association may be multiplied by a covariate. There is a part for each such multiplier, and
    the first is for the constant 1.
    """

    level: Float[Array, "... multipliers times columns"]
    varying: Float[Array, "... causes varying"]
    left: Float[Array, "... multipliers times rank"]
    right: Float[Array, "... multipliers rank terms"]

    def of(self, cohort: Cohort, multipliers: Float[Array, "multipliers columns"]) -> Linear:
        """The predictor at each subject's own times."""
        level, left, right = self.by_function(cohort, multipliers)
        if cohort.basis is not None:
            level = contract(cohort.basis, level[None], 1)
            left = contract(cohort.basis[:, :, None], left[None], 1)
        return Linear(level + self.of_varying(cohort), left, right)

    def by_function(
        self, cohort: Cohort, multipliers: Float[Array, "multipliers columns"]
    ) -> Linear:
        """All but `of_varying`, with a row for each function of time in `Cohort.basis`."""
        parts = [self.level @ cohort.columns, self.left[..., None], self.right[..., None]]
        if len(multipliers) == 1:
            return Linear(*(part[0] for part in parts))
        own = (multipliers @ cohort.columns)[:, None]
        return Linear(
            contract(parts[0], own, 0), *(contract(part, own[:, None], 0) for part in parts[1:])
        )

    def of_varying(self, cohort: Cohort) -> Float[Array, "rows subjects"]:
        """What the time-varying covariates add."""
        each = cohort.varying.shape[1] // len(self.varying)
        by_row = namespace(self.varying).repeat(self.varying.T, each, axis=1)
        return contract(by_row[:, :, None], cohort.varying, 0)


class Predictor(NamedTuple):
    """`HazardDesign`, with its loading on the random effects factored by `reduce_rank`."""

    level: Float[Array, "coefficients times columns"]
    varying: Float[Array, "coefficients causes varying"]
    mean_loading: Loading
    left: Float[Array, "1+coefficients times rank"]
    kept: Float[Array, "rank terms"]
    right: Loading
    multipliers: Float[Array, "multipliers columns"]
    member: Float[Array, "multipliers 1+coefficients"]
    """Which multiplier goes with each of (1, θ)."""

    @classmethod
    def of(cls, hazard: HazardDesign, models_markers: bool = True) -> "Predictor":
        """Markers that have no model have no terms, and their values vary like covariates."""
        made = _made.setdefault(hazard, {})
        if models_markers not in made:
            made[models_markers] = cls._of(hazard, models_markers)
        return made[models_markers]

    @classmethod
    def _of(cls, hazard: HazardDesign, models_markers: bool) -> "Predictor":
        member = np.eye(len(hazard.multipliers))[:, [0, *hazard.multiplier]]
        mean_loading, loading = (
            own if models_markers else own.with_values(own.values[..., :0])
            for own in (hazard.mean_loading, hazard.loading)
        )
        return cls(
            hazard.level,
            varying_design(hazard, models_markers),
            mean_loading,
            *reduce_rank(loading, changes_with_time(hazard)),
            hazard.multipliers,
            member,
        )

    @property
    def rank(self) -> int:
        """The dimension of u, and so of the likelihood's integral."""
        return self.left.shape[-1]

    def at(
        self,
        theta: Float[Array, "... coefficients"],
        path: Float[Array, "... terms columns"] | None,
    ) -> Shared:
        """Sum the coefficients' parts. The mean paths join the level."""
        xp = namespace(theta)
        weights = (
            self.member * xp.concat([xp.ones_like(theta[..., :1]), theta], axis=-1)[..., None, :]
        )
        level = self.member[:, :1, None] * xp.tensordot(theta, self.level, 1)[..., None, :, :]
        if path is not None:
            level += self.mean_loading.weighted(weights[..., 1:]) @ path[..., None, :, :]
        left = xp.tensordot(weights, self.left, 1)
        right = self.member[:, :1, None] * self.kept + self.right.weighted(weights[..., 1:])
        return Shared(level, xp.tensordot(theta, self.varying, 1), left, right)


_made: WeakKeyDictionary[HazardDesign, dict[bool, Predictor]] = WeakKeyDictionary()
"""A fit asks for its predictor about ten times."""


def varying_design(
    hazard: HazardDesign, models_markers: bool
) -> Float[np.ndarray, "coefficients causes varying"]:
    """What each coefficient multiplies of `Cohort.varying`."""
    carried = np.eye(len(hazard.labels), 0 if models_markers else len(hazard.features))
    own = np.array([np.isin(range(len(carried)), place) for place in hazard.places]).T
    return np.hstack([carried, hazard.varying])[:, None] * own[:, :, None]


def changes_with_time(hazard: HazardDesign) -> Bool[np.ndarray, " coefficients"]:
    """The coefficients that act in only a part of follow-up."""
    by_time = np.zeros(len(hazard.labels), dtype=bool)
    by_time[hazard.associations] = [(f.interval, f.piece) != (None, None) for f in hazard.features]
    return by_time
