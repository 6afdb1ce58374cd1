"""The upper tail of χ², without SciPy, which takes as long to import as a fit does."""

import math


def chi_square_p(statistic: float, freedom: int) -> float:
    """Return Pr(χ² > x) for a whole number k of degrees of freedom, or NaN if x is not a number.

    The tail is erfc √(x/2) for k = 1 and zero for k = 0. Each two more degrees of freedom add
    (x/2)^(k/2) e^(−x/2) / Γ(k/2 + 1).
    """
    if not 0 < statistic < math.inf:
        return math.nan if math.isnan(statistic) else float(statistic <= 0)
    half, steps = statistic / 2, range(freedom % 2, freedom, 2)
    terms = (math.exp(k / 2 * math.log(half) - half - math.lgamma(k / 2 + 1)) for k in steps)
    return min(freedom % 2 * math.erfc(math.sqrt(half)) + sum(terms), 1.0)
