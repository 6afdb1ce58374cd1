"""The term of the event: the probability of what was seen of it, given the hazard's rows.

A new model of the event is a subclass of `EventTerm`. `exact`, `bayes`, the checks, prediction and
`Fit.simulate` use nothing of it but the methods here.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jc_jax.model.description import Description
from jc_jax.runtime.arrays import Array, Float, contract, namespace, stored
from jc_jax.terms.base import (
    BySubject,
    Coefficients,
    EffectBlock,
    HazardRows,
    MarkerPath,
    Psi,
    RowBlock,
    Rows,
    Term,
    TermDerivatives,
)
from jc_jax.terms.nonlinear import NonlinearPart, Numbers, PathBasis, read
from jc_jax.terms.parameters import ParameterBlock

EventParameters = Float[Array, "parameters subjects"]
"""The values of an event term's `parameters`, block after block, on the standard scale. The numbers
of its `parts` follow them."""


class Outcomes(NamedTuple):
    """What was seen of the event, in each of the hazard's rows. A row of zeros says nothing."""

    exposure: Rows
    """The weight with which the subject was at risk, and is known to have had no event."""
    failed: Rows
    """One in each row that is read at an event."""
    window: Rows | None = None
    """The exposure during which an event is known to have come, if its time is not known."""

    @property
    def counted(self) -> Rows:
        """All the exposure of each row, inside a window or not."""
        return self.exposure if self.window is None else self.exposure + self.window


class EventData(NamedTuple):
    """All that an event term knows of its subjects."""

    outcomes: Outcomes
    path_bases: tuple[PathBasis, ...] = ()
    """The bases by which η reads the markers' paths. Each nonlinear part has one or two, in order,
    and then each `MarkerPath` among the term's `effects` has one."""
    numbers: Numbers | None = None
    """The numbers of the `parts`, which follow from θ. Only `prepare` is given them."""


class EventDerivatives(NamedTuple):
    """The log-probability ℓ = log p(outcomes | η, parameters), with its derivatives."""

    log_probability: BySubject
    score: Rows
    """∂ℓ/∂η"""
    information: Rows
    """About −∂²ℓ/∂η², and never negative. It only steers searches."""
    parameter_score: EventParameters
    """The derivative of ℓ in the term's parameters, with η held fixed."""


@dataclass(frozen=True)
class EventTerm(Term):
    """The probability of each subject's outcomes, given η.

    η is the linear predictor, plus the `parts` that the model's associations call for, plus any
    `added_part` of a subclass.
    """

    parts: tuple[NonlinearPart, ...] = field(default=(), kw_only=True)
    is_poisson: ClassVar[bool] = False
    """Whether ℓ = Σ (d·η − w·exp η), as in continuous time. A row's information is then d − score,
    which spares the likelihood a sum. With a window that is only approximate."""

    def __init_subclass__(cls) -> None:
        """Keep a new `log_probability` from inheriting the derivatives of another one."""
        if "log_probability" in vars(cls):
            for name in ("derivatives", "working_residuals", "is_poisson"):
                setattr(cls, name, vars(cls).get(name, vars(EventTerm)[name]))

    @classmethod
    @abstractmethod
    def of(cls, model: Description, link: str | None) -> Self | None:
        """Return the term for a model that is fitted with this link, or None to decline it."""

    @abstractmethod
    def log_probability(self, eta: Rows, parameters: EventParameters, seen: Outcomes) -> BySubject:
        """Return ℓ, which is zero for outcomes of zeros. The arrays may be NumPy's or JAX's."""

    @abstractmethod
    def conditional_survival(
        self, eta: Rows, parameters: EventParameters, past: Outcomes | None
    ) -> Float[Array, "times subjects"]:
        """Return the chance of no event up to each time, given none up to the time before.

        It is 1 for a time that is in the `past`. A prediction multiplies these chances together,
        and a simulation draws from them.
        """

    @abstractmethod
    def start(self, rate: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Return the constant η that gives this many events for each unit of exposure."""

    def shares(self, eta: Rows) -> Float[Array, "causes times subjects"]:
        """Return the chance that an event between two times of `conditional_survival` is of each
        cause."""
        return namespace(eta).ones((1, 1, 1), dtype=eta.dtype)

    def added_part(self, effects: Sequence[Rows], parameters: EventParameters) -> Rows:
        """Return what η has besides the linear predictor, as any function of the term's `effects`.

        A `MarkerPath` is given as the marker's true value in each row, in the marker's own units. A
        `Frailty` is given as its standard normal numbers. The result has all the hazard's rows, or
        else one row for each cause.
        """
        raise NotImplementedError("A term that has effects must say what they add to η.")

    @property
    def parameters(self) -> tuple[ParameterBlock, ...]:
        """The term's parameters, which stand first in ψ."""
        return ()

    @property
    def effects(self) -> tuple[EffectBlock, ...]:
        """The blocks of random effects on which `added_part` depends."""
        return ()

    @property
    def has_many_rows(self) -> bool:
        """Whether one node costs so much that it pays to give each dimension its own fineness."""
        return False

    @property
    def pilot(self) -> "EventTerm":
        """A gentler term with nearly the same mode, if Newton's method would crawl on this one."""
        return self

    def for_outcomes(self, outcomes: Sequence[Outcomes]) -> Self:
        """Return a term that gives the same results for these outcomes, and may be quicker."""
        return self

    def derivatives(
        self, eta: Rows, parameters: EventParameters, seen: Outcomes
    ) -> EventDerivatives:
        """Return ℓ with its derivatives, which are automatic unless this is overridden.

        Each row's information is taken as the sum of that row of the matrix −∂²ℓ/∂η∂η'.
        """
        import jax

        def scores(eta: Rows) -> tuple[Rows, tuple[BySubject, EventParameters]]:
            value, pull_back = jax.vjp(partial(self.log_probability, seen=seen), eta, parameters)
            score, parameter_score = pull_back(jax.numpy.ones_like(value))
            return score, (value, parameter_score)

        score, curvature, (value, parameter_score) = jax.jvp(
            scores, (eta,), (jax.numpy.ones_like(eta),), has_aux=True
        )
        return EventDerivatives(value, score, abs(curvature), parameter_score)

    def working_residuals(
        self, eta: Rows, parameters: EventParameters, seen: Outcomes
    ) -> tuple[Rows, Rows]:
        """Return each row's score and information as NumPy's arrays, for the checks of a fit.

        A term may override this in NumPy, so that the checks need not start JAX.
        """
        from jc_jax.runtime.settings import jax_settings

        with jax_settings():
            derivatives = self.derivatives(eta, parameters, seen)
            return np.asarray(derivatives.score), np.asarray(derivatives.information)

    def values_of(self, psi: Psi, numbers: Numbers | None = None) -> EventParameters:
        """Take the term's parameters from ψ, with their constraints, and add its parts' numbers."""
        values, first = [psi[:0]], 0
        for block in self.parameters:
            values.append(block.constraint.from_free(psi[first : first + len(block.labels)]))
            first += len(block.labels)
        if numbers is not None:
            each_part = zip(self.parts, self._by_part(numbers), strict=True)
            values += [part.with_thresholds(of_part, psi) for part, of_part in each_part]
        return namespace(psi).concatenate(values)

    def _by_part(self, parameters: EventParameters) -> list[Numbers]:
        """Split off each part's numbers, which are the last of the parameters."""
        ends = np.cumsum([0, *(part.size for part in self.parts)]).tolist()
        numbers = parameters[len(parameters) - ends[-1] :]
        return [numbers[first:last] for first, last in pairwise(ends)]

    def eta(
        self, rows: Sequence[Rows], parameters: EventParameters, path_bases: Sequence[PathBasis]
    ) -> Rows:
        """Return η from the blocks of rows that the term `reads`."""
        eta, blocks, bases, xp = rows[0], iter(rows[1:]), iter(path_bases), namespace(rows[0])
        if self.parts:
            by_cause = list(eta.reshape(-1, len(path_bases[0]), eta.shape[-1]))
            for part, numbers in zip(self.parts, self._by_part(parameters), strict=True):
                by_cause[part.cause] = by_cause[part.cause] + part.value(blocks, bases, numbers)
            eta = xp.concatenate(by_cause)
        if not self.effects:
            return eta
        effects = [
            read(next(bases), block) if isinstance(kind, MarkerPath) else block
            for kind, block in zip(self.effects, blocks, strict=True)
        ]
        added = self.added_part(effects, parameters[: sum(len(b.labels) for b in self.parameters)])
        return eta + xp.repeat(added, len(eta) // len(added), axis=0)

    @property
    def blocks(self) -> tuple[EffectBlock, ...]:
        """All the blocks of random effects that η depends on, besides the linear predictor."""
        return *(path for part in self.parts for path in part.reads), *self.effects

    # The rest makes it a `Term`, and no subclass needs to change it.

    @property
    def reads(self) -> tuple[RowBlock, ...]:
        return HazardRows(), *self.blocks

    def prepare(self, data: EventData, psi: Psi, residual_variance: Array) -> tuple[float, Array]:
        return 0.0, self.values_of(psi, data.numbers)

    def log_factor(self, rows: Sequence[Rows], data: EventData, settings: Array) -> BySubject:
        eta = self.eta(rows, settings, data.path_bases)
        return self.log_probability(eta, settings, data.outcomes)

    def differentiate(
        self, rows: Sequence[Rows], data: EventData, settings: Array
    ) -> tuple[BySubject, TermDerivatives]:
        """Apply the chain rule: `derivatives` in η, then automatic ones through `eta`."""
        import jax

        eta, pull_back = jax.vjp(partial(self.eta, path_bases=data.path_bases), rows, settings)
        at_eta = self.derivatives(eta, settings, data.outcomes)
        row_scores, through_eta = pull_back(at_eta.score)
        return at_eta.log_probability, TermDerivatives(
            tuple([score] for score in row_scores),
            at_eta.parameter_score + through_eta,
            None if self.is_poisson else at_eta.information,
        )

    def mean_information(self, seen: Outcomes, mean: TermDerivatives) -> Rows:
        """Return each row's mean information. A Poisson term's is its expected number of events."""
        if mean.information is not None:
            return mean.information
        ((score_times_point,), *_) = mean.rows
        return abs(seen.failed - score_times_point[:, 0])

    def curvature(
        self,
        coefficients: Sequence[Coefficients],
        data: EventData,
        settings: Array,
        mean: TermDerivatives,
    ) -> Float[Array, "rank rank subjects"]:
        """Return Σₙ wₙ sₙsₙ', for each row's mean information wₙ and its sₙ = ∂ηₙ/∂z at z = 0."""
        import jax

        eta = partial(self.eta, parameters=settings, path_bases=data.path_bases)
        _, linear_map = jax.linearize(eta, [block[:, 0] for block in coefficients])
        slopes = jax.vmap(linear_map, 1, 1)([block[:, 1:] for block in coefficients])
        weighted = slopes * self.mean_information(data.outcomes, mean)[:, None]
        return stored(contract(stored(weighted)[:, :, None], stored(slopes)[:, None], 0))
