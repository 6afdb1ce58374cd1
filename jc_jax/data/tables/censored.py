"""On which side of its limit a censored value lies, once arithmetic has been done on it."""

from collections.abc import Sequence

import numpy as np

from jc_jax.data.tables.columns import Numbers

_RISING = ("+", "log", "log2", "log10", "log1p", "exp", "sqrt", "min", "max")


def side_of(operator: str, operands: Sequence[Numbers]) -> np.ndarray | None:
    """`Numbers.side` of a result. It is NaN where the result could lie on either side.

    A quantity with a positive limit is taken to be positive itself, as a concentration is.
    """
    if all(operand.side is None for operand in operands):
        return None
    sides = [np.zeros(len(x.values)) if x.side is None else x.side for x in operands]
    first, last = operands[0].values, operands[-1].values
    with np.errstate(all="ignore"):
        positive = [np.where(values > 0, 1, np.nan) for values in (first, last)]
        slopes = {
            **dict.fromkeys(_RISING, (1, 1)),
            "-": (1, -1),
            "*": (np.sign(last), np.sign(first)),
            "/": (np.sign(last), -np.sign(first) * positive[1]),
            "**": (np.sign(last) * positive[0], np.sign(np.log(first))),
        }.get(operator, (np.nan, np.nan))
    moves = [
        np.where(side == 0, 0, side * slope) for side, slope in zip(sides, slopes, strict=False)
    ]
    return np.where(
        np.prod(moves, axis=0) < 0 if len(moves) > 1 else False, np.nan, np.sign(sum(moves))
    )
