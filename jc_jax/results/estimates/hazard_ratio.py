"""The table of `Fit.hazard_ratio`, and the reading of its arguments."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.covariates import level_positions
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import listing, quote
from jc_jax.model.options import as_tuple, is_number
from jc_jax.results.estimates.contrasts import Contrasts, contrasts
from jc_jax.results.estimates.rows import FitRows
from jc_jax.results.estimates.variables import HazardVariables, Variable

TIME = "time"
"""The key of `given` for the time. The model's own expression for it serves too."""
_MOST_VALUES, _MOST_ROWS = 10_000, 100_000


class Request(NamedTuple):
    """What is asked of one cause's hazard, in numbers."""

    hazard: HazardVariables
    name: str
    at: np.ndarray | None
    versus: float | None
    given: dict[str, np.ndarray]
    times: np.ndarray | None

    @property
    def variable(self) -> Variable:
        """The variable whose values are contrasted."""
        return self.hazard.variables[self.name]


def hazard_ratio_table(rows: FitRows, term: Any, at: Any, versus: Any, given: Any) -> pd.DataFrame:
    """Return a row for each cause that has the `term`, each condition, and each value `at`."""
    parts = [
        _table(rows, request, contrasts(rows, *request))
        for request in requests(rows, term, at, versus, given)
    ]
    # A cause may depend on a condition that an earlier one does not. All conditions come first.
    table, figures = pd.concat(parts, ignore_index=True), parts[0].loc[:, "quantity":].columns
    return table[[*table.columns.drop(figures), *figures]]


def requests(rows: FitRows, term: Any, at: Any, versus: Any, given: Any) -> list[Request]:
    """Check the arguments, and turn them into numbers for each cause that has the term."""
    design, given = rows.record.design, {} if given is None else given
    if not isinstance(given, Mapping):
        raise DataError(f"given must be a dict, as in {{'time': 2, 'arm': 1}}, not {quote(given)}.")
    hazards = rows.hazards
    everything = {name: v for hazard in hazards for name, v in hazard.variables.items()}
    name = find_variable(everything, term)
    if name == design.model.strata:
        raise DataError(
            f"Each stratum of {quote(name)} has a baseline of its own, so no one ratio compares "
            "them. Draw them with plots.baseline."
        )
    held, times = {}, None
    for key, values in given.items():
        if key in (TIME, design.model.time) and key not in everything:
            times = _times(rows, values)
        elif (other := find_variable(everything, key, ", and 'time'")) == name:
            raise DataError(f"{quote(key)} is what is compared. Give its values as at and versus.")
        else:
            held[other] = _values(everything[other], values, f"given[{quote(key)}]")
    variable = everything[name]
    at = None if at is None else _values(variable, at, "at")
    if versus is not None and len(versus := _values(variable, versus, "versus")) > 1:
        raise DataError("versus is the one value with which the others are compared. Give one.")
    sizes = [len(values) for values in (at, times, *held.values()) if values is not None]
    if np.prod(sizes, dtype=float) > _MOST_ROWS:
        raise DataError(f"These values combine into over {_MOST_ROWS:,} ratios. Give fewer.")
    versus = None if versus is None else float(versus[0])
    return [
        Request(
            hazard,
            name,
            at,
            versus,
            {k: v for k, v in held.items() if k in hazard.variables},
            times,
        )
        for hazard in hazards
        if name in hazard.variables
    ]


def find_variable(variables: Mapping[str, Variable], term: Any, others: str = "") -> str:
    """Find a variable by its name or its label. A marker that gives only one names that one."""
    if isinstance(term, str):
        for matches in (
            [name for name in variables if name == term],
            [name for name, variable in variables.items() if variable.title == term],
            [n for n, v in variables.items() if v.markers and n.startswith(f"{term}: ")],
        ):
            if len(matches) == 1:
                return matches[0]
    raise DataError(
        f"The hazard has no term {quote(term)}. It has {listing(variables, 12)}{others}."
    )


def _values(variable: Variable, given: Any, option: str) -> np.ndarray:
    """Read one value of a variable or several, and warn of any that its curve was not fitted to."""
    items, what = as_tuple(given, option, _MOST_VALUES), quote(variable.name)
    items = tuple(
        item.item() if isinstance(item, np.generic | np.ndarray) else item for item in items
    )
    if not items:
        raise DataError(f"{option} is empty. Give a value of {what}, or leave it out.")
    if variable.levels:
        positions = level_positions(pd.Index([str(item) for item in items]), variable.levels)
        if (positions < 0).any():
            raise DataError(
                f"{option} has {quote(items[positions.argmin()])}, which is no level of {what}. "
                f"Use one of {listing(variable.levels, 20)}."
            )
        return positions * 1.0
    if not all(is_number(item) or isinstance(item, bool) for item in items):
        raise DataError(f"{option} must be numbers, in the unit of {what}, not {quote(given)}.")
    values = np.array(items, dtype=float)
    if variable.is_yes_or_no and ((values < 0) | (values > 1)).any():
        raise DataError(
            f"{what} is 0 or 1, but {option} has {values[np.abs(values - 0.5).argmax()]:g}. "
            "For its ratio at some times, write given={'time': [1, 4]}."
        )
    if variable.curve is not None and variable.curve.kind != "line":
        low, high = variable.curve.ends
        if (outside := values[(values < low) | (values > high)]).size:
            warn(
                f"The curve of {what} was fitted to values from {low:.4g} to {high:.4g}, so a "
                f"ratio at {outside[0]:g} is an extrapolation, however narrow its limits. Check "
                "the unit.",
                DataWarning,
            )
    return values


def _times(rows: FitRows, given: Any) -> np.ndarray:
    grid, items = rows.record.design.coding.grid, as_tuple(given, "The time", _MOST_VALUES)
    start, end = grid[0] - tolerance(grid), grid[-1] + tolerance(grid)
    if not items or not all(is_number(item) and start <= item <= end for item in items):
        raise DataError(
            f"A time must lie in the fitted follow-up, from {grid[0]:g} to {grid[-1]:g}, and "
            f"{quote(given)} does not. Give it in the unit of event_time."
        )
    return np.array(items, dtype=float)


def _table(rows: FitRows, request: Request, found: Contrasts) -> pd.DataFrame:
    """Set out one cause's contrasts, as ratios if the link has them."""
    variable, variables, cause = (
        request.variable,
        request.hazard.variables,
        request.hazard.hazard.cause,
    )
    estimate, (std_error, low, high), p_value, _, freedom = found.figures
    columns: dict[str, Any] = {"term": variable.name} | ({"cause": cause} if cause else {})
    columns |= {"at": [*map(variable.shown, found.at)], "versus": variable.shown(found.versus)}
    columns |= {} if found.time is None else {TIME: found.time}
    with np.errstate(over="ignore"):
        scaled = np.exp([estimate, low, high]) if rows.ratio else (estimate, low, high)
    figures: dict[str, Any] = {
        "quantity": rows.ratio or f"{request.hazard.hazard.link.scale} difference"
    }
    figures |= dict(zip(("estimate", "conf_low", "conf_high"), scaled, strict=True))
    figures |= {"difference": estimate, "std_error": std_error}
    figures |= {"p_value": p_value} if np.isfinite(rows.p_value).any() else {}
    figures |= {} if rows.record.estimate.freedom is None else {"df": freedom}
    for name, values in found.given.items():
        header = f"given {name}" if name in columns or name in figures else name
        columns[header] = [*map(variables[name].shown, values)]
    return pd.DataFrame(columns | figures)
