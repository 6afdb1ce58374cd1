"""Competing causes in one interval, under the complementary log-log link or the logit.

Each cause c has a linear predictor η_c. With η₊ = log Σ exp η_c, some event happens with the chance
g⁻¹(η₊), and it is of cause c with the chance s_c = exp(η_c − η₊), the share of that cause. Under
the complementary log-log link the causes have constant rates within the interval. Under the logit
they follow a multinomial logit.
"""

from jc_jax.links.base import Link, Outcome
from jc_jax.runtime.arrays import Array, Float, namespace

Stacked = Float[Array, "causes*intervals subjects"]
"""A row for each interval of the first cause, then for each of the second, and so on."""

_IMPOSSIBLE = -1e3
"""The η of a cause that cannot happen."""


def pooled(
    eta: Stacked, causes: int
) -> tuple[Float[Array, "intervals subjects"], Float[Array, "causes intervals subjects"]]:
    """The predictor η₊ of any event, and the logarithm of each cause's share s_c."""
    xp, by_cause = namespace(eta), eta.reshape(causes, -1, eta.shape[-1])
    if causes == 1:
        return eta, xp.zeros_like(by_cause)
    peak = by_cause.max(axis=0)
    total = peak + xp.log(sum(list(xp.exp(by_cause - peak))))
    return total, by_cause - total


def outcome(link: Link, causes: int, eta: Stacked, failed: Stacked, exposure: Stacked) -> Outcome:
    """The log-probability of each interval's outcome, and its derivatives in each η_c.

    Let y_c be 1 for an event of cause c, y = Σ y_c, and ℓ_g the link's log-probability of y at η₊.
    Then

        ℓ = ℓ_g + Σ y_c log s_c,
        ∂ℓ/∂η_c = y_c + s_c (ℓ_g′ − y),
        −∂²ℓ/∂η_c² = −s_c² ℓ_g″ + s_c (1 − s_c)(y − ℓ_g′).

    A row with no exposure is a cause that cannot happen in that interval. ℓ_g is divided equally
    among the interval's other rows, so that their log-probabilities add up to ℓ.
    """
    if causes == 1:
        return link.outcome(eta, failed)
    xp = namespace(eta)
    total, log_share = pooled(xp.where(exposure > 0, eta, _IMPOSSIBLE), causes)
    events, is_open = (rows.reshape(log_share.shape) * 1.0 for rows in (failed, exposure > 0))
    any_event, share = sum(list(events)), xp.exp(log_share)
    value, score, information = link.outcome(total, any_event)
    parts = (
        value / xp.maximum(sum(list(is_open)), 1) + events * log_share,
        events + share * (score - any_event),
        share * abs(share * information + (1 - share) * (any_event - score)),
    )
    return Outcome(*(part.reshape(eta.shape) for part in parts))
