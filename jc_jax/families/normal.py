"""Normal measurements: y = x + σε, for a standard normal ε."""

from numpy import ndarray
from numpy.random import Generator

from jc_jax.families.base import ByVisit, Family, Prepared
from jc_jax.families.functions import log_ndtr
from jc_jax.runtime.arrays import Array


class Normal(Family):
    """The normal family, whose kernel is that of a value beyond a limit of detection.

    Measured values are integrated in closed form, and never reach `prepare` or `kernel`. A value
    below the limit c has the probability Φ((c − x)/σ), and one above it has Φ((x − c)/σ).
    """

    words = "normal"
    noise = "residual_sd"
    is_normal = True

    def prepare(self, y: ByVisit, side: ByVisit, parameters: Array, sd: Array) -> Prepared:
        return Prepared(0.0, (side * y, side, 1 / sd))

    def kernel(self, x: ByVisit, *settings: Array) -> ByVisit:
        signed_limit, side, inverse_sd = settings
        return log_ndtr((side * x - signed_limit) * inverse_sd)

    def cdf(self, x: ndarray, y: ndarray, parameters: ndarray, sd: float) -> ndarray:
        from scipy.special import ndtr

        return ndtr((y - x) / sd)

    def draw(self, rng: Generator, x: ndarray, parameters: ndarray, sd: float) -> ndarray:
        return x + sd * rng.standard_normal(x.shape)

    def simulate(
        self, rng: Generator, x: ndarray, parameters: ndarray, sd: float, errors: ndarray
    ) -> ndarray:
        return x + sd * errors

    def steepness(self, *settings: ndarray) -> ndarray | float:
        *_, inverse_sd = settings
        return inverse_sd
