"""What every method is: frozen options, which make an estimator, which gives estimates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jc_jax.data.study import Coding, Histories, Study
from jc_jax.design import Design
from jc_jax.design.hazard.timeline import observe
from jc_jax.design.identifiability.rank import check_identifiable
from jc_jax.design.parameters import UserParameters
from jc_jax.design.scaling import Scaling
from jc_jax.errors import DataError
from jc_jax.guards.text import listing
from jc_jax.model.description import Description
from jc_jax.model.marker import refuse_unless_normal
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources

NO_INTERVAL = "no interval"
"""The flag of a row whose draws do not measure its uncertainty."""


class Optimisation(NamedTuple):
    """How one optimisation behind the point estimate ended."""

    step: str
    """Such as "markers given the event time"."""
    part: str
    """Such as the pair of markers or the imputation; it may be empty."""
    status: Status
    evaluations: int
    """Of the likelihood; 0 for a maximum in closed form."""


class PenaltyPath(NamedTuple):
    """The associations under each strength of a penalty, from the strongest."""

    strength: Float[np.ndarray, " strengths"]
    deviance: Float[np.ndarray, " strengths"]
    """In cross-validation, less the least. Like its `std_error`, it is NaN for a fixed strength."""
    std_error: Float[np.ndarray, " strengths"]
    estimate: Float[np.ndarray, "strengths associations"]
    sd: Float[np.ndarray, " associations"]
    """Of what each multiplies. The penalty is on the estimate times this."""
    frequency: Float[np.ndarray, " associations"]
    """The share of the resamples that select each; NaN if there are none."""


@dataclass(frozen=True)
class Estimate:
    """A method's answer for the data as they are. It holds nothing about a single subject."""

    parameters: UserParameters
    optimisations: tuple[Optimisation, ...] = ()
    log_likelihood: float | None = None
    """With all constants, on the user's scale."""
    free_parameters: int | None = None
    std_error: Float[np.ndarray, " rows"] | None = None
    """From the Hessian, along `Design.table`; NaN where there is none. Wald intervals are formed
    on the log scale for variances and residual SDs, and on Fisher's for correlations."""
    monte_carlo_error: Float[np.ndarray, " rows"] | None = None
    draws: UserParameters | None = None
    """With leading axes [chains, draws]: from the posterior or, when there is a `std_error`,
    from the normal approximation at the maximum."""
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    """Each [chains, draws], under ArviZ's names."""
    flags: dict[int, str] = field(default_factory=dict)
    """A few words for each row that should not be taken at face value, such as "boundary"."""
    details: dict[str, Any] = field(default_factory=dict)
    """The method's own diagnostics, as JSON values under snake_case names."""
    notes: tuple[str, ...] = ()
    """Sentences that a reader of the table should know, and that call for no action."""
    warnings: tuple[str, ...] = ()
    """Each becomes a `ConvergenceWarning`, and names a cause and a remedy."""
    hazard_covariance: Float[np.ndarray, "coefficients coefficients"] | None = None
    """Behind `std_error`, on the user's scale. It is kept for comparing competing causes."""
    path: PenaltyPath | None = None
    freedom: Float[np.ndarray, " rows"] | None = None
    """With clusters, the degrees of freedom of each row's interval and test."""


class Replicates(NamedTuple):
    """Bootstrap estimates, each field with a first axis of replicates."""

    parameters: UserParameters
    status: Int[np.ndarray, " replicates"]
    """The worst `Status` in each. Those worse than DIVERGED are left out, with a count."""
    details: dict[str, np.ndarray]
    """One number a replicate, such as how many strata were shared."""


class Segment(NamedTuple):
    """Successive transitions of one chain. Warm-up and draws are numbered together, from 0."""

    chain: int
    first: int
    arrays: dict[str, np.ndarray]
    """Each has a first axis of transitions."""


class ChainStore(ABC):
    """Where a checkpoint keeps the chains of one density. Several threads may write at once."""

    @property
    @abstractmethod
    def is_interrupted(self) -> bool:
        """Whether a batch around this fit was stopped. Ctrl-C reaches only the main thread."""

    @abstractmethod
    def read(self) -> Iterator[Segment]:
        """Every segment that is whole. They may overlap, and leave gaps."""

    @abstractmethod
    def write(self, segment: Segment) -> None:
        """Keep a segment, safe from a kill or a power cut."""

    @abstractmethod
    def refusal(self, reason: str) -> DataError:
        """The error for a checkpoint that this run cannot use."""


class Estimator(ABC):
    """A method bound to a study. It can be pickled, and several threads may call `replicates`."""

    def __init__(
        self, design: Design, study: Study, seed: int, resources: Resources, shrinks: bool = False
    ) -> None:
        """A method that `shrinks` the associations does not need the data to determine them."""
        self.design, self.study, self.seed, self.resources = design, study, seed, resources
        self.observed = observe(design, study)
        self.cohort = self.observed.cohort
        if design.models_markers:
            check_identifiable(design, study, self.observed, shrinks)
        self.usage = study.usage
        """What the method uses of the study. One that leaves more out counts it here."""
        self.data_warnings: tuple[str, ...] = ()
        """Each becomes a `DataWarning`. They may name subjects, and are not saved."""
        self.chain_store: Callable[[str], ChainStore] | None = None
        """If the method `has_chains` and a checkpoint: the store for a named quadrature rule."""

    @abstractmethod
    def point(self) -> Estimate:
        """Fit the data as they are. It is called first, and may keep a start for the replicates."""

    def point_near(self, parameters: UserParameters) -> Estimate:
        """`point`, for a check that knows a fit to nearly these data and needs no more than the
        associations, to a few hundredths of a standard error.
        """
        return self.point()

    def shifts_with(
        self, histories: Histories
    ) -> Float[np.ndarray, "associations subjects"] | None:
        """After `point`: how far each subject would move each association with these other
        measurements, in standard errors and to first order. None if only a refit can tell.
        """
        return None

    @abstractmethod
    def replicates(
        self, numbers: Sequence[int], counts: Int[np.ndarray, "replicates subjects"]
    ) -> Replicates:
        """Fit resamples, numbered from 1. A result depends on no other resample in the call."""

    @property
    @abstractmethod
    def replicate_bytes(self) -> float:
        """About the working memory that each resample in a call adds."""


@dataclass(frozen=True)
class Method(ABC):
    """The options of an estimator. Making one imports no JAX."""

    name: ClassVar[str]
    models_markers: ClassVar[bool] = True
    has_chains: ClassVar[bool] = False
    """Whether a checkpoint keeps a sampler's chains, in the place of bootstrap replicates."""

    @property
    def default_bootstrap(self) -> int:
        """The replicates that ``bootstrap=None`` stands for."""
        return 500

    @property
    def is_penalised(self) -> bool:
        """Whether the estimates maximise a penalised likelihood, and so have no plain interval."""
        return False

    @property
    def shrinks(self) -> bool:
        """Whether a penalty or a prior is there to let the associations outnumber the events."""
        return self.is_penalised

    @abstractmethod
    def describe(self) -> str:
        """The method and its options in a few words, for a table's title."""

    @abstractmethod
    def explain(self) -> str:
        """A few sentences on the estimator, for the methods section of a paper."""

    @abstractmethod
    def estimator(self, design: Design, study: Study, seed: int, resources: Resources) -> Estimator:
        """Bind the options to a study."""

    def check(self, model: Description, bootstrap: int) -> None:  # noqa: B027
        """Refuse a model that the method cannot fit, saying why and what to use."""

    def design(self, model: Description, coding: Coding, scaling: Scaling) -> Design:
        """The matrices that this method's estimates go with."""
        return Design.build(model, coding, scaling, markers=self.models_markers)

    def subject_log_likelihood(
        self, design: Design, study: Study, draws: UserParameters
    ) -> np.ndarray:
        """Each subject's joint log-likelihood [chains, draws, subjects], on the user's scale."""
        raise DataError(f"{self.name} has no likelihood for each subject. Use method='bayes'.")

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON values."""
        return asdict(self)

    @classmethod
    def from_dict(cls, options: dict[str, Any]) -> Self:
        """Undo `to_dict`."""
        return cls(**options)


def refuse_beyond_the_paper(model: Description, method: str) -> None:
    """Refuse what a two-stage estimator on a grid cannot take."""
    if model.is_continuous:
        raise DataError(
            f"{method} needs a grid, as in grid=[0, 1, 2, 4]. For continuous time use "
            "method='exact', which is then the default."
        )
    if model.competes:
        raise DataError(f"{method} cannot take competing causes. Use method='exact'.")
    refuse_unless_normal(model.markers, method, "Use method='exact'.")
    if model.correlated:
        raise DataError(f"{method} cannot take errors='correlated'. Use method='exact'.")
    options = "entry", "strata", "weights", "cluster", "factors"
    if given := [name for name in options if getattr(model, name)]:
        raise DataError(f"{method} cannot take {listing(given, show=str)}. Use method='exact'.")


def refuse_unknown_past(model: Description) -> None:
    """Refuse a likelihood that would need covariates from before they were recorded."""
    if model.is_marginal and model.time_varying:
        raise DataError(
            f"truncation='marginal' needs the hazard before entry, when "
            f"{listing(model.time_varying)} was not recorded. Use truncation='conditional', or "
            "constant covariates alone."
        )


def generator(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """Random numbers that depend on these three alone. Replicate 0 is the data as they are."""
    key = (int.from_bytes(purpose.encode()), int(number))
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
