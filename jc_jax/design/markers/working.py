"""Normal working values for the measurements that have no closed form.

A measurement y has the density p(y | x) given its true value x. Its working value gives a normal
density q(x), which the Gaussian part of the likelihood takes in the place of p, and which the
marker's term divides out again. So working values change no likelihood: see `terms.markers`. They
only decide how near the Gaussian part comes to each subject's true distribution of the random
effects, and so how few nodes the integral needs.

They are found by expectation propagation (Minka 2001). Let x ~ N(μ, s²) be a visit's true value
given all working values. The tilted distribution is that one, with the visit's p in the place of
its q. Each q is changed until the two distributions have the same mean and variance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Histories, Measurements, Working
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.markers.summaries import standard_covariates
from jc_jax.design.markers.values import integrated, started
from jc_jax.design.parameters import StandardParameters
from jc_jax.runtime.arrays import leaves

_SWEEPS, _STEP = 12, 0.7
"""A sweep changes all values at once, so it takes only a share of the step, lest it overshoot."""
_NODES = np.linspace(-5, 5, 31)
"""The tilted distribution's nodes, in SDs. They see a sharp edge better than Gauss–Hermite's do."""
_REACH = 10.0
"""A working value stays within so many SDs, or widths of the family's edge, of the path. Without
that, one in a heavy tail would pull with no curvature to stop it."""
_MOST_PRECISION = 6.0
"""With heavy tails, the most precision that one value adds, relative to that of all else. The event
may yet show it to be an outlier, so the nodes must still reach where the others point."""
_NUMBERS_AT_ONCE = 2**20
"""The most entries of the subjects' covariances that are held at once."""


class TrueValues(NamedTuple):
    """The mean and SD of a marker's true value at each visit, with its shift, in user's units."""

    mean: Float[np.ndarray, " values"]
    sd: Float[np.ndarray, " values"]


class FittedMeasurement:
    """How marker p is measured: its `family`, with its `parameters` and `sd`."""

    def __init__(self, design: Design, at: StandardParameters, p: int) -> None:
        self._design, self._p = design, p
        term = design.measurement.terms[p]
        self.family = term.family
        self.parameters = term.family.from_free(at.psi[term.family_places])
        self.sd = float(design.paths.marker_scale[p] * np.sqrt(at.mixed.residual_variance[p]))
        self._delta = at.psi[term.shift_places] * design.paths.marker_scale[p]

    def shift(self, series: Measurements) -> np.ndarray:
        """Return what the visit covariates add to each true value."""
        return self._delta @ standard_covariates(self._design.paths, self._p, series)

    def given(self, series: Measurements, path: Float[np.ndarray, "width subjects"]) -> np.ndarray:
        """Return each visit's true value with its shift, given each path's coefficients."""
        paths, p = self._design.paths, self._p
        standard = (paths.basis(p, series.time).T * path.take(series.subject, axis=1)).sum(axis=0)
        return paths.marker_centre[p] + paths.marker_scale[p] * standard + self.shift(series)

    def at_visits(
        self,
        series: Measurements,
        path: Float[np.ndarray, "width subjects"],
        covariance: Float[np.ndarray, "width width subjects"],
    ) -> TrueValues:
        """Return the true values, from the mean and covariance of each path's coefficients."""
        paths, p = self._design.paths, self._p
        basis = paths.marker_scale[p] * paths.basis(p, series.time).T
        variance = np.einsum("av,abv,bv->v", basis, covariance.take(series.subject, axis=-1), basis)
        return TrueValues(self.given(series, path), np.sqrt(variance.clip(0)))

    def mean(self, x: np.ndarray) -> np.ndarray:
        """Return the mean of a measurement whose true value is x."""
        return self.family.mean(x, self.parameters, self._design.measurement.scores(self._p))

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Return the mean of a measurement whose true value is normal, by the trapezoidal rule."""
        nodes = np.linspace(-7, 7, 71)
        weights = np.exp(-0.5 * nodes**2)
        total = sum(w * self.mean(mean + sd * z) for z, w in zip(nodes, weights, strict=True))
        return total / weights.sum()

    def tilted(self, series: Measurements, true: TrueValues) -> tuple[np.ndarray, np.ndarray]:
        """Return the tilted distribution of z = (x − μ)/s, as nodes and weights [nodes, values].

        With heavy tails it may have one mode at the measurement, and one where the subject's other
        values point. Each of those then gets nodes too.
        """
        assert series.working is not None
        z, spacing = _NODES[:, None], None
        value, weight = series.working
        if self.family.has_modes:
            sd = true.sd.clip(1e-6 * self.sd)
            of_value = weight * (sd / self.sd) ** 2  # q's share of the precision of z
            of_others = (1 - of_value).clip(1e-8)
            near_others = z / np.sqrt(of_others) - of_value * (value - true.mean) / (sd * of_others)
            near_value = (series.value - true.mean + self.sd * np.sinh(z)) / sd
            z = np.sort([*np.broadcast_to(z, near_value.shape), *near_value, *near_others], axis=0)
            spacing = np.gradient(z, axis=0)
        x = true.mean + true.sd * z
        log_density = self.family.log_density(x, *self.outcomes(series), self.parameters, self.sd)
        # Up to a constant, the normal density of z divided by q is exp(quadratic·z² + linear·z).
        precision = weight / self.sd**2
        quadratic = (precision * true.sd**2 - 1) / 2
        linear = precision * true.sd * (true.mean - value)
        # The arrays are large, so each step works in place.
        weights = quadratic * z
        weights += linear
        weights *= z
        weights += log_density
        weights -= weights.max(axis=0)
        np.exp(weights, out=weights)
        if spacing is not None:
            weights *= spacing
        weights += 1e-300
        weights *= 1 / weights.sum(axis=0)
        return np.broadcast_to(z, weights.shape), weights

    def improved(self, series: Measurements, true: TrueValues) -> Working:
        """Take one step of expectation propagation, and return the new working values.

        In z, whose mean is 0 and whose variance is 1, q is exp(pull·z − ½ precision·z²). A full
        step would add 1/v − 1 to the precision, where v is the tilted variance, and then change the
        pull so that z has the tilted mean.
        """
        assert series.working is not None
        sd, (value, weight) = true.sd.clip(1e-6 * self.sd), series.working
        z, weights = self.tilted(series, true._replace(sd=sd))
        mean = np.einsum("nv,nv->v", z, weights)
        centred = z - mean
        variance = np.einsum("nv,nv,nv->v", centred, centred, weights).clip(0.25)
        old_precision = weight * (sd / self.sd) ** 2
        pull = old_precision * (value - true.mean) / sd
        precision = old_precision + _STEP * (1 / variance - 1)
        y, side = self.outcomes(series)
        _, settings = self.family.prepare(y, side, self.parameters, np.array(self.sd))
        reach = _REACH * np.maximum(1, 1 / (self.family.steepness(*settings) * sd))
        if self.family.has_modes:
            precision = np.minimum(precision, _MOST_PRECISION * (1 - old_precision))
        precision = np.maximum(precision, np.abs(pull + _STEP * mean) / reach + 1e-12)
        pull += _STEP * mean * (1 + precision - old_precision)
        return Working(true.mean + sd * pull / precision, precision * (self.sd / sd) ** 2)

    def outcomes(self, series: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """Return the values as the family takes them, and the side on which each is censored."""
        side = np.zeros(len(series.value)) if series.side is None else series.side
        return self._design.measurement.outcomes(self._p, series), side


def with_working_values(design: Design, histories: Histories, at: StandardParameters) -> Histories:
    """Return the histories with working values that suit the parameters `at`.

    A subject's working values depend on no other subject, so subjects are taken some at a time.
    """
    if not design.models_markers:
        return histories
    afresh = (replace(series, working=None) for series in histories.measurements)
    histories = started(design, histories.with_measurements(afresh), at.term_parameters)
    markers = [p for p, series in enumerate(histories.measurements) if series.working is not None]
    if not markers or not np.isfinite(np.concatenate([*leaves(at.mixed), at.psi], axis=None)).all():
        return histories
    size = int(np.clip(_NUMBERS_AT_ONCE // design.numbers_of_a_subject, 1, 2**11))
    chunks = np.split(np.arange(len(histories.ids)), range(size, len(histories.ids), size))
    parts = [_propagated(design, histories.take(chunk), at, markers) for chunk in chunks]
    measurements = list(histories.measurements)
    for p in markers:
        working = np.concatenate([np.array(part[p].working) for part in parts], axis=1)
        measurements[p] = replace(measurements[p], working=Working(*working))
    return histories.with_measurements(measurements)


def true_values(
    design: Design, histories: Histories, at: StandardParameters, markers: list[int]
) -> list[TrueValues]:
    """Return the true values of some markers, given all normal measurements and working values."""
    cohort = Cohort.of_gaussian_part(design, histories)
    effects = cohort.random_effects(at, design.measurement.errors)
    means = cohort.mean_paths(at.mixed.fixed_effects)
    paths, within = means + effects.mean.reshape(means.shape), effects.within(design.paths.width)
    return [
        FittedMeasurement(design, at, p).at_visits(histories.measurements[p], paths[p], within[p])
        for p in markers
    ]


def _propagated(
    design: Design, histories: Histories, at: StandardParameters, markers: list[int]
) -> list[Measurements]:
    """Return all the measurements, with those `markers`' working values after every sweep."""
    measurements = list(histories.measurements)
    for _ in range(_SWEEPS):
        current = true_values(design, histories.with_measurements(measurements), at, markers)
        for p, true in zip(markers, current, strict=True):
            series, fitted = measurements[p], FittedMeasurement(design, at, p)
            chosen, working = np.array(integrated(design, p, series)), np.array(series.working)
            true = TrueValues(true.mean[chosen], true.sd[chosen])
            working[:, chosen] = fitted.improved(series.take(chosen), true)
            measurements[p] = replace(series, working=Working(*working))
    return measurements
