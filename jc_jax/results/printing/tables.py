"""Rows of estimates, set as a table with their uncertainty."""

from collections.abc import Container, Iterable, Iterator
from typing import Protocol

import numpy as np

from jc_jax.design.parameters import Label
from jc_jax.numerics.uncertainty import Spread
from jc_jax.results.estimates.rows import Source
from jc_jax.results.printing.blocks import Grid
from jc_jax.results.printing.digits import decimals, interval, number, p_value, percent


class Estimates(Protocol):
    """What a table needs of `Rows`. A mixed model fitted alone has as much."""

    labels: list[Label]
    parameter: np.ndarray
    estimate: np.ndarray
    level: float
    source: Source
    limits: str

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
    rows: Estimates, headings: dict[str, str], among: Container[int] | None = None
) -> Iterator[str | int]:
    """The heading of each parameter that has rows, and then those rows."""
    for parameter, heading in headings.items():
        chosen = np.flatnonzero(rows.parameter == parameter).tolist()
        if chosen := [row for row in chosen if among is None or row in among]:
            yield heading
            yield from chosen


def contrast(rows: Estimates, row: int) -> str:
    """A row's name, with the level that it is compared with, as in "sex[m] vs f"."""
    return rows.name(row) + f" vs {rows.references[row]}" * bool(rows.references[row])


def places(rows: Estimates, row: int) -> int:
    """The decimals that a row's uncertainty supports."""
    std_error, noise = rows.spread.std_error[row], rows.monte_carlo_error
    if np.isfinite(std_error) or noise is None or not noise[row] > abs(rows.estimate[row]) / 10:
        return decimals(rows.estimate[row], std_error)
    return decimals(10 * noise[row])


def estimate_table(
    rows: Estimates, heading: str, entries: Iterable[str | int], with_noise: bool = False
) -> Grid:
    """A line for each entry: a heading as it is, or the row of that number."""
    std_error, low, high = rows.spread
    noise = rows.monte_carlo_error if with_noise else None

    def cells(row: int) -> list[str]:
        digits = places(rows, row)
        return [
            contrast(rows, row),
            number(rows.estimate[row], digits),
            number(std_error[row], digits),
            interval(low[row], high[row], digits),
            p_value(rows.p_value[row], rows.p_floor[row]),
            "" if noise is None else number(noise[row], digits),
            rows.notes[row],
        ]

    spread = "posterior SD" if rows.source == "posterior" else "std. error"
    limits = f"{percent(rows.level)} {rows.limits}"
    header = [heading, "estimate", spread, limits, "p-value", "MC error", ""]
    body = [[entry] if isinstance(entry, str) else cells(entry) for entry in entries]
    return Grid(header, body, "<..>..<").without_empty_columns()
