"""The posterior of the whole joint model, by Hamiltonian Monte Carlo on the exact likelihood."""

from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any, ClassVar

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.errors import DataError
from jc_jax.guards.numbers import whole_number
from jc_jax.guards.text import counted, listing, quote
from jc_jax.methods.base import Estimator, JointLikelihoodMethod
from jc_jax.methods.bayes.priors import Horseshoe, freeze
from jc_jax.model.description import Description
from jc_jax.runtime.resources import Resources

__all__ = ["Bayes", "Horseshoe"]

_RANGES = {
    "chains": (1, 256),
    "warmup": (20, 10**6),
    "draws": (10, 10**6),
    "max_nodes": (32, 2**15),
}


@dataclass(frozen=True)
class Bayes(JointLikelihoodMethod):
    """Sample the posterior by Hamiltonian Monte Carlo. The random effects are integrated out.

    The trajectories follow a cheap surrogate of the posterior, and the posterior itself accepts or
    rejects each. If it is too far from normal for that, NumPyro's NUTS runs instead.

    Parameters
    ----------
    priors : dict, optional
        NumPyro distributions on your own scale, in place of the weakly informative defaults. A
        key is a `parameter` of `Fit.tidy`, for all its rows, or one row as `Fit.summary` names
        it. ``"correlation"`` takes an LKJ distribution, and ``"association"`` may take a
        `Horseshoe`. A dict such as ``{"family": "Normal", "loc": 0, "scale": 1}`` will also do.
    chains : int
        The number of chains. They run in parallel on the fit's `workers`, or `vmap_width` of them
        in one program.
    warmup : int
        The transitions of each chain that tune NUTS. A surrogate learns from at most as many
        points for each chain.
    draws : int
        The transitions of each chain that are kept.
    target_accept : float, optional
        If it is given, NUTS runs at once, with its step size tuned to this acceptance rate. Raise
        it if there are divergent transitions. Otherwise NUTS takes 0.9, or 0.95 for a horseshoe.
    max_nodes : int
        The most quadrature nodes a subject. A fit that needs more says so.

    Examples
    --------
    >>> import jc_jax as jc
    >>> from numpyro.distributions import HalfNormal
    >>> method = jc.Bayes(priors={"association[log(bili)]": HalfNormal(1.0)}, draws=2000)
    >>> method.to_dict()["priors"]
    {'association[log(bili)]': {'family': 'HalfNormal', 'scale': 1.0, 'low': 0.0}}
    """

    name: ClassVar[str] = "bayes"
    has_chains: ClassVar[bool] = True
    _: KW_ONLY
    priors: Any = ()
    chains: int = 4
    warmup: int = 300
    draws: int = 1000
    target_accept: float | None = None
    max_nodes: int = 512

    def __post_init__(self) -> None:
        object.__setattr__(self, "priors", freeze(() if self.priors is None else self.priors))
        for name, limits in _RANGES.items():
            object.__setattr__(self, name, whole_number(getattr(self, name), name, *limits))
        if (share := self.target_accept) is not None:
            if not isinstance(share, Real) or not 0 < share < 1:
                raise DataError(f"target_accept must lie between 0 and 1, not {quote(share)}.")
            object.__setattr__(self, "target_accept", float(share))

    @property
    def shrinks(self) -> bool:
        return any(isinstance(prior, Horseshoe) for _, prior in self.priors)

    @property
    def needs_nuts(self) -> bool:
        """Whether NUTS runs at once: on request, or as a horseshoe is far from normal."""
        return self.target_accept is not None or self.shrinks

    def describe(self) -> str:
        return "Bayesian" + ", with a horseshoe prior" * self.shrinks

    def explain(self) -> str:
        given = [f"{key} ({prior.to_dict()['family']})" for key, prior in self.priors]
        sampler = (
            "the No-U-Turn sampler of NumPyro" if self.needs_nuts else "Hamiltonian Monte Carlo"
        )
        return (
            f"The posterior of the joint model was sampled by {sampler}, in "
            f"{counted(self.chains, 'chains')} of {self.draws:,} draws after "
            f"{'' if self.needs_nuts else 'at most '}{self.warmup:,} of warm-up. The random "
            "effects were integrated out, in closed form and by quadrature. "
            "Priors were weakly informative on the standardised scale"
            + (f", except those of {listing(given, 20, str)}." if given else ".")
        )

    def check(self, model: Description, bootstrap: int) -> None:
        super().check(model, bootstrap)
        if model.weights or model.cluster:
            raise DataError(
                "A posterior takes subjects to be independent and equally sampled, so with weights "
                "or a cluster its intervals would be wrong. Use method='exact', whose standard "
                "errors are then the sandwich's."
            )
        of_sigma = [key for key, _ in self.priors if key.startswith(("var_", "correlation"))]
        if model.factors and of_sigma:
            raise DataError(
                f"With factors, {listing(of_sigma)} cannot have a prior of your own: a variance is "
                "a sum of several parameters. Leave out that prior, or the factors."
            )
        effects = sum(len(marker.random_terms) for marker in model.markers)
        if isinstance(model.factors, int) and model.factors > effects:
            raise DataError(
                f"{model.factors} factors are more than the {counted(effects, 'random effects')}. "
                "Use fewer, or none."
            )
        if bootstrap:
            raise DataError(
                "method='bayes' takes its intervals from the posterior, and has no bootstrap. "
                "Leave bootstrap out, or use method='exact' with it."
            )

    def estimator(self, design: Design, study: Study, seed: int, resources: Resources) -> Estimator:
        from jc_jax.methods.bayes.estimator import BayesEstimator

        return BayesEstimator(self, design, study, seed, resources)

    def to_dict(self) -> dict[str, Any]:
        options = {field.name: getattr(self, field.name) for field in fields(self)}
        return options | {"priors": {key: prior.to_dict() for key, prior in self.priors}}
