"""The terms of the likelihood: the factors of its integrand. `terms.base` has their interface.

A new model of the event is a file here, and a line of `EVENT_TERMS`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib import import_module

from jc_jax.model.description import Description
from jc_jax.runtime.arrays import Array, namespace
from jc_jax.terms.base import EffectBlock, HazardRows, Term
from jc_jax.terms.event import EventTerm
from jc_jax.terms.markers import MeasurementTerm

EVENT_TERMS = [
    "grid.GridHazard",
    "continuous.ContinuousHazard",
]
"""The module and the class of each event term. A model gets the first that accepts it."""


def event_term(model: Description, link: str | None) -> EventTerm:
    """Find the term of a model's event, if it is fitted with this link."""
    paths = (path.split(".") for path in EVENT_TERMS)
    kinds = (getattr(import_module(f"{__name__}.{module}"), name) for module, name in paths)
    return next(term for kind in kinds if (term := kind.of(model, link)) is not None)


@dataclass(frozen=True)
class NormalErrors:
    """Where ψ enters the Gaussian part. The default has independent errors, and no shifts."""

    shift_places: tuple[range, ...] = ()
    """For each marker, where the coefficients of its visit covariates stand in ψ."""
    correlated: tuple[int, ...] = ()
    """The markers whose errors at one visit are correlated."""
    correlation_places: range = range(0)
    """Where those correlations stand in ψ."""


@dataclass(frozen=True)
class Terms:
    """The form of a likelihood: its list of terms, and the errors of its Gaussian part.

    It is the static argument of compiled code. So it holds only what some subjects need, and
    models that differ in nothing else share their code.
    """

    event: EventTerm
    measurements: tuple[MeasurementTerm, ...] = ()
    errors: NormalErrors = NormalErrors()

    def __iter__(self) -> Iterator[Term]:
        return iter((self.event, *self.measurements))

    @property
    def effects(self) -> tuple[EffectBlock, ...]:
        """The distinct blocks of random effects that some term reads, besides the hazard's rows."""
        blocks = (block for term in self for block in term.reads)
        return tuple(dict.fromkeys(b for b in blocks if not isinstance(b, HazardRows)))

    @property
    def has_modes(self) -> bool:
        """Whether the integrand may have several modes."""
        return any(term.family.has_modes for term in self.measurements)

    def read(self, hazard: Array, effects: Array) -> list[list[Array]]:
        """Hand each term its blocks, from the hazard's rows and the rows of all the `effects`."""
        blocks: dict[object, Array] = {HazardRows(): hazard}
        first = 0
        for block in self.effects:
            blocks[block] = effects[first : first + block.size]
            first += block.size
        return [[blocks[block] for block in term.reads] for term in self]

    def gathered(self, scores: Iterable[tuple[EffectBlock, Array]], like: Array) -> Array:
        """Undo `read` for some scores in blocks of effects. A block gets the sum of its scores.

        `like` is an array with one entry for each subject.
        """
        xp = namespace(like)
        totals = {block: xp.zeros((block.size, len(like)), like.dtype) for block in self.effects}
        for block, score in scores:
            totals[block] = totals[block] + score
        return xp.concatenate(list(totals.values()))
