"""CSV in which no name or label can become a formula."""

import re
from typing import Any

import pandas as pd

from jc_jax.errors import DataError
from jc_jax.guards.text import printable, quote

# Where the list separator is a semicolon, a spreadsheet starts a new cell after each.
_FORMULA = re.compile(r"""(^|;)(?=[ "]*[-+=@＝＋－＠])""")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?")


def safe_csv(table: pd.DataFrame) -> str:
    """Write a table as CSV that is safe to open in a spreadsheet.

    Text that would start a formula gets an apostrophe in front, and control characters are
    spelled out. Numbers keep all their digits. The index is left out.

    Parameters
    ----------
    table : DataFrame
        Such as ``fit.tidy()`` or ``fit.predict(...)``.

    Examples
    --------
    >>> import jc_jax as jc
    >>> import pandas as pd
    >>> print(jc.safe_csv(pd.DataFrame({"term": ["=1+1"], "estimate": [-0.5]})), end="")
    term,estimate
    '=1+1,-0.5
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"table must be a DataFrame, such as fit.tidy(), not {quote(table)}.")
    safe = table.set_axis(range(table.shape[1]), axis="columns")
    texts = [position for position, dtype in enumerate(safe.dtypes) if dtype.kind not in "fiubmM"]
    for position in texts:
        safe[position] = safe[position].astype(object).map(_cell, na_action="ignore")
    header = [_cell(name) for name in table.columns]
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def _cell(value: Any) -> str:
    """Write one cell, with an apostrophe ahead of any text that would start a formula."""
    text = printable(value)
    if isinstance(value, int | float) or _NUMBER.fullmatch(text):
        return text
    return _FORMULA.sub(r"\1'", text)
