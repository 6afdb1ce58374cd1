"""Normal working values for the measurements that have no closed form.

They change no likelihood: see `terms.markers`. They only decide how near the closed form comes to
each subject's true distribution of the random effects, and so how few nodes the rest needs. They
are found by expectation propagation (Minka 2001). Let x ~ N(μ, s²) be a visit's true value given
all working values, and let μ* and s*² be its moments once p(y | x) takes the place of its own
q(x). Then q is changed until the two agree.
"""

from collections.abc import Iterator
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
"""All values are changed at once, so a full step could overshoot."""
_NODES = np.linspace(-5, 5, 31)
"""In SDs. An even spacing sees a sharp edge better than Gauss–Hermite's nodes do."""
_REACH = 10.0
"""A working value stays within so many SDs, or widths of the family's edge, of the path. Without
that, one in a heavy tail would pull with no curvature to stop it."""
_SWAY = 6.0
"""With heavy tails, the most precision that one value adds, relative to that of all else. The event
may yet show it to be an outlier, so the nodes must still reach where the others point."""
_NUMBERS = 2**20
"""In the subjects' covariances that are held at once."""


class TrueValues(NamedTuple):
    """One marker's true values at its visits, with their shifts, on the user's scale."""

    mean: Float[np.ndarray, " values"]
    sd: Float[np.ndarray, " values"]


class FittedMeasurement:
    """One marker's family, under one set of parameters."""

    def __init__(self, design: Design, at: StandardParameters, p: int) -> None:
        self._design, self._p, term = design, p, design.measurement.terms[p]
        self.family = term.family
        self.parameters = term.family.from_free(at.psi[term.family_places])
        self.sd = float(design.paths.marker_scale[p] * np.sqrt(at.mixed.residual_variance[p]))
        self._delta = at.psi[term.shift_places] * design.paths.marker_scale[p]

    def shift(self, series: Measurements) -> np.ndarray:
        """What the visit covariates add to each true value."""
        return self._delta @ standard_covariates(self._design.paths, self._p, series)

    def given(self, series: Measurements, path: Float[np.ndarray, "width subjects"]) -> np.ndarray:
        """Each visit's true value with its shift, for the subjects' standard coefficients."""
        paths, p = self._design.paths, self._p
        standard = np.vecdot(paths.basis(p, series.time), path.T[series.subject])
        return paths.marker_centre[p] + paths.marker_scale[p] * standard + self.shift(series)

    def at_visits(
        self,
        series: Measurements,
        path: Float[np.ndarray, "width subjects"],
        covariance: Float[np.ndarray, "width width subjects"],
    ) -> TrueValues:
        """From the moments of the subjects' standard coefficients."""
        paths, p = self._design.paths, self._p
        basis = paths.marker_scale[p] * paths.basis(p, series.time)
        variance = np.einsum("va,abv,vb->v", basis, covariance[..., series.subject], basis)
        return TrueValues(self.given(series, path), np.sqrt(variance.clip(0)))

    def mean(self, x: np.ndarray) -> np.ndarray:
        """That of a measurement, given the true value."""
        return self.family.mean(x, self.parameters, self._design.measurement.scores(self._p))

    def expected(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """That of a measurement whose true value is normal."""
        nodes = np.linspace(-7, 7, 71)
        weights = np.exp(-0.5 * nodes**2)
        return (
            sum(w * self.mean(mean + sd * z) for z, w in zip(nodes, weights, strict=True))
            / weights.sum()
        )

    def tilted(self, series: Measurements, now: TrueValues) -> tuple[np.ndarray, np.ndarray]:
        """Nodes z, for x = μ + sz, and their weights with p in the place of q: [nodes, values]."""
        assert series.working is not None
        z, width = np.broadcast_to(_NODES[:, None], (len(_NODES), len(now.sd))), np.ones(1)
        value, weight = series.working
        if self.family.has_modes:  # one may be at the measurement, and one where the others point
            sd = now.sd.clip(1e-6 * self.sd)
            own = weight * (sd / self.sd) ** 2
            rest = (1 - own).clip(1e-8)
            elsewhere = z / np.sqrt(rest) - own * (value - now.mean) / (sd * rest)
            there = (series.value - now.mean + self.sd * np.sinh(z)) / sd
            z = np.sort([*z, *there, *elsewhere], axis=0)
            width = np.gradient(z, axis=0)
        x = now.mean + now.sd * z
        log_weight = self.family.log_density(x, *self.outcomes(series), self.parameters, self.sd)
        log_weight += 0.5 * (weight * ((value - x) / self.sd) ** 2 - z**2)
        weights = width * np.exp(log_weight - log_weight.max(axis=0)) + 1e-300
        return z, weights / weights.sum(axis=0)

    def improved(self, series: Measurements, now: TrueValues) -> Working:
        """One step. Here q is taken in z, as exp(pull·z − ½ precision·z²)."""
        assert series.working is not None
        sd, (value, weight) = now.sd.clip(1e-6 * self.sd), series.working
        z, weights = self.tilted(series, now._replace(sd=sd))
        move = (z * weights).sum(axis=0)
        variance = ((z - move) ** 2 * weights).sum(axis=0).clip(0.25)
        old = weight * (sd / self.sd) ** 2
        pull, precision = old * (value - now.mean) / sd, old + _STEP * (1 / variance - 1)
        settings = self.family.prepare(*self.outcomes(series), self.parameters, np.array(self.sd))[
            1
        ]
        reach = _REACH * np.maximum(1, 1 / (self.family.steepness(*settings) * sd))
        if self.family.has_modes:
            precision = np.minimum(precision, _SWAY * (1 - old))
        precision = np.maximum(precision, np.abs(pull + _STEP * move) / reach + 1e-12)
        pull += _STEP * move * (1 + precision - old)
        return Working(now.mean + sd * pull / precision, precision * (self.sd / sd) ** 2)

    def outcomes(self, series: Measurements) -> tuple[np.ndarray, np.ndarray]:
        """The values and their sides, as the family takes them."""
        side = np.zeros(len(series.value)) if series.side is None else series.side
        return self._design.measurement.outcomes(self._p, series), side


def matched(design: Design, histories: Histories, at: StandardParameters) -> Histories:
    """With working values for these parameters. A subject's depend on no other subject."""
    if not design.models_markers:
        return histories
    afresh = tuple(replace(series, working=None) for series in histories.measurements)
    histories = started(design, replace(histories, measurements=afresh), at.term_parameters)
    markers = [p for p, series in enumerate(histories.measurements) if series.working is not None]
    if not markers or not np.isfinite(np.concatenate([*leaves(at.mixed), at.psi], axis=None)).all():
        return histories
    parts = [_propagated(design, part, at, markers) for part in _in_parts(design, histories)]
    found = list(histories.measurements)
    for p in markers:
        each = [np.array(part.measurements[p].working) for part in parts]
        found[p] = replace(found[p], working=Working(*np.concatenate(each, axis=1)))
    return replace(histories, measurements=tuple(found))


def true_values(
    design: Design, histories: Histories, at: StandardParameters, p: list[int]
) -> list[TrueValues]:
    """Those of some markers, given all measurements, or the working values in their place."""
    cohort = Cohort.of_gaussian_part(design, histories)
    effects = cohort.random_effects(at, design.measurement.errors)
    means = cohort.mean_paths(at.mixed.fixed_effects)
    path = means + effects.mean.reshape(means.shape)
    within = effects.within(design.paths.width)
    return [
        FittedMeasurement(design, at, one).at_visits(
            histories.measurements[one], path[one], within[one]
        )
        for one in p
    ]


def _in_parts(design: Design, histories: Histories) -> Iterator[Histories]:
    count, size = (
        len(histories.ids),
        int(np.clip(_NUMBERS // design.numbers_of_a_subject, 1, 2**11)),
    )
    return map(histories.take, np.split(np.arange(count), range(size, count, size)))


def _propagated(
    design: Design, histories: Histories, at: StandardParameters, markers: list[int]
) -> Histories:
    for _ in range(_SWEEPS):
        found = list(histories.measurements)
        for p, now in zip(markers, true_values(design, histories, at, markers), strict=True):
            series, chosen = found[p], np.array(integrated(design, p, found[p]))
            working = np.array(series.working)
            part = TrueValues(*(own[chosen] for own in now))
            working[:, chosen] = FittedMeasurement(design, at, p).improved(
                series.take(chosen), part
            )
            found[p] = replace(series, working=Working(*working))
        histories = replace(histories, measurements=tuple(found))
    return histories
