"""The interface that every method of estimation implements.

A `Method` holds the user's options. Given a study it makes an `Estimator`, whose `point` gives an
`Estimate` for the data as they are, and whose `replicates` gives `Replicates` for resamples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, Self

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
"""The flag of a row of the table whose draws do not measure its uncertainty."""


class Optimisation(NamedTuple):
    """How one optimisation behind the point estimate ended."""

    step: str
    """The step of the method, such as "markers given the event time"."""
    part: str
    """Which fit within the step, such as a pair of markers or an imputation. It may be empty."""
    status: Status
    evaluations: int
    """How often the likelihood was evaluated. It is 0 for a maximum in closed form."""


class PenaltyPath(NamedTuple):
    """The associations under each strength of a penalty, from the strongest."""

    strength: Float[np.ndarray, " strengths"]
    deviance: Float[np.ndarray, " strengths"]
    """The cross-validated deviance minus its minimum. It is NaN if the user fixed the strength."""
    std_error: Float[np.ndarray, " strengths"]
    """The standard error of `deviance`, which is NaN where that is."""
    estimate: Float[np.ndarray, "strengths associations"]
    sd: Float[np.ndarray, " associations"]
    """The SD of what each association multiplies. The penalty is on the estimate times this."""
    frequency: Float[np.ndarray, " associations"]
    """The share of the resamples that select each association. It is NaN with no resamples."""


@dataclass(frozen=True)
class Estimate:
    """A method's answer for the data as they are. It holds nothing about a single subject."""

    parameters: UserParameters
    optimisations: tuple[Optimisation, ...] = ()
    log_likelihood: float | None = None
    """The log-likelihood with all its constants, on the user's scale."""
    free_parameters: int | None = None
    std_error: Float[np.ndarray, " rows"] | None = None
    """The standard error from the Hessian for each row of `Design.table`, or NaN where there is
    none. Wald intervals are formed on the log scale for variances and residual SDs, and on the
    scale of Fisher's z for correlations."""
    monte_carlo_error: Float[np.ndarray, " rows"] | None = None
    draws: UserParameters | None = None
    """Draws of the parameters, with leading axes [chains, draws]. They come from the posterior or,
    when there is a `std_error`, from the normal approximation at the maximum."""
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    """The sampler's statistics under ArviZ's names, each of shape [chains, draws]."""
    flags: dict[int, str] = field(default_factory=dict)
    """A few words for each row that should not be taken at face value, such as "boundary"."""
    details: dict[str, Any] = field(default_factory=dict)
    """Diagnostics that are specific to the method, as JSON values under snake_case names."""
    notes: tuple[str, ...] = ()
    """Sentences that a reader of the table should know, and that call for no action."""
    warnings: tuple[str, ...] = ()
    """Messages that name a cause and a remedy. Each becomes a `ConvergenceWarning`."""
    hazard_covariance: Float[np.ndarray, "coefficients coefficients"] | None = None
    """The covariance of the hazard's coefficients on the user's scale, for their contrasts."""
    path: PenaltyPath | None = None
    freedom: Float[np.ndarray, " rows"] | None = None
    """With clusters, the degrees of freedom of each row's interval and test."""


class Replicates(NamedTuple):
    """The estimates from bootstrap resamples. Every array has a first axis of replicates."""

    parameters: UserParameters
    status: Int[np.ndarray, " replicates"]
    """The worst `Status` in each replicate. One worse than DIVERGED is left out, and counted."""
    details: dict[str, np.ndarray]
    """Diagnostics with one number for each replicate, such as how many strata were shared."""


class Segment(NamedTuple):
    """Successive transitions of one chain. Warm-up and draws are numbered together, from 0."""

    chain: int
    first: int
    """The number of the first transition in the segment."""
    arrays: dict[str, np.ndarray]
    """What the sampler records. Every array has a first axis of transitions."""


class ChainStore(Protocol):
    """Where a checkpoint keeps the chains of one density. Several threads may write at once."""

    @property
    def is_interrupted(self) -> bool:
        """Whether a batch around this fit was stopped. Ctrl-C reaches only the main thread."""

    def read(self) -> Iterator[Segment]:
        """Read every segment that is whole. The segments may overlap, and may leave gaps."""

    def write(self, segment: Segment) -> None:
        """Keep a segment, safe from a kill or a power cut."""

    def refusal(self, reason: str) -> DataError:
        """Make the error for a checkpoint that this run cannot use. `reason` follows its name."""


class Estimator(ABC):
    """A method bound to a study, ready to fit it.

    An estimator must be picklable, and must let several threads call `replicates` at once. Making
    one refuses a model of the markers that the data cannot identify. A method that `shrinks` the
    associations does not need the data to determine those.
    """

    def __init__(
        self, design: Design, study: Study, seed: int, resources: Resources, shrinks: bool = False
    ) -> None:
        self.design, self.study, self.seed, self.resources = design, study, seed, resources
        self.observed = observe(design, study)
        self.cohort = self.observed.cohort
        if design.models_markers:
            check_identifiable(design, study, self.observed, shrinks)
        self.usage = study.usage
        """The counts of what is used of the study. A method that leaves more out updates them."""
        self.data_warnings: tuple[str, ...] = ()
        """Messages that each become a `DataWarning`. They may name subjects, and are not saved."""
        self.chain_store: Callable[[str], ChainStore] | None = None
        """For a sampler with a checkpoint, this gives the store for a named quadrature rule."""

    @abstractmethod
    def point(self) -> Estimate:
        """Fit the data as they are. It is called first, and may keep a start for the replicates."""

    def point_near(self, parameters: UserParameters) -> Estimate:
        """Fit the data as `point` does, given the `parameters` of a fit to nearly the same data.

        A check calls this to see how far some change moves the associations. It needs only those,
        to a few hundredths of a standard error, so a method may override this with a quicker fit.
        """
        return self.point()

    def point_with(self, histories: Histories) -> Estimate | None:
        """Fit again without a few measurements, as precisely as `point_near`, and more quickly.

        Call this after `point`. It gives None if only a new estimator can do that.
        """
        return None

    def shifts_with(
        self, histories: Histories
    ) -> Float[np.ndarray, "associations subjects"] | None:
        """Say how far each subject would move each association if measured as in `histories`.

        The shifts are in standard errors, and to first order. Call this after `point`. It gives
        None if only a refit can tell.
        """
        return None

    @abstractmethod
    def replicates(
        self, numbers: Sequence[int], counts: Int[np.ndarray, "replicates subjects"]
    ) -> Replicates:
        """Fit the resamples with these numbers, in which each subject appears `counts` times.

        The numbers start from 1. A result must not depend on the other resamples in the call.
        """

    @property
    def replicate_bytes(self) -> float:
        """The approximate working memory that each resample adds to a call of `replicates`.

        The default is that of its counts and its result, for a method that fits them one by one.
        """
        return 8.0 * (len(self.study.event) + 2 * len(self.design.table.labels))


@dataclass(frozen=True)
class Method(ABC):
    """The options of an estimator. Making one imports no JAX."""

    name: ClassVar[str]
    models_markers: ClassVar[bool] = True
    """Whether the markers' true paths are modelled. If not, measured values are covariates."""
    has_chains: ClassVar[bool] = False
    """Whether a checkpoint keeps a sampler's chains, in the place of bootstrap replicates."""
    uses_scipys_blas: ClassVar[bool] = True
    """Whether it may factorise matrices through SciPy or JAX, and not by NumPy alone."""

    @property
    def default_bootstrap(self) -> int:
        """The number of replicates that ``bootstrap=None`` stands for."""
        return 500

    @property
    def is_penalised(self) -> bool:
        """Whether the estimates maximise a penalised likelihood, and so have no plain interval."""
        return False

    @property
    def takes_shapes(self) -> bool:
        """Whether it fits curved effects, products, and covariates whose effect changes."""
        return not self.is_penalised

    @property
    def shrinks(self) -> bool:
        """Whether a penalty or a prior is there to let the associations outnumber the events."""
        return self.is_penalised

    @abstractmethod
    def describe(self) -> str:
        """Name the method and its options in a few words, for a table's title."""

    @abstractmethod
    def explain(self) -> str:
        """Explain the estimator in a few sentences, for the methods section of a paper."""

    @abstractmethod
    def estimator(self, design: Design, study: Study, seed: int, resources: Resources) -> Estimator:
        """Bind the options to a study."""

    def check(self, model: Description, bootstrap: int) -> None:  # noqa: B027
        """Refuse a model that the method cannot fit, saying why and what to use."""

    def design(self, model: Description, coding: Coding, scaling: Scaling) -> Design:
        """Build the model's matrices, to which this method's estimates refer."""
        return Design.build(model, coding, scaling, markers=self.models_markers)

    def subject_log_likelihood(
        self, design: Design, study: Study, draws: UserParameters
    ) -> np.ndarray:
        """Give the joint log-likelihood [chains, draws, subjects], on the user's scale."""
        raise DataError(f"{self.name} has no likelihood for each subject. Use method='bayes'.")

    def to_dict(self) -> dict[str, Any]:
        """Give the options as JSON values."""
        return asdict(self)

    @classmethod
    def from_dict(cls, options: dict[str, Any]) -> Self:
        """Rebuild the options from the result of `to_dict`."""
        return cls(**options)


class JointLikelihoodMethod(Method):
    """A method that uses the whole joint likelihood, and so has intervals without a bootstrap."""

    @property
    def default_bootstrap(self) -> int:
        return 0

    def check(self, model: Description, bootstrap: int) -> None:
        """Refuse a likelihood that would need covariates from before they were recorded.

        With delayed entry, the marginal likelihood divides by the probability of surviving to
        entry, which depends on any time-varying covariate before that time.
        """
        if model.is_marginal and model.time_varying:
            raise DataError(
                f"truncation='marginal' needs the hazard before entry, when "
                f"{listing(model.varying_covariates)} was not recorded. Use "
                "truncation='conditional', or constant covariates alone."
            )

    def subject_log_likelihood(
        self, design: Design, study: Study, draws: UserParameters
    ) -> np.ndarray:
        from jc_jax.likelihood.pointwise import subject_log_likelihood

        return subject_log_likelihood(design, study, draws)


def refuse_beyond_the_paper(model: Description, method: str) -> None:
    """Refuse a model that the two-stage methods, calibration and naive, cannot fit.

    They take the model of the paper: one event on a grid of times, and normal markers with
    independent errors.
    """
    if model.is_continuous:
        raise DataError(
            f"{method} needs a grid, as in grid=[0, 1, 2, 4]. For continuous time use "
            "method='exact', which is then the default."
        )
    if model.competes:
        raise DataError(f"{method} cannot take competing causes. Use method='exact'.")
    refuse_unless_normal(model.markers, method, "Use method='exact'.")
    if model.is_beyond_lines:
        raise DataError(
            f"{method} takes straight effects alone: no shape, window or change, no product with a "
            "marker or a time-varying covariate, and no covariate whose effect changes with time. "
            "Use method='exact'."
        )
    if model.correlated:
        raise DataError(f"{method} cannot take errors='correlated'. Use method='exact'.")
    options = "entry", "strata", "weights", "cluster", "factors"
    if given := [name for name in options if getattr(model, name)]:
        raise DataError(f"{method} cannot take {listing(given, show=str)}. Use method='exact'.")


def generator(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    """Make a stream of random numbers that depends on these three arguments alone.

    `purpose` names a use, such as "resample". `number` is that of a replicate, and 0 stands for the
    data as they are. So a replicate's draws do not depend on where or in what order it is fitted.
    """
    key = (int.from_bytes(purpose.encode()), int(number))
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
