"""One evaluation of a study's likelihood, with what a search reads from it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jc_jax.likelihood import joint
from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.groups import StudyResults

_MOST_KEPT = 2**17
"""With more subjects, an evaluation that may not be wanted again takes too much memory to keep."""


class EvaluatedPoint:
    """The log-likelihood at one position, by one quadrature.

    At most points a search reads only the value and the gradient. So what is known of each subject
    is gathered from the kernel's results when it is first asked for. A large study keeps only a
    part of those results, and is evaluated again if the rest is wanted.

    Attributes
    ----------
    log_likelihood : float
        The weighted sum over the subjects, on the standard scale.
    gradient : array [free]
    """

    def __init__(
        self,
        position: Position,
        quadrature: Quadrature,
        evaluate: Callable[..., StudyResults],
    ) -> None:
        self.position, self.quadrature, self._evaluate = position, quadrature, evaluate
        self._is_small = len(quadrature.placement.shift.T) <= _MOST_KEPT
        results = evaluate(position.x, self._is_small)
        self.log_likelihood, self.gradient = results.log_likelihood, results.gradient
        self._results: StudyResults | joint.Evaluation | None = results

    def moved_to(self, x: Float[np.ndarray, " free"]) -> "EvaluatedPoint":
        """Evaluate another vector with the same layout, while the nodes stay where they are."""
        return EvaluatedPoint(self.position._replace(x=x), self.quadrature, self._evaluate)

    @property
    def evaluation(self) -> joint.Evaluation:
        """All that the kernel found. It replaces the kernel's results, which take as much room."""
        results = self._results
        if not isinstance(results, joint.Evaluation):
            if results is None or not self._is_small:
                results = self._evaluate(self.position.x, True)
            self._results = results = results.evaluation()
        return results

    @property
    def sums(self) -> joint.Evaluation:
        """The `evaluation`, perhaps without its `subjects`."""
        results = self._kept()
        return results.sums() if isinstance(results, StudyResults) else results

    @cached_property
    def by_subject(self) -> Float[np.ndarray, " size"]:
        """Each subject's log-likelihood, without their weight."""
        return self._of_subjects("log_likelihood")

    @cached_property
    def adapted(self) -> Quadrature:
        """This point's quadrature, with each subject's nodes moved to their posterior here."""
        return self.quadrature.adapted(*map(self._of_subjects, ("moments", "curvature")))

    def set_aside(self) -> None:
        """Free a large study's results for each subject. If they are wanted after all, the point is
        evaluated again."""
        if not self._is_small:
            self._results = None

    def _kept(self) -> StudyResults | joint.Evaluation:
        if self._results is None:
            self._results = self._evaluate(self.position.x)
        return self._results

    def _of_subjects(self, field: str) -> Any:
        if isinstance(results := self._kept(), StudyResults):
            return results.by_subject(field)
        return getattr(results.subjects, field)


def placing(evaluation: joint.Evaluation) -> tuple[Any, Any]:
    """The moments and the curvature of each subject, which `Quadrature.adapted` follows."""
    return evaluation.subjects.moments, evaluation.subjects.curvature
