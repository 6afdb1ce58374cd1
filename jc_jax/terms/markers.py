"""The measurements that have no closed form: those of other families, and censored ones.

The closed form holds a normal working value x̃ with the weight w in the place of each, through

    q(x) = exp[−w(x̃ − x)² / 2σ²] / (σ√2π).

The integral has the factor p(y | x) / q(x), so the likelihood is exact for any working values.
Good ones leave that factor nearly flat: see `design.markers.working`.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from jc_jax.families import Family
from jc_jax.runtime.arrays import Array, Float, contract, map_arrays, namespace, stored

Rows = Float[Array, "visits subjects"]
Subjects = Float[Array, " subjects"]
Path = Float[Array, "terms subjects"]


class Values(NamedTuple):
    """One marker's such measurements, on the user's scale. Rows of zeros fill the arrays."""

    seen: Rows
    value: Rows
    side: Rows
    basis: Float[Array, "visits terms subjects"]
    """x = centre + basis·(the path's standard coefficients) + covariates·δ"""
    covariates: Float[Array, "visits columns subjects"]
    centre: Subjects
    log_unit: Subjects
    """Of the standard scale."""
    root: Rows
    """√w, per standard unit."""
    target: Rows
    """root·x̃"""


class Settings(NamedTuple):
    """What a marker's factor needs of the parameters, besides its path.

    Each has a row for every visit, so that their derivatives need no sum at each node.
    """

    offset: Rows
    of_family: tuple[Rows, ...]
    precision: Rows
    """1/σ², on the standard scale."""


@dataclass(frozen=True)
class MarkerTerm:
    """One marker's family, and where its parameters stand in ψ."""

    family: Family
    own: range
    shifts: range
    """δ, the coefficients of its visit covariates."""

    def prepare(
        self, values: Values, psi: Float[Array, "own subjects"], variance: Subjects
    ) -> tuple[Subjects, Settings]:
        """The part of log[p/q] that is the same for every path, and the settings of the rest."""
        xp, offset = namespace(psi), values.centre
        variance = xp.ones_like(offset) if self.family.is_discrete else variance
        log_sd = values.log_unit + 0.5 * xp.log(variance)
        if self.shifts:
            offset += contract(
                values.covariates, psi[None, self.shifts.start : self.shifts.stop], 1
            )
        own = self.family.from_free(psi[self.own.start : self.own.stop])
        constant, of_family = self.family.prepare(values.value, values.side, own, xp.exp(log_sd))
        constant = values.seen * (constant + log_sd + 0.5 * math.log(2 * math.pi))
        settings = Settings(offset, of_family, 1 / variance)
        by_visit = map_arrays(lambda array: xp.broadcast_to(array, values.seen.shape), settings)
        return constant.sum(axis=0), by_visit

    def log_factor(self, values: Values, path: Path, settings: Settings) -> Subjects:
        """The rest of log[p/q], for the coefficients of the subjects' true paths."""
        x = settings.offset + contract(values.basis, path[None], 1)
        return _over_visits(self._by_visit(values, settings._replace(offset=x)))

    def derivatives(
        self, values: Values, path: Path, settings: Settings
    ) -> tuple[Subjects, list[Subjects], Settings]:
        """`log_factor`, with automatic derivatives in the path's terms and in the settings."""
        import jax

        x = settings.offset + contract(values.basis, path[None], 1)
        each, pull_back = jax.vjp(partial(self._by_visit, values), settings._replace(offset=x))
        (scores,) = pull_back(jax.numpy.ones_like(each))
        each, scores = stored(each), scores._replace(offset=stored(scores.offset))
        d_path = [_over_visits(scores.offset * term) for term in values.basis.swapaxes(0, 1)]
        return _over_visits(each), d_path, scores

    def _by_visit(self, values: Values, at: Settings) -> Rows:
        """Here the offset is the whole of x."""
        working = 0.5 * at.precision * (values.target - values.root * at.offset) ** 2
        return values.seen * self.family.kernel(at.offset, *at.of_family) + working


def _over_visits(rows: Rows) -> Subjects:
    """The sum, by halves. XLA vectorises that, and not a reduction over the first axis."""
    if (half := len(rows) // 2) == 0:
        return rows[0]
    total = _over_visits(rows[:half] + rows[half : 2 * half])
    return total + rows[-1] if len(rows) % 2 else total


@dataclass(frozen=True)
class Measuring:
    """How the markers are measured, if not all with independent normal errors and nothing else.

    Like a `Term`, it is a static argument of compiled code.
    """

    markers: tuple[MarkerTerm, ...]
    correlated: tuple[int, ...] = ()
    correlations: range = range(0)
    """Where their errors' correlations stand in ψ."""

    @property
    def has_modes(self) -> bool:
        """Whether the integrand may have several modes."""
        return any(term.family.has_modes for term in self.markers)
