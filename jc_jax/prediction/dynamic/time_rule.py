"""The check of a prediction's integral over continuous time, and the finer rules that mend it.

The hazard over a stretch of time is Σₙ wₙ exp ηₙ, for a Gauss–Legendre rule of a few nodes. That
is too few if the log hazard moves far within the stretch, or if it is Weibull's near zero. So the
risks are worked out again with every stretch halved, for a few values of the random effects. The
halving goes on until the two agree.
"""

import numpy as np
from jaxtyping import Float

from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.likelihood.quadrature.rules import gauss_hermite
from jc_jax.prediction.dynamic.integral import Integrals
from jc_jax.prediction.dynamic.outlook import Outlook
from jc_jax.runtime.settings import jax_settings
from jc_jax.terms import Terms

PARTS = (1, 2, 4, 8)
"""The equal parts into which each stretch is cut, from the first number that is tried."""
TOLERANCE = 1e-4
"""The share of a risk by which halving the stretches may change it."""
UNSETTLED = 10 * TOLERANCE
"""The user is warned if the last halving changes it by more than this."""
_LEAST_RISK = 1e-9
"""The error of a smaller risk is taken as a share of this, since it may be rounding."""
_PROBES = 5
"""The values of z at which two rules are compared. They lie along its steepest axis."""
_SHRINKING, _CUTS_OF_A_PART = 64.0, 6
"""Toward Weibull's singularity each cut is so many times nearer to zero than the last, and each
further part adds so many such cuts."""


def divided(
    hazard: HazardDesign, edges: Float[np.ndarray, "edges subjects"], parts: int
) -> Float[np.ndarray, "more_edges subjects"]:
    """Cut each stretch into equal `parts`.

    Equal parts gain little on a hazard t^(ρ−1), which looks alike at every scale. It is also cut at
    times that fall geometrically, until the first stretch holds next to none of it.
    """
    if parts == 1:
        return edges
    starts = edges[:-1, None] + np.diff(edges, axis=0)[:, None] * np.arange(parts)[:, None] / parts
    edges = np.vstack([*starts, edges[-1]])
    if not hazard.is_singular:
        return edges
    cuts = hazard.grid[-1] * _SHRINKING ** -np.arange(2, 2 + _CUTS_OF_A_PART * (parts - 1))
    return np.sort(np.vstack([edges, np.clip(cuts[:, None], edges[0], edges[-1])]), axis=0)


def relative_error(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Compare two rules' risks [causes, times, ...], as a share of the risk of any cause."""
    return (np.abs(coarse - fine) / fine.sum(axis=0).clip(_LEAST_RISK)).max(axis=(0, 1))


def warning(who: str, error: float) -> str:
    """Word the warning for predictions whose shortest stretches were still too long."""
    return (
        f"The integral of the hazard over time did not settle for {who}: a finer rule moves a risk "
        f"by up to {100 * error:.2g}% of itself. The hazard is very steep somewhere, or a value "
        "may be an outlier. Check their values, or use another baseline."
    )


def difference(
    terms: Terms, coarse: tuple[Outlook, Integrals], fine: tuple[Outlook, Integrals]
) -> Float[np.ndarray, " subjects"]:
    """Say how far two layouts differ in each subject's risks, on average over a z of one dimension.

    The chance of reaching the landmark counts too, since it weights the values of z.
    """
    probes, error = gauss_hermite(_PROBES), 0.0
    with jax_settings():  # A new term may be written in JAX alone.
        for z, weight in zip(probes.points, np.exp(probes.log_weight), strict=True):
            (past, risks), (fine_past, fine_risks) = (_at_z(terms, *it, z) for it in (coarse, fine))
            error += weight * (np.abs(past - fine_past) + relative_error(risks, fine_risks))
    return np.nan_to_num(error)


def _at_z(
    terms: Terms, outlook: Outlook, integrals: Integrals, z: float
) -> tuple[Float[np.ndarray, " subjects"], Float[np.ndarray, "causes times subjects"]]:
    """Return the survival to the landmark and the risks from then on, at one z and in NumPy."""
    eta, past = integrals.eta(np.array([[1.0], [z]]), terms), outlook.at_landmark == 1
    steps = np.asarray(terms.event.conditional_survival(eta, integrals.parameters, None))
    shares = np.asarray(terms.event.shares(eta)) if outlook.by_cause else np.ones((1, 1, 1))
    risks = -np.diff(np.where(past, 1, steps).cumprod(axis=0), axis=0, prepend=1) * shares
    return np.where(past, steps, 1).prod(axis=0), np.einsum("cki,kti->cti", risks, outlook.at_times)
