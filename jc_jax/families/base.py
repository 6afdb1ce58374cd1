"""The interface of a family of measurements, which is all that the package knows of one.

The methods share their symbols, and all are on the user's scale.

x
    The true value at a visit, on the scale of the family's link, such as a log mean.
y
    The measurement. A category is given by its position among the levels, counted from 0.
parameters
    The family's parameters other than σ, such as the size of a negative binomial. They lie along
    the first axis, and in compiled code they have a second axis for the subjects.
sd
    σ, the scale of an additive error. A family that has no such error ignores it.

`prepare`, `kernel` and `from_free` run on NumPy's arrays and in compiled JAX code. Building a model
must load no JAX, so they take their functions from the `namespace` of an argument. The other
methods are given NumPy's arrays only.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from jc_jax.runtime.arrays import Array, Float

ByVisit = Float[Array, "... visits subjects"]

MAX_EXPONENT = 200.0
"""Exponents are capped here, so that even the square of an exponential is finite."""
_TINY = 1e-10
"""Keeps a parameter positive and finite when the free number that stands for it is zero."""


class Prepared(NamedTuple):
    """The parts of log p(y | x) that do not depend on x, which all quadrature nodes share."""

    constant: ByVisit | float
    """The term that is added to the kernel."""
    settings: tuple[Array, ...]
    """The arguments of `Family.kernel` after x."""


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of a measurement given its true value: log p(y | x) = constant + kernel(x).

    A subclass gives `words` and the four abstract methods. The other members have defaults that
    suit a measurement with the mean x and no parameters, and a subclass overrides what differs.
    A family holds no state, because it is a static argument of compiled code.
    """

    words: ClassVar[str]
    """How a methods section describes the measurements."""
    scale: ClassVar[str] = ""
    """The scale of the true path, such as "log mean". It is empty for the measured scale."""
    inverse_link: ClassVar[str | None] = None
    """The function of `terms.nonlinear` that takes the true path to the measured scale, if those
    differ. With levels, it gives the chance of passing each threshold."""
    noise: ClassVar[str | None] = None
    """The name of σ in the tidy table, if the family has an additive error."""
    parameter: ClassVar[str | None] = None
    """The name of the family's parameter, in the tidy table and as an argument of `jc.simulate`.

    It is one positive number for each marker, or a threshold between each two adjacent levels
    above the lowest.
    """
    parameter_words: ClassVar[str] = ""
    """The heading of that parameter in a printed table."""
    default_parameter: ClassVar[float] = 1.0
    """The value that `jc.simulate` gives to that parameter if the user gives none."""
    prior: ClassVar[tuple[str, tuple[float, ...]]] = "LogNormal", (2.0, 2.0)
    """The default prior of that parameter: one of NumPyro's distributions, and its arguments."""
    power: ClassVar[float] = 1.0
    """A search works on the parameter raised to this power. A negative power brings an infinite
    parameter to zero, which a search can reach."""
    limit: ClassVar[str | None] = None
    """The name of the family that this one becomes as its parameter grows without bound."""
    max_levels: ClassVar[int] = 0
    """The most levels that a categorical measurement may have. It is 0 for numbers."""
    is_count: ClassVar[bool] = False
    """Whether a measurement must be a whole number from 0. `allows` may bound it further."""
    support_words: ClassVar[str] = "a number"
    """What a measurement must be, for the message about a value that `allows` refuses."""
    is_normal: ClassVar[bool] = False
    """Whether the errors are normal. Only then is the integral over the random effects in closed
    form, and only then may errors be correlated or values lie beyond a limit of detection."""
    has_modes: ClassVar[bool] = False
    """Whether a subject's random effects may have several modes, as when two values conflict."""

    @property
    def has_noise(self) -> bool:
        """Whether σ is estimated. Otherwise it is fixed at 1 on the standard scale."""
        return self.noise is not None

    @property
    def has_levels(self) -> bool:
        """Whether the measurements are categories."""
        return self.max_levels > 0

    @property
    def is_discrete(self) -> bool:
        """Whether the measurements are counts or categories.

        A continuous family that has no σ must override this.
        """
        return not self.has_noise

    def allows(self, y: ndarray) -> ndarray:
        """Whether each value lies in the family's support. Categories are not checked here.

        A discrete family that is no count has no default, and must override this.
        """
        if self.is_discrete and not self.is_count:
            raise NotImplementedError(f"{type(self).__name__} must set is_count or define allows.")
        return np.ones(y.shape, dtype=bool)

    @abstractmethod
    def prepare(self, y: ByVisit, side: ByVisit, parameters: Array, sd: Array) -> Prepared:
        """Work out the parts of log p(y | x) that do not depend on x.

        `side` is 0 for a measured value. It is −1 or 1 where y is a limit of detection, and the
        measurement lies below or above it. Arrays are padded with y = 0, so the results and their
        derivatives must be finite there, even if 0 is no possible measurement.
        """

    @abstractmethod
    def kernel(self, x: ByVisit, *settings: Array) -> ByVisit:
        """The part of log p(y | x) that depends on x, given the settings from `prepare`."""

    @abstractmethod
    def cdf(self, x: ndarray, y: ndarray, parameters: ndarray, sd: float) -> ndarray:
        """The distribution function Pr(Y ≤ y | x), from which quantile residuals are made."""

    @abstractmethod
    def draw(self, rng: Generator, x: ndarray, parameters: ndarray, sd: float) -> ndarray:
        """Draw a measurement for each true value.

        The likelihood is tested against such draws, so they must not use `prepare` or `kernel`.
        """

    def simulate(
        self, rng: Generator, x: ndarray, parameters: ndarray, sd: float, errors: ndarray
    ) -> ndarray:
        """Draw the measurements of `jc.simulate`, which by default are those of `draw`.

        `errors` are standard normal draws, one for each x, that an additive error can use. A
        family overrides this only to use them, or to keep the table that a seed has given in
        earlier releases. A subclass of such a family must override both samplers.
        """
        return self.draw(rng, x, parameters, sd)

    def log_density(
        self, x: ndarray, y: ndarray, side: ndarray, parameters: ndarray, sd: float
    ) -> ndarray:
        """The whole of log p(y | x), in NumPy."""
        constant, settings = self.prepare(y, side, parameters, np.asarray(sd))
        return constant + self.kernel(x, *settings)

    def mean(self, x: ndarray, parameters: ndarray, scores: ndarray) -> ndarray:
        """The mean E(Y | x). Each level of a category counts as its entry of `scores`."""
        return x

    def standard(self, mean: float, sd: float) -> tuple[float, float]:
        """The centre and the unit of the true values, from the mean and SD of the measurements.

        They define the standard scale on which a fit works, so rough values will do.
        """
        return mean, sd

    def working(self, y: ndarray, parameters: ndarray, scale: float) -> tuple[ndarray, ndarray]:
        """A rough true value for each measurement, and its weight, from which a search starts.

        The weight is the precision of that value in units of 1/σ². In a family with no σ, `scale`
        takes the place of σ: it is the unit that `standard` gave.
        """
        return y, np.ones(len(y))

    def steepness(self, *settings: ndarray) -> ndarray | float:
        """Roughly the b for which p(y | x) changes with x as fast as Φ(bx) does.

        A steeper family needs more quadrature nodes in a prediction.
        """
        return 1.0

    def start(self, y: ndarray) -> ndarray:
        """The parameters from which a search starts, given all of a marker's measurements."""
        return np.zeros(0)

    def from_free(self, free: Array) -> Array:
        """The positive parameters |f|^(1/power), for the unconstrained numbers f of a search."""
        return (free**2 + _TINY) ** (0.5 / self.power)

    def to_free(self, parameters: ndarray) -> ndarray:
        """The non-negative numbers that `from_free` turns into these parameters."""
        return np.sqrt((parameters ** (2 * self.power) - _TINY).clip(0))
