"""Competing causes in one interval, under the complementary log-log link or the logit.

With η₊ = log Σ exp η_c, some event comes with the chance g⁻¹(η₊), and it is of cause c with the
chance s_c = exp(η_c − η₊). Under the first link the causes have constant rates in the interval;
under the second they are a multinomial logit.
"""

from jc_jax.links.base import Link, Outcome
from jc_jax.runtime.arrays import Array, Float, namespace

Rows = Float[Array, "causes*intervals subjects"]

_SHUT = -1e3
"""The η of a cause that cannot happen."""


def pooled(
    eta: Rows, causes: int
) -> tuple[Float[Array, "intervals subjects"], Float[Array, "causes intervals subjects"]]:
    """η₊ and each log s_c."""
    xp, each = namespace(eta), eta.reshape(causes, -1, eta.shape[-1])
    if causes == 1:
        return eta, xp.zeros_like(each)
    peak = each.max(axis=0)
    total = peak + xp.log(sum(list(xp.exp(each - peak))))
    return total, each - total


def outcome(link: Link, causes: int, eta: Rows, failed: Rows, exposure: Rows) -> Outcome:
    """ℓ = ℓ_g(η₊, y) + Σ y_c log s_c, for y = Σ y_c, shared out among the rows of an interval.

    ∂ℓ/∂η_c = y_c + s_c (ℓ_g′ − y), and −∂²ℓ/∂η_c² = −s_c² ℓ_g″ + s_c (1 − s_c)(y − ℓ_g′). A row
    with no exposure is a cause that cannot happen in that interval.
    """
    if causes == 1:
        return link.outcome(eta, failed)
    xp = namespace(eta)
    total, log_share = pooled(xp.where(exposure > 0, eta, _SHUT), causes)
    own, is_open = (rows.reshape(log_share.shape) * 1.0 for rows in (failed, exposure > 0))
    event, share = sum(list(own)), xp.exp(log_share)
    value, score, information = link.outcome(total, event)
    parts = (
        value / xp.maximum(sum(list(is_open)), 1) + own * log_share,
        own + share * (score - event),
        share * abs(share * information + (1 - share) * (event - score)),
    )
    return Outcome(*(part.reshape(eta.shape) for part in parts))
