"""Whether the common factors account for the correlations between the markers.

With too few, a marker with no effect stands in for a correlated one that has an effect, and the
standard errors do not allow for that.
"""

from collections.abc import Iterator

import numpy as np

from jc_jax.checks.findings import Finding, one_sided, two_sided
from jc_jax.checks.sample import Scored
from jc_jax.guards.text import quote

ASSUMPTION = "enough factors"
CLEAR = 0.001
"""The level of the score test of the covariances that the factors leave."""
_MATTERS = 0.15
"""A correlation of this size, left between the scores of two markers, matters."""


def missing_factors(scored: Scored, among: list[int], has_intervals: bool) -> Iterator[Finding]:
    """Test each covariance between two markers' random effects, and report the worst.

    Let s be a subject's score for their mean paths, and P its variance. The score for the entry (a,
    b) of the covariance Σ is Σᵢ (s_a s_b − P_ab), summed over the subjects i, and its variance is
    about Σᵢ s_a² s_b². Their ratio gives a z for each entry. A few close markers show in the
    largest z, and a factor that is missing from all of them shows in the sum of z².
    """
    design, weight = scored.sample.design, scored.weight
    is_random = design.paths.random[among]
    marker_of, chosen = np.array(among)[is_random.nonzero()[0]], np.flatnonzero(is_random)
    score = scored.score[among][is_random] * np.sqrt(weight)
    products, squares = score @ score.T, score**2 @ (score**2).T
    expected = scored.sample.precision_between(among, weight)[np.ix_(chosen, chosen)]
    tested = (marker_of[:, None] < marker_of) & (squares > 0)
    if not tested.any():
        return
    z = np.where(tested, (products - expected) / np.sqrt(squares + expected**2), 0)
    scale = np.sqrt(np.outer(np.diag(products), np.diag(products))).clip(1e-300)
    # For scores with the correlations R, Σz² has a standard deviation of about tr R².
    overall = one_sided(((z**2).sum() - tested.sum()) / ((products / scale) ** 2).sum())
    a, b = np.unravel_index(np.abs(z).argmax(), z.shape)
    correlation = abs((products - expected)[a, b] / scale[a, b])
    first, second = (design.model.markers[marker_of[term]].expression for term in (a, b))
    harm = "A marker with no effect can then stand in for one that has an effect" + (
        ", and in simulations 95% intervals covered only 92%" if has_intervals else ""
    )
    yield Finding(
        ASSUMPTION,
        f"{first} ~ {second}",
        f"a correlation of {correlation:.2f} is left",
        min(2 * overall, 2 * tested.sum() * two_sided(z[a, b]), 1),
        bool(correlation >= _MATTERS),
        "more factors",
        f"The model has too few factors: with factors={design.model.factors}, a correlation of "
        f"{correlation:.2f} is left between {quote(first)} and {quote(second)}. {harm}. Use "
        "factors='auto' or more factors than it chooses, or leave factors out.",
    )
