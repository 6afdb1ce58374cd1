"""Maximum likelihood for the whole joint model, with no approximation but a checked quadrature."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.guards.numbers import whole_number
from jc_jax.guards.text import quote
from jc_jax.methods.base import Estimator, JointLikelihoodMethod
from jc_jax.methods.exact.penalty import Penalty, as_penalty
from jc_jax.model.description import Description
from jc_jax.runtime.resources import Resources

__all__ = ["Exact", "Penalty"]


@dataclass(frozen=True)
class Exact(JointLikelihoodMethod):
    """Maximise the joint likelihood of the markers and the events.

    The fit has Wald intervals and a log-likelihood, and needs no bootstrap. The integral over the
    random effects is refined until a finer rule changes nothing that matters.

    Parameters
    ----------
    tolerance : float, optional
        The most that a finer rule may change the log-likelihood, or an estimate in standard
        errors. The default is 0.001, or 0.05 where the integral needs quasi-Monte Carlo. With
        markers that are not normal, or are censored, it is 0.005 and 0.1.
    max_nodes : int
        The most nodes a subject, from 512 to 32,768. Fewer bound the time that a hard integral
        takes; a fit that needs more says so.
    penalty : {"ridge", "lasso"} or Penalty, optional
        Shrink the associations, by a strength that is chosen from the data unless a `Penalty`
        fixes it. The fit then has no Wald intervals.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Exact(tolerance=1e-4).describe()
    'exact likelihood'
    """

    name: ClassVar[str] = "exact"
    uses_scipys_blas: ClassVar[bool] = False
    _: KW_ONLY
    tolerance: float | None = None
    max_nodes: int = 2**15
    penalty: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "penalty", as_penalty(self.penalty))
        object.__setattr__(self, "max_nodes", whole_number(self.max_nodes, "max_nodes", 512, 2**15))
        if self.tolerance is None:
            return
        if not isinstance(self.tolerance, Real) or not 1e-7 <= self.tolerance < 1:
            raise DataError(
                f"tolerance must be from 1e-7 to below 1, as 0.001 is, not {quote(self.tolerance)}."
            )
        object.__setattr__(self, "tolerance", float(self.tolerance))

    @property
    def is_penalised(self) -> bool:
        return self.penalty is not None and self.penalty.strength != 0

    def describe(self) -> str:
        if not self.is_penalised:
            return "exact likelihood"
        kind = self.penalty.kind
        return f"exact likelihood, with a{'n' * (kind[0] == 'e')} {kind} penalty"

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON values. No penalty is left out, so that older releases read them."""
        options = super().to_dict()
        return {name: value for name, value in options.items() if value or name != "penalty"}

    def explain(self) -> str:
        return (
            "The joint likelihood of the markers and the events was maximised. The random effects "
            "were integrated out of the density of normal measurements in closed form. The few "
            "combinations of them on which the rest depends were integrated by adaptive "
            "quadrature, which was checked against a finer rule."
        ) + (f" {self.penalty.explain()}" if self.is_penalised else "")

    def check(self, model: Description, bootstrap: int) -> None:
        super().check(model, bootstrap)
        if self.is_penalised and (nonlinear := model.nonlinear_associations):
            raise DataError(
                "A penalty shrinks straight associations alone, and that of "
                f"{quote(nonlinear[0][0].expression)} is curved or is a product. Select the "
                "markers without it, and then fit those with no penalty."
            )

    def estimator(self, design: Design, study: Study, seed: int, resources: Resources) -> Estimator:
        from jc_jax.methods.exact.estimator import ExactEstimator
        from jc_jax.methods.exact.penalised.estimator import PenalisedEstimator

        kind = PenalisedEstimator if self.is_penalised else ExactEstimator
        return kind(design, study, seed, resources, self)
