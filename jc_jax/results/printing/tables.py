"""Rows of estimates, set as a table with their uncertainty."""

from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple, Protocol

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
    """The decimal places that a row's standard error supports."""
    return Line.of(rows, row).places


class Line(NamedTuple):
    """What a table or a forest plot shows of one row, of one contrast, or of one joint test."""

    name: str
    estimate: float = np.nan
    std_error: float = np.nan
    low: float = np.nan
    high: float = np.nan
    p_value: float = np.nan
    p_floor: float = 0.0
    note: str = ""
    monte_carlo_error: float = np.nan
    row: int | None = None
    """The row of the tidy table, if the line is one."""
    cause: str = ""
    is_test: bool = False

    @classmethod
    def of(cls, rows: PrintableRows, row: int) -> "Line":
        """The line of one row of the tidy table."""
        columns = rows.estimate, *rows.spread, rows.p_value, rows.p_floor
        estimate, std_error, low, high, p, floor = (column[row] for column in columns)
        monte_carlo = np.nan if rows.monte_carlo_error is None else rows.monte_carlo_error[row]
        name, note, cause = contrast(rows, row), rows.notes[row], rows.labels[row].cause
        return cls(name, estimate, std_error, low, high, p, floor, note, monte_carlo, row, cause)

    @property
    def places(self) -> int:
        """The decimal places that its standard error supports.

        With no standard error, a Monte Carlo error above a tenth of the estimate sets them.
        """
        if not np.isfinite(self.std_error) and self.monte_carlo_error > abs(self.estimate) / 10:
            return decimals(10 * self.monte_carlo_error)
        return decimals(self.estimate, self.std_error)


def estimate_table(
    rows: PrintableRows,
    heading: str,
    entries: Iterable[str | int | Line],
    with_monte_carlo: bool = False,
) -> TextTable:
    """A table of estimates with their uncertainty. An entry is a heading, a row or a line."""
    with_monte_carlo &= rows.monte_carlo_error is not None

    def cells(entry: int | Line) -> list[str]:
        line = entry if isinstance(entry, Line) else Line.of(rows, entry)
        digits, p = line.places, p_value(line.p_value, line.p_floor)
        if line.is_test:
            return [line.name, "", "", "", p, "", ""]
        return [
            line.name,
            number(line.estimate, digits),
            number(line.std_error, digits),
            interval(line.low, line.high, digits),
            p,
            number(line.monte_carlo_error, digits) if with_monte_carlo else "",
            line.note,
        ]

    spread = "posterior SD" if rows.source == "posterior" else "std. error"
    limits = f"{percent(rows.level)} {rows.limits}"
    header = [heading, "estimate", spread, limits, "p-value", "MC error", ""]
    body = [[entry] if isinstance(entry, str) else cells(entry) for entry in entries]
    return TextTable(header, body, "<..>..<").without_empty_columns()
