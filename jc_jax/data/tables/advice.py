"""What the messages advise when an expression cannot be evaluated on a column."""

import re

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import Numbers, label, level_numbers
from jc_jax.data.tables.dates import SERIAL_ADVICE, looks_like_date, looks_like_serials
from jc_jax.data.tables.numerals import Numerals
from jc_jax.guards.text import quote
from jc_jax.model.expression import Name, Node

CORRECT_THEM = "Correct those values, or leave them empty."

_BEYOND_A_LIMIT = re.compile(
    r"[<>≤≥].*|(a|b|l|u|bl|al)?lo?[dq]|[ab][dq]l|tnd|(below|above|under|over) .*|.*detect.*",
    re.IGNORECASE,
)
"""How laboratories write a result with no number, as in <LOD, BLQ or "not detected"."""


def text_advice(levels: pd.Index, numbers: np.ndarray, takes_limits: bool) -> str:
    """Say what to do about the `levels` of a column that could not be read as numbers.

    `numbers` holds the number of each level, with NaN for those. `takes_limits` says whether the
    column belongs to a marker.
    """
    text = levels[np.isnan(numbers)]
    if looks_like_serials(numbers) and all(map(looks_like_date, text[:20])):
        return f"The column mixes dates and numbers. {SERIAL_ADVICE}"
    numerals, has_numbers = Numerals(text), len(text) < len(levels)
    is_limit = any(map(_BEYOND_A_LIMIT.fullmatch, text))
    if is_limit and not takes_limits:
        return "Only a marker may lie beyond a detection limit. Give numbers."
    if numerals.ambiguous(".").any():
        return (
            "Its point may mark decimals or group thousands. Write 1.5 or 1500 for 1.500, or "
            'read the file with decimal="." or decimal=",".'
        )
    if numerals.readable.any():
        return (
            "Write numbers with a decimal point and no commas, or read the file with its "
            'decimal mark: decimal="," or decimal=".".'
        )
    if not takes_limits:
        return CORRECT_THEM
    if is_limit and (has_numbers or len(text) == 1):
        return "Write the limit as a number, as in <0.5: an empty cell would bias the fit."
    if has_numbers:
        return (
            "Correct those values, or leave them empty. If one lies beyond a detection limit, "
            "write the limit as a number, as in <0.5."
        )
    if len(text) <= 2:
        return "For a yes or a no, give the marker family='binary'."
    return "For grades, give the marker family='ordinal', and its levels from the lowest."


def date_advice(levels: pd.Index, order: str | None) -> str:
    """Say what to do about a column of which some `levels` are no date in this `order`."""
    if order != "excel" and looks_like_serials(level_numbers(levels)):
        return SERIAL_ADVICE
    return "Write dates as year-month-day, as in 2020-03-14, with no time zone."


def serial_advice(operands: list[Numbers]) -> str:
    """Point to Excel's serial dates if an operand looks like them, or else return no text."""
    numbers = (operand.values for operand in operands if operand.kind == "number")
    return SERIAL_ADVICE if any(map(looks_like_serials, numbers)) else ""


def undefined_result(operator: str) -> tuple[str, str]:
    """Return why an operator gave no finite number, and the remedy."""
    if operator.startswith("log"):
        return (
            f"gives {operator} a zero or negative value",
            "Correct those values, leave them empty, or add a constant, as in log(x + 1).",
        )
    causes = {"/": "gives a division by zero", "sqrt": "gives sqrt a negative value"}
    return causes.get(operator, f"makes {operator} undefined or too large"), CORRECT_THEM


def comparisons(node: Node, levels: pd.Index) -> str:
    """Suggest expressions that turn a column's levels into a yes and a no, preferring none."""
    name = node.name if isinstance(node, Name) else "x"
    name = name if name.isidentifier() else f"`{name}`"
    numbers = level_numbers(levels)
    if np.isnan(numbers).any():
        choices = [f"{name} == {quote(level)}" for level in levels[::-1][:4]]
    elif len(levels) <= 2:
        choices = [f"{name} == {label(number)}" for number in np.unique(numbers)[::-1]]
    else:
        choices = [f"{name} > {label(numbers.min())}", f"{name} == {label(numbers.max())}"]
    return " or ".join(map(quote, choices))
