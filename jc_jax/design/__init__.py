"""A model's matrices on a standard scale, and the way back to the user's. NumPy only.

On the standard scale the markers and the covariates are centred and divided by their spreads, and
the functions of time are orthonormal. Every method works on it, so no fit depends on the user's
units. `markers` has the design of the paths and the measurements, `hazard` that of the event, and
`identifiability` the checks that a design's coefficients can be told apart.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Coding
from jc_jax.design.blocks import ParameterBlocks
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.competing import CompetingHazards
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.predictor import Predictor
from jc_jax.design.hazard.time_scale import ContinuousTime, GridTime, TimeScale
from jc_jax.design.markers.covariance import Factored
from jc_jax.design.markers.measurement import MeasurementDesign
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.parameters import StandardParameters, UserParameters
from jc_jax.design.scaling import Scaling
from jc_jax.design.size import check_size
from jc_jax.design.table import ParameterTable
from jc_jax.errors import DataError
from jc_jax.model.description import Description
from jc_jax.model.trend import NaturalSpline
from jc_jax.terms import event_term
from jc_jax.terms.continuous import ContinuousHazard
from jc_jax.terms.event import EventTerm
from jc_jax.terms.grid import GridHazard
from jc_jax.terms.nonlinear import NonlinearPart

_NEGLIGIBLE = 1e-4
"""A share of a direction below this is rounding, and marks no coefficient as diverged."""


@dataclass(frozen=True)
class Design:
    """All that turns parameters into paths and hazards. It holds nothing about any subject."""

    model: Description
    coding: Coding
    scaling: Scaling
    paths: PathDesign
    hazard: HazardDesign
    term: EventTerm
    """The event's factor of the likelihood."""
    psi: ParameterBlocks
    """The parameters of the event's term, and then those of the measurements."""
    measurement: MeasurementDesign
    table: ParameterTable
    models_markers: bool
    """Whether the markers have a mixed model. If not, the hazard takes their measured values."""

    @classmethod
    def build(
        cls,
        model: Description,
        coding: Coding,
        scaling: Scaling,
        *,
        markers: bool = True,
        at_midpoints: bool = False,
        cox: bool = False,
    ) -> "Design":
        """Lay out the matrices of `model`.

        Without `markers` they get no mixed model, and the table has the hazard's rows alone.
        `CauseDesign` explains the other options.
        """
        check_size(model, coding, markers)
        scaling = scaling.with_curves(coding)
        if any(isinstance(marker.trend, NaturalSpline) for marker in model.markers):
            span = coding.grid[0], coding.grid[-1]
            model = replace(model, markers=tuple(m.as_fitted(*span) for m in model.markers))
        paths = PathDesign(model.markers, coding, scaling, markers)
        causes = [
            CauseDesign(model, coding, scaling, paths, cause, at_midpoints, cox)
            for cause in range(len(model.causes))
        ]
        hazard = CompetingHazards(causes) if model.competes else causes[0]
        term = event_term(model, "cloglog" if at_midpoints else model.link)
        psi = ParameterBlocks(term.parameters)
        measurement = MeasurementDesign(model, coding, paths, psi)
        if markers and not hazard.is_linear:
            term = replace(term, parts=_nonlinear_parts(hazard, paths, measurement))
        table = ParameterTable(hazard.labels, paths, psi.labels, bool(model.factors))
        return cls(model, coding, scaling, paths, hazard, term, psi, measurement, table, markers)

    @cached_property
    def time_scale(self) -> TimeScale:
        """The grid or continuous time, which lays out the hazard's rows."""
        if self.hazard.basis is None:
            return GridTime(self.hazard, self.model.censored_inside)
        return ContinuousTime(self.hazard, self.hazard.basis)

    @cached_property
    def predictor(self) -> Predictor:
        """The hazard's design in the factored form that is evaluated."""
        return Predictor.of(self.hazard, self.models_markers)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array that an estimate's `UserParameters` has."""
        hazard, paths = (len(self.hazard.labels),), self.paths
        shapes: dict[str, tuple[int, ...]] = {"hazard": hazard, "limit": hazard}
        if self.models_markers:
            shapes |= {"fixed": (len(paths.fixed_labels),), "residual_sd": (len(paths.noisy),)}
            if self.model.factors:
                shapes["loadings"] = paths.terms, int(self.model.factors)
                shapes["blocks"] = *paths.random.shape, paths.width
            else:
                shapes["covariance"] = (len(paths.random_labels),) * 2
        if self.psi.labels:
            shapes["term"] = (len(self.psi.labels),)
        return shapes

    @property
    def link_alone(self) -> bool:
        """Whether the event's term is an ordinary one, which the link and η determine."""
        return type(self.term) in (GridHazard, ContinuousHazard)

    def require_linear_hazard(self, work: str, remedy: str) -> None:
        """Refuse some `work` that cannot allow for the `added_part` of a new term of the event."""
        if self.term.effects:
            raise DataError(
                f"{work} needs a hazard that is linear in the markers' random effects, and the "
                f"term {type(self.term).__name__} adds to it. {remedy}"
            )

    @property
    def numbers_of_a_subject(self) -> int:
        """About how many numbers hold one subject's Var(γ | x), which sets the size of a chunk."""
        terms, factors = self.paths.terms, self.model.factors
        return terms * (factors + self.paths.width if isinstance(factors, int) else terms)

    def to_user(self, standard: StandardParameters) -> UserParameters:
        """Put estimates on the user's scale, and mark those that diverged or are not known."""
        hazard = self.hazard.to_user(standard.hazard) + self.hazard.offset
        limit = np.zeros(hazard.shape)
        if standard.diverging is not None:
            limit = self._signs(standard.diverging)
        if standard.unknown is not None:
            limit[self._signs(standard.unknown) != 0] = np.nan
        if standard.pinned is not None:
            limit = np.where(standard.pinned == 0, limit, standard.pinned)
        if standard.markers is None:
            return UserParameters(hazard, limit)
        psi = self.psi.to_user(standard.psi) if self.psi.labels else None
        fixed, covariance, residual_sd = self.paths.to_user(standard.markers)
        if isinstance(covariance, Factored):
            return UserParameters(hazard, limit, fixed, None, residual_sd, psi, *covariance)
        return UserParameters(hazard, limit, fixed, covariance, residual_sd, psi)

    def to_standard(self, parameters: UserParameters) -> StandardParameters:
        """Undo `to_user`, keeping the finite stand-ins of coefficients that diverged.

        A fixed effect that some replicates do not determine takes its mean over the others.
        """
        hazard = self.hazard.to_standard(parameters.hazard - self.hazard.offset)
        psi = hazard[..., :0] if parameters.term is None else self.psi.to_standard(parameters.term)
        if parameters.fixed is None:
            return StandardParameters(hazard, term_parameters=psi)
        fixed, known = np.nan_to_num(parameters.fixed), ~np.isnan(parameters.fixed)
        leading = tuple(range(fixed.ndim - 1))
        fixed = np.where(known, fixed, fixed.sum(leading) / np.maximum(known.sum(leading), 1))
        markers = self.paths.to_standard(fixed, parameters.sigma, parameters.residual_sd)
        return StandardParameters(hazard, markers, psi)

    def flat_hazard(self, rate: Float[np.ndarray, "..."]) -> Float[np.ndarray, "... coefficients"]:
        """Return the θ at which a search starts: no effects, and the event `rate` at every time."""
        return self.term.start(rate)[..., None] * self.hazard.constant

    def _signs(self, direction: np.ndarray) -> np.ndarray:
        """Return the sign that a direction of θ has in each of the user's coefficients.

        It is zero where the direction is negligible, or where its parts cancel up to rounding.
        """
        largest = np.abs(direction).max(axis=-1, keepdims=True)
        direction = np.where(np.abs(direction) > _NEGLIGIBLE * largest, direction, 0.0)
        moved = self.hazard.to_user(direction)
        cancelled = _NEGLIGIBLE * abs(self.hazard.to_user)(np.abs(direction))
        return np.where(np.abs(moved) > cancelled, np.sign(moved), 0.0)


def _nonlinear_parts(
    hazard: HazardDesign, paths: PathDesign, measurement: MeasurementDesign
) -> tuple[NonlinearPart, ...]:
    """List the parts of every cause. An ordinal marker's mean score reads its thresholds in ψ."""
    parts = []
    for c, cause in enumerate(hazard.causes):
        for designed in cause.parts:
            part = designed.term_part(c, paths)
            measured = measurement.terms[part.path.marker]
            if not designed.shape.has_line and part.knots > 1:
                part = replace(part, thresholds=(measured.family, measured.family_places))
            parts.append(part)
    return tuple(parts)
