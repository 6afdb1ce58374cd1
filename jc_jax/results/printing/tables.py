"""Rows of estimates, set as a table with their uncertainty."""

from collections.abc import Container, Iterable, Iterator
from typing import Protocol

import numpy as np

from jc_jax.design.parameters import Label
from jc_jax.numerics.uncertainty import Spread
from jc_jax.results.estimates.rows import IntervalSource
from jc_jax.results.printing.blocks import TextTable
from jc_jax.results.printing.digits import decimals, interval, number, p_value, percent


class PrintableRows(Protocol):
    """The attributes of `FitRows` that a printed table reads. A `MixedFit` has them too."""

    labels: list[Label]
    parameter: np.ndarray
    estimate: np.ndarray
    level: float
    source: IntervalSource
    limits: str

    # These are read-only here, so that a cached property satisfies them.
    @property
    def spread(self) -> Spread: ...

    @property
    def p_value(self) -> np.ndarray: ...

    @property
    def p_floor(self) -> np.ndarray: ...

    @property
    def monte_carlo_error(self) -> np.ndarray | None: ...

    @property
    def notes(self) -> list[str]: ...

    @property
    def references(self) -> list[str]: ...

    def name(self, row: int) -> str:
        """What a reader calls the row."""


def grouped(
    rows: PrintableRows, headings: dict[str, str], among: Container[int] | None = None
) -> Iterator[str | int]:
    """Yield the heading of each parameter that has rows `among` some, and then their numbers."""
    for parameter, heading in headings.items():
        chosen = np.flatnonzero(rows.parameter == parameter).tolist()
        if chosen := [row for row in chosen if among is None or row in among]:
            yield heading
            yield from chosen


def contrast(rows: PrintableRows, row: int) -> str:
    """A row's name, with the level that it is compared with, as in "sex[m] vs f"."""
    return rows.name(row) + (f" vs {rows.references[row]}" if rows.references[row] else "")


def places(rows: PrintableRows, row: int) -> int:
    """The decimal places that a row's standard error supports.

    With no standard error, a Monte Carlo error above a tenth of the estimate sets them.
    """
    estimate, std_error = rows.estimate[row], rows.spread.std_error[row]
    monte_carlo = np.nan if rows.monte_carlo_error is None else rows.monte_carlo_error[row]
    if not np.isfinite(std_error) and monte_carlo > abs(estimate) / 10:
        return decimals(10 * monte_carlo)
    return decimals(estimate, std_error)


def estimate_table(
    rows: PrintableRows, heading: str, entries: Iterable[str | int], with_monte_carlo: bool = False
) -> TextTable:
    """A table of estimates with their uncertainty. An entry is a heading, or a row's number."""
    std_error, low, high = rows.spread
    monte_carlo = rows.monte_carlo_error if with_monte_carlo else None

    def cells(row: int) -> list[str]:
        digits = places(rows, row)
        return [
            contrast(rows, row),
            number(rows.estimate[row], digits),
            number(std_error[row], digits),
            interval(low[row], high[row], digits),
            p_value(rows.p_value[row], rows.p_floor[row]),
            "" if monte_carlo is None else number(monte_carlo[row], digits),
            rows.notes[row],
        ]

    spread = "posterior SD" if rows.source == "posterior" else "std. error"
    limits = f"{percent(rows.level)} {rows.limits}"
    header = [heading, "estimate", spread, limits, "p-value", "MC error", ""]
    body = [[entry] if isinstance(entry, str) else cells(entry) for entry in entries]
    return TextTable(header, body, "<..>..<").without_empty_columns()
