"""What a term is: the log-probability of a subject's outcomes, from rows of a linear predictor.

A term knows nothing of markers, random effects or quadrature. Its arrays have subjects on the
last axis, and it gives one value a subject. A term is a static argument of compiled code, so it is
frozen and holds no data.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jc_jax.model.description import Description
from jc_jax.runtime.arrays import Array, Float, namespace

Rows = Float[Array, "rows subjects"]
Own = Float[Array, "own subjects"]
"""The term's own parameters ψ, in the order of `Term.parameters`."""


class Outcomes(NamedTuple):
    """What was seen of the event, in each row of the predictor. Zeros say nothing."""

    exposure: Rows
    failed: Rows
    window: Rows | None = None
    """The exposure during which an event is known to have come, if its time is not known."""

    @property
    def counted(self) -> Rows:
        """All the exposure of each row."""
        return self.exposure if self.window is None else self.exposure + self.window


class Parameter(NamedTuple):
    """One of a term's own parameters. It is a real number, and a row of the tidy table."""

    name: str
    start: float
    prior_sd: float
    """Of its normal prior, which is centred at the start."""


class Derivatives(NamedTuple):
    """ℓ = log p(y | η, ψ) and its derivatives."""

    log_probability: Float[Array, " subjects"]
    score: Rows
    """∂ℓ/∂η"""
    information: Rows
    """About −∂²ℓ/∂η², and not negative. It only steers searches."""
    own_score: Own
    """∂ℓ/∂ψ"""


@dataclass(frozen=True)
class Term(ABC):
    """See the module. `exact`, `bayes`, prediction and `Fit.simulate` use nothing else of it."""

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    is_poisson: ClassVar[bool] = False
    """Whether the information is about |failed − score|, which spares the likelihood a sum."""

    @classmethod
    @abstractmethod
    def of(cls, model: Description, link: str | None) -> Self | None:
        """The term for a model that is fitted with this link, or None if it is not for that one."""

    @abstractmethod
    def log_probability(self, eta: Rows, own: Own, seen: Outcomes) -> Float[Array, " subjects"]:
        """ℓ, which is zero for outcomes of zeros."""

    @abstractmethod
    def conditional_survival(
        self, eta: Rows, own: Own, past: Outcomes | None
    ) -> Float[Array, "times subjects"]:
        """The chance of no event up to each time, given none by the time before. It is 1 for a time
        in the `past`. Predictions multiply these chances, and simulations draw from them.
        """

    def shares(self, eta: Rows) -> Float[Array, "causes times subjects"]:
        """Given an event between two of those times, the chance that it is of each cause."""
        return namespace(eta).ones((1, 1, 1), dtype=eta.dtype)

    @abstractmethod
    def start(self, rate: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """The constant η that gives this many events per unit of exposure."""

    @property
    def has_many_rows(self) -> bool:
        """Whether a node is so dear that a graded rule pays."""
        return False

    @property
    def pilot(self) -> "Term":
        """A gentler term with nearly the same mode, if Newton's method would crawl on this one."""
        return self

    def derivatives(self, eta: Rows, own: Own, seen: Outcomes) -> Derivatives:
        """By automatic differentiation. The information is the sum of each row of −∂²ℓ/∂η∂η'."""
        import jax

        def scores(eta: Rows) -> tuple[Rows, tuple[Array, Own]]:
            value, pull_back = jax.vjp(partial(self.log_probability, seen=seen), eta, own)
            score, own_score = pull_back(jax.numpy.ones_like(value))
            return score, (value, own_score)

        score, bend, (value, own_score) = jax.jvp(
            scores, (eta,), (jax.numpy.ones_like(eta),), has_aux=True
        )
        return Derivatives(value, score, abs(bend), own_score)
