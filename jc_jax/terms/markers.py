"""The term of a marker whose measurements have no closed form: another family, or censored values.

Such a measurement y has the density p(y | x), where x, in this file, is its true value. The
Gaussian part of the likelihood cannot hold that. In its place it holds a normal working value x̃
with a weight w, through

    q(x) = exp[−w(x̃ − x)² / 2σ²] / (σ√2π).

This term is the product of p(y | x) / q(x) over the marker's visits. So q cancels, and the
likelihood is exact for any working values. Good ones leave the term nearly flat, so that few nodes
integrate it: see `design.markers.working`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from jc_jax.families import Family
from jc_jax.runtime.arrays import Array, Float, contract, map_arrays, namespace, stored
from jc_jax.terms.base import BySubject, Coefficients, MarkerPath, Psi, Term, TermDerivatives
from jc_jax.terms.parameters import entries_at

ByVisit = Float[Array, "visits subjects"]


class Values(NamedTuple):
    """One marker's measurements that have no closed form, on the user's scale.

    A subject with fewer of them than another has rows of zeros. The true value at a visit is

        x = centre + basis·(the path's standard coefficients) + covariates·δ.
    """

    seen: ByVisit
    """One for a row that holds a measurement."""
    value: ByVisit
    side: ByVisit
    """−1 or 1 if the measurement lies below or above `value`, and 0 if it equals it."""
    basis: Float[Array, "visits terms subjects"]
    covariates: Float[Array, "visits columns subjects"]
    centre: BySubject
    log_unit: BySubject
    """The logarithm of one standard unit of the marker."""
    root: ByVisit
    """√w, divided by that unit."""
    target: ByVisit
    """`root` times the working value x̃."""


class VisitSettings(NamedTuple):
    """What a marker's term needs of the parameters, besides the marker's path.

    Each array has a row for every visit, so that its derivative needs no sum at each node.
    """

    offset: ByVisit
    """The part of x that is not the path's: the centre, and the shift by visit covariates."""
    of_family: tuple[ByVisit, ...]
    precision: ByVisit
    """1/σ², on the standard scale."""


@dataclass(frozen=True)
class MeasurementTerm(Term):
    """The product of p(y | x) / q(x) over one marker's visits."""

    path: MarkerPath
    family: Family
    family_places: range
    """Where the family's parameters stand in ψ."""
    shift_places: range
    """Where δ, the coefficients of the marker's visit covariates, stand in ψ."""

    @property
    def reads(self) -> tuple[MarkerPath]:
        return (self.path,)

    def prepare(
        self, data: Values, psi: Psi, residual_variance: Float[Array, "markers subjects"]
    ) -> tuple[BySubject, VisitSettings]:
        xp, offset = namespace(psi), data.centre
        variance = residual_variance[self.path.marker]
        variance = variance if self.family.has_noise else xp.ones_like(offset)
        log_sd = data.log_unit + 0.5 * xp.log(variance)
        if self.shift_places:
            offset += contract(data.covariates, entries_at(psi, self.shift_places)[None], 1)
        parameters = self.family.from_free(entries_at(psi, self.family_places))
        constant, of_family = self.family.prepare(data.value, data.side, parameters, xp.exp(log_sd))
        # Dividing by q brings in σ√2π.
        constant = data.seen * (constant + log_sd + 0.5 * math.log(2 * math.pi))
        settings = VisitSettings(offset, of_family, 1 / variance)
        by_visit = map_arrays(lambda array: xp.broadcast_to(array, data.seen.shape), settings)
        return constant.sum(axis=0), by_visit

    def log_factor(self, rows: Sequence[Array], data: Values, settings: VisitSettings) -> BySubject:
        return _sum_of_visits(self._by_visit(data, _at_path(rows, data, settings)))

    def differentiate(
        self, rows: Sequence[Array], data: Values, settings: VisitSettings
    ) -> tuple[BySubject, TermDerivatives]:
        """Differentiate each visit automatically, and write out the sums over the visits.

        The path enters through x alone, so its score is Σ (∂/∂x)·basis.
        """
        import jax

        by_visit, pull_back = jax.vjp(partial(self._by_visit, data), _at_path(rows, data, settings))
        (scores,) = pull_back(jax.numpy.ones_like(by_visit))
        by_visit, scores = stored(by_visit), scores._replace(offset=stored(scores.offset))
        basis = data.basis.swapaxes(0, 1)
        path_score = [_sum_of_visits(scores.offset * function)[None] for function in basis]
        return _sum_of_visits(by_visit), TermDerivatives((path_score,), scores)

    def steepness(
        self, path: Coefficients, data: Values, settings: VisitSettings
    ) -> Float[Array, "visits 1+rank subjects"]:
        """Return each true value's coefficients on (1, z), in units as steep as a probit's."""
        per_unit = data.seen * self.family.steepness(*settings.of_family)
        return contract(data.basis[:, :, None], path[None], 1) * per_unit[:, None]

    def curvature(
        self,
        coefficients: Sequence[Coefficients],
        data: Values,
        settings: VisitSettings,
        mean: TermDerivatives,
    ) -> Float[Array, "rank rank subjects"]:
        """Measure how far the term is from flat along each direction of z.

        The working values take up the second derivative, so it is the third that counts. A value
        with the information w, whose x has the SD s, adds about ws³ to a third cumulant.
        """
        path = coefficients[0][:, 1:]
        slopes = contract(data.basis[:, :, None], path[None], 1)
        steepness = self.steepness(path, data, settings)
        sd = namespace(path).sqrt(contract(steepness, steepness, 1))
        weight = settings.precision * data.root**2 * sd.clip(max=1)
        weighted = stored(slopes * weight[:, None])
        return stored(contract(weighted[:, :, None], stored(slopes)[:, None], 0))

    def _by_visit(self, data: Values, at: VisitSettings) -> ByVisit:
        """Return log[p/q] less its constant, for settings whose offset is the whole of x."""
        working = 0.5 * at.precision * (data.target - data.root * at.offset) ** 2
        return data.seen * self.family.kernel(at.offset, *at.of_family) + working


def _at_path(rows: Sequence[Array], data: Values, settings: VisitSettings) -> VisitSettings:
    """Add the true path to the offset, which is then the true value x."""
    (path,) = rows
    return settings._replace(offset=settings.offset + contract(data.basis, path[None], 1))


def _sum_of_visits(rows: ByVisit) -> BySubject:
    """Add the rows by halves. XLA vectorises that, and not a reduction over the first axis."""
    if (half := len(rows) // 2) == 0:
        return rows[0]
    total = _sum_of_visits(rows[:half] + rows[half : 2 * half])
    return total + rows[-1] if len(rows) % 2 else total
