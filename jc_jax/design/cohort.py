"""A cohort: all that the likelihood needs to know of some subjects, apart from their outcomes."""

from typing import NamedTuple

import numpy as np

from jc_jax.data.study import Histories
from jc_jax.design import Design
from jc_jax.design.hazard.bases import Times
from jc_jax.design.hazard.carried import carried_features
from jc_jax.design.hazard.rows import path_bases, varying_columns
from jc_jax.design.markers.covariance import Factored
from jc_jax.design.markers.effects import Effects, effects_given_evidence, effects_given_factors
from jc_jax.design.markers.evidence import CorrelatedVisits, Evidence, Invert, invert_in_numpy
from jc_jax.design.markers.summaries import Shift, Summaries, shifted, summarise_shifted
from jc_jax.design.markers.values import correlated_visits, started, values_of
from jc_jax.design.parameters import MixedParameters, StandardParameters
from jc_jax.runtime.arrays import Array, Float, map_arrays
from jc_jax.terms import NormalErrors, Terms
from jc_jax.terms.markers import Values
from jc_jax.terms.nonlinear import PathBasis


class Cohort(NamedTuple):
    """Some subjects' covariates and measurements, as arrays on the standard scale.

    Every array has the subjects on its last axis. The rows are the times at which the hazard is
    read, for each cause in turn: see `design.hazard.time_scale`.
    """

    columns: Float[Array, "columns subjects"]
    """A one, and then the covariates that do not change."""
    varying: Float[Array, "varying rows subjects"]
    """The time-varying covariates, after the carried values if the markers have no model."""
    summaries: Summaries | None
    """The normal measurements and any working values, if the markers have a model."""
    basis: Float[Array, "rows functions subjects"] | None = None
    """In continuous time, the design's functions of time in each row. A grid needs none, since its
    functions are its rows. A large study has a `PackedBasis`, of which `take` gives an array."""
    path_bases: tuple[PathBasis, ...] = ()
    """What the event's term reads from the paths besides the linear predictor. See `EventData`."""
    values: tuple[Values | None, ...] = ()
    """For each marker, any measurements that have no closed form. It is empty if none has any."""
    shifts: Shift | None = None
    """What visit covariates add to the summaries, if there are any."""
    correlated: CorrelatedVisits | None = None
    """The visits themselves, of the markers whose errors are correlated."""
    effects: Effects | None = None
    """In a plug-in fit, the random effects given the measurements, in place of those."""

    @classmethod
    def of(
        cls, design: Design, histories: Histories, time: Times | None = None, packed: bool = False
    ) -> "Cohort":
        """Reduce some histories. In continuous time, the hazard is read at each subject's `time`s.

        If the markers have no model, one with no value to carry forward stands at its mean. If
        `packed`, the basis of time is a `PackedBasis`.
        """
        rows = cls.unmeasured(design, histories, time, packed)
        if not design.models_markers:
            carried = np.nan_to_num(carried_features(design, histories, time))
            return rows._replace(varying=np.concatenate([carried, rows.varying]))
        return rows.measured(design, histories)

    @classmethod
    def unmeasured(
        cls, design: Design, histories: Histories, time: Times | None, packed: bool = False
    ) -> "Cohort":
        """Reduce some histories to what η needs, with nothing of the measurements."""
        columns, varying = (
            design.scaling.columns(histories),
            varying_columns(design, histories, time),
        )
        basis = design.time_scale.basis_at(histories, time, packed)
        return cls(columns, varying, None, basis, path_bases(design, histories, time))

    @classmethod
    def of_gaussian_part(cls, design: Design, histories: Histories) -> "Cohort":
        """Reduce some histories to what conditioning needs, with none of the hazard's rows."""
        summaries, shifts = summarise_shifted(histories, design.paths)
        return cls(
            design.scaling.columns(histories),
            np.zeros((0, 0, len(histories.ids))),
            summaries,
            shifts=shifts,
            correlated=correlated_visits(design, histories),
        )

    def measured(self, design: Design, histories: Histories) -> "Cohort":
        """Return the same subjects and rows, with the measurements of these histories."""
        histories = started(design, histories)
        values = tuple(values_of(design, histories, p) for p in range(len(design.model.markers)))
        return Cohort.of_gaussian_part(design, histories)._replace(
            varying=self.varying,
            basis=self.basis,
            path_bases=self.path_bases,
            values=values if any(values) else (),
        )

    def take(self, subjects: np.ndarray | slice) -> "Cohort":
        """Return the subjects at some positions."""
        return map_arrays(lambda array: array[..., subjects], self)

    @property
    def data(self) -> Summaries:
        """The summaries, for code that needs a model of the markers."""
        assert self.summaries is not None
        return self.summaries

    @property
    def measurement_data(self) -> list[Values]:
        """The data of each of the `terms`' measurements."""
        return [values for values in self.values if values is not None]

    def terms(self, design: Design) -> Terms:
        """Return the terms of these subjects' likelihood. A plug-in fit has the event's alone."""
        measurement = design.measurement
        each_marker = zip(measurement.terms, self.values, strict=False)
        return Terms(
            design.term,
            tuple(term for term, values in each_marker if values is not None),
            measurement.errors if self.shifts or self.correlated else NormalErrors(),
        )

    def mean_paths(
        self, fixed_effects: Float[Array, "terms columns"]
    ) -> Float[Array, "markers width subjects"]:
        """Return the coefficients of each subject's mean paths, which follow their covariates."""
        return (fixed_effects @ self.columns).reshape(self.data.projection.shape)

    def shifted(self, psi: Float[Array, "parameters ..."], errors: NormalErrors) -> Summaries:
        """Return the summaries of the measurements, less the shift by their visit covariates."""
        if self.shifts is None:
            return self.data
        return shifted(self.data, self.shifts, errors.shift_places, psi)

    def evidence(
        self,
        model: MixedParameters,
        psi: Float[Array, "parameters #subjects"],
        errors: NormalErrors,
        invert: Invert = invert_in_numpy,
    ) -> Evidence:
        """Return what the normal measurements say about each subject's random effects."""
        means, variance = self.mean_paths(model.fixed_effects), model.residual_variance
        evidence = Evidence.of(self.shifted(psi, errors), means, variance, errors.correlated)
        if self.correlated is None:
            return evidence
        return self.correlated.added_to(evidence, means, variance, psi, errors, invert)

    def random_effects(self, at: StandardParameters, errors: NormalErrors) -> Effects:
        """Return each subject's random effects given their normal measurements, in NumPy."""
        model, sigma = at.mixed, at.mixed.covariance
        if isinstance(sigma, Factored):
            return effects_given_factors(model, self.shifted(at.psi, errors), self.columns)
        return effects_given_evidence(sigma, self.evidence(model, at.psi[:, None], errors))
