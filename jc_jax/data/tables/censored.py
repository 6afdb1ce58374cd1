"""On which side of its limit a censored value lies, once arithmetic has been done on it."""

from collections.abc import Sequence

import numpy as np

from jc_jax.data.tables.columns import Numbers

_INCREASING = ("+", "log", "log2", "log10", "log1p", "exp", "sqrt", "min", "max")


def side_of(operator: str, operands: Sequence[Numbers]) -> np.ndarray | None:
    """Return on which side of its computed value the result of an operation truly lies.

    An operand such as "<0.5" has the value 0.5 and the side −1. For a result f(x₁, x₂), operand k
    moves the truth in the direction sideₖ · sign(∂f/∂xₖ). The result's side is that direction. It
    is NaN if the operands pull in opposite directions, or if f is not known to be monotone. None
    means that no operand has a limit.

    A quantity with a positive limit is taken to be positive itself, as a concentration is.
    """
    if all(operand.side is None for operand in operands):
        return None
    sides = [np.zeros(len(x.values)) if x.side is None else x.side for x in operands]
    first, last = operands[0].values, operands[-1].values
    with np.errstate(all="ignore"):
        first_positive, last_positive = (np.where(x > 0, 1, np.nan) for x in (first, last))
        # These are the signs of ∂f/∂x₁ and ∂f/∂x₂.
        slopes = {
            **dict.fromkeys(_INCREASING, (1, 1)),
            "-": (1, -1),
            "*": (np.sign(last), np.sign(first)),
            "/": (np.sign(last), -np.sign(first) * last_positive),
            "**": (np.sign(last) * first_positive, np.sign(np.log(first))),
        }.get(operator, (np.nan, np.nan))
    moves = [
        np.where(side == 0, 0, side * slope) for side, slope in zip(sides, slopes, strict=False)
    ]
    opposed = len(moves) > 1 and np.prod(moves, axis=0) < 0
    return np.where(opposed, np.nan, np.sign(sum(moves)))
