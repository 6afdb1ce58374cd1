"""The interface of a term: one factor of the integrand of the joint likelihood.

Subject i's likelihood is the density of their normal measurements x, which has a closed form, times
the mean of a product of terms over the random effects:

    Lᵢ = p(x) · E[ Πₖ termₖ(rows) | x ].

Each term reads some blocks of rows. A row is a linear function of the random effects, such as the
hazard's linear predictor at one time, or a coefficient of a marker's true path. The term may be any
differentiable function of its rows, and knows nothing of conditioning or of quadrature.

Every array has subjects on its last axis, and a term gives one value for each subject. A term is a
static argument of compiled code, so it is frozen and holds no data.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jc_jax.runtime.arrays import Array, Float

BySubject = Float[Array, " subjects"]
Rows = Float[Array, "rows subjects"]
Coefficients = Float[Array, "rows 1+rank subjects"]
"""Rows as linear functions of (1, z), for the standard normal z over which the integral runs."""
Psi = Float[Array, "parameters subjects"]
"""A copy of ψ for each subject, so that a derivative in it is the subject's score."""

MOST_ROWS = 128
"""A sum of up to this many rows is written out, since XLA would not vectorise a reduction."""


@dataclass(frozen=True)
class HazardRows:
    """The block that holds the hazard's linear predictor η, with a row for each time read."""


@dataclass(frozen=True)
class MarkerPath:
    """The block that holds one marker's true path: its `size` coefficients on the standard terms.

    Reading it makes each of that marker's random effects a dimension of the integral.
    """

    marker: int
    size: int


@dataclass(frozen=True)
class Frailty:
    """The block of standard normal random effects that no measurement bears on.

    A term scales them by parameters of its own. Terms that give one `name` share the effects.
    """

    name: str
    size: int = 1


EffectBlock = MarkerPath | Frailty
RowBlock = HazardRows | EffectBlock


class TermDerivatives(NamedTuple):
    """The derivatives of a term's logarithm at one point of the integral, or their means."""

    rows: tuple[list[Array], ...]
    """The score in each block that the term reads. A block may be given in several pieces, which
    spares the loop over the nodes from joining them."""
    settings: Any
    """The score in each of the term's settings."""
    information: Rows | None = None
    """Minus the second derivative in each row, if the term's `curvature` needs its mean."""


@dataclass(frozen=True)
class Term(ABC):
    """A factor of the integrand, whose logarithm is a constant plus `log_factor`."""

    @property
    @abstractmethod
    def reads(self) -> tuple[RowBlock, ...]:
        """The blocks of rows on which the term depends, in the order in which it is given them."""

    @abstractmethod
    def prepare(
        self, data: Any, psi: Psi, residual_variance: Float[Array, "markers subjects"]
    ) -> tuple[BySubject | float, Any]:
        """Work out once what is the same at every node: the constant, and the term's settings."""

    @abstractmethod
    def log_factor(self, rows: Sequence[Rows], data: Any, settings: Any) -> BySubject:
        """Return the part of the term's logarithm that depends on the random effects."""

    def differentiate(
        self, rows: Sequence[Rows], data: Any, settings: Any
    ) -> tuple[BySubject, TermDerivatives]:
        """Return `log_factor` with its derivatives. They are automatic, unless overridden."""
        import jax

        def log_factor(rows: Sequence[Rows], settings: Any) -> BySubject:
            return self.log_factor(rows, data, settings)

        value, pull_back = jax.vjp(log_factor, rows, settings)
        row_scores, settings_score = pull_back(jax.numpy.ones_like(value))
        return value, TermDerivatives(tuple([score] for score in row_scores), settings_score)

    def curvature(
        self, coefficients: Sequence[Coefficients], data: Any, settings: Any, mean: TermDerivatives
    ) -> Float[Array, "rank rank subjects"] | float:
        """Return a matrix that is large along the directions of z in which the term is not flat.

        The quadrature puts its finest axes there. It changes the work, and never the result. `mean`
        has the derivatives' means given all that was observed, each score in a row times (1, z).
        """
        return 0.0
