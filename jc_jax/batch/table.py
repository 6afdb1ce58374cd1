"""The results of a batch as one table, and the warnings that point to it."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.batch.work import FitSummary, PlannedFit
from jc_jax.errors import ConvergenceWarning, DataWarning, warn
from jc_jax.guards.text import counted
from jc_jax.joint_model import JointModel

Fits = Sequence[tuple[PlannedFit, FitSummary]]
SharedWarnings = dict[Hashable, list[str]]
"""For each data set of a screen, the warnings that all its fits have."""

_NO_ESTIMATES: dict[str, list[Any]] = {"parameter": [""], "term": [""]}
"""The tidy table of a fit that failed."""
_NO_ESTIMATES |= {
    name: [np.nan] for name in ("estimate", "std_error", "conf_low", "conf_high", "p_value")
}
_FACTS = {"subjects": "Int64", "events": "Int64", "log_likelihood": "float64"}
"""The type of each column that comes from `FitSummary.facts`."""
_MOST_SHARED = 5
"""The most shared warnings of a screen that are raised. The table has them all."""


def tabulate_and_warn(fits: Fits, models: Sequence[JointModel]) -> pd.DataFrame:
    """Make the table that `fit_many` returns, and raise the warnings that sum it up.

    The batch is a screen if its models have one marker each, and not all the same one.
    """
    markers = {model.markers[0].expression for model in models}
    is_screen = len(markers) > 1 and all(len(m.markers) == 1 and not m.has_panel for m in models)
    shared = _shared_warnings(fits) if is_screen else {}
    for message in list(dict.fromkeys(chain(*shared.values())))[:_MOST_SHARED]:
        warn(f"Of every fit (see the column 'shared_warnings'): {message}", DataWarning)
    fits = [(plan, summary.without(shared.get(plan.names.data, ()))) for plan, summary in fits]
    _warn_of_trouble(fits)
    return _with_ranks(_tabulate(fits), shared) if is_screen else _tabulate(fits)


def _shared_warnings(fits: Fits) -> SharedWarnings:
    """Find the data warnings that all successful fits of a data set have, if it has several."""
    by_data: dict[Hashable, list[tuple[str, ...]]] = defaultdict(list)
    for plan, summary in fits:
        by_data[plan.names.data] += [] if summary.failed else [summary.data_warnings]
    return {
        data: [message for message in warnings[0] if all(message in other for other in warnings)]
        for data, warnings in by_data.items()
        if len(warnings) > 1
    }


def _warn_of_trouble(fits: Fits) -> None:
    """Raise one warning for each kind of trouble, however many fits had it."""

    def sum_up(happened: str, column: str, category: type[Warning], messages: list[Any]) -> None:
        if troubled := [k for k, of_fit in enumerate(messages) if of_fit]:
            (plan, _), first_message = fits[troubled[0]], messages[troubled[0]][0]
            warn(
                f"{len(troubled):,} of {counted(len(fits), 'fits')} {happened}: see the column "
                f"'{column}'. The first is for {plan.title}: {first_message}",
                category,
            )

    summaries = [summary for _, summary in fits]
    sum_up("failed", "error", DataWarning, [[s.error] if s.failed else [] for s in summaries])
    sum_up("warned of the data", "warnings", DataWarning, [s.data_warnings for s in summaries])
    of_estimates = [s.convergence_warnings for s in summaries]
    sum_up("warned of the estimates", "warnings", ConvergenceWarning, of_estimates)


def _with_ranks(table: pd.DataFrame, shared: SharedWarnings) -> pd.DataFrame:
    """Add the columns of a screen: `p_adjusted`, `rank` and `shared_warnings`.

    The associations of one data set, method and cause are a family of tests, whose p-values are
    adjusted by the method of Benjamini and Hochberg.
    """
    from scipy.stats import false_discovery_control

    adjusted, rank = np.full((2, len(table)), np.nan)
    p_value = table.get("p_value", pd.Series(adjusted)).to_numpy(float)
    abs_z = np.abs(table["estimate"] / table["std_error"]).to_numpy(float)
    tested = np.flatnonzero((table["parameter"] == "association") & np.isfinite(p_value))
    keys = [name for name in ("data", "method", "cause") if name in table]
    for family in table.iloc[tested].groupby(keys, sort=False, dropna=False).indices.values():
        rows = tested[family]
        adjusted[rows] = false_discovery_control(p_value[rows])
        # A bootstrap's p-values tie at their floor, and the larger |z| then ranks first.
        rank[rows[np.lexsort([-abs_z[rows], p_value[rows]])]] = np.arange(1, len(rows) + 1)
    column = list(table).index("p_value" if "p_value" in table else "conf_high") + 1
    table.insert(column, "p_adjusted", adjusted)
    table.insert(column + 1, "rank", pd.array(rank, dtype="Int64"))
    return table.assign(shared_warnings=["\n".join(shared.get(data, ())) for data in table["data"]])


def _tabulate(fits: Fits) -> pd.DataFrame:
    """Make a row for each estimate of each fit, and one row for a fit that failed.

    Where a fit lacks a column that another has, its entries are blank: "" for text, or else NaN.
    """
    tables = [summary.tidy or _NO_ESTIMATES for _, summary in fits]
    sizes = [len(table["term"]) for table in tables]
    blanks = {
        name: "" if isinstance(values[0], str) else np.nan
        for table in tables
        for name, values in table.items()
    }
    if "cause" in blanks:
        blanks = {"parameter": "", "term": "", "cause": ""} | blanks
    estimates: dict[str, list[Any]] = {name: [] for name in blanks}
    for table, size in zip(tables, sizes, strict=True):
        for name, blank in blanks.items():
            estimates[name] += table.get(name, [blank] * size)
    names = pd.DataFrame([plan.names for plan, _ in fits])
    facts = pd.DataFrame([_facts(*fit) for fit in fits]).astype(_FACTS)
    rows = np.repeat(np.arange(len(fits)), sizes)
    names, facts = (frame.iloc[rows].reset_index(drop=True) for frame in (names, facts))
    return pd.concat([names, pd.DataFrame(estimates), facts], axis=1)


def _facts(plan: PlannedFit, summary: FitSummary) -> dict[str, Any]:
    """Give the columns that have one value for the whole fit."""
    warnings = "\n".join([*summary.data_warnings, *summary.convergence_warnings])
    status = "failed" if summary.failed else "warning" if warnings else "ok"
    facts = {name: (summary.facts or {}).get(name) for name in _FACTS}
    return dict(facts, seed=plan.seed, status=status, warnings=warnings, error=summary.error)
