"""The results of a batch as one table, and the warnings that point to it."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.batch.work import Entry, Result
from jc_jax.errors import ConvergenceWarning, DataWarning
from jc_jax.guards.text import counted

Fits = Sequence[tuple[Entry, Result]]

_NO_ESTIMATES: dict[str, list[Any]] = {"parameter": [""], "term": [""]}
_NO_ESTIMATES |= {
    name: [np.nan] for name in ("estimate", "std_error", "conf_low", "conf_high", "p_value")
}
_FACTS = {"subjects": "Int64", "events": "Int64", "log_likelihood": "float64"}


def apart_from_shared(fits: Fits) -> tuple[Fits, dict[Hashable, list[str]]]:
    """In a screen, take out of each fit the warnings that every fit of its data set has."""
    each: dict[Hashable, list[Result]] = {}
    for entry, result in fits:
        each.setdefault(entry.names[0], []).extend([result] * (result.tidy is not None))
    shared = {
        data: [text for text in own[0].data_warnings if all(text in r.data_warnings for r in own)]
        for data, own in each.items()
        if len(own) > 1
    }

    def rest(entry: Entry, result: Result) -> Result:
        said = shared.get(entry.names[0], ())
        return result._replace(
            data_warnings=tuple(x for x in result.data_warnings if x not in said)
        )

    return [(entry, rest(entry, result)) for entry, result in fits], shared


def ranked(table: pd.DataFrame, shared: dict[Hashable, list[str]]) -> pd.DataFrame:
    """Add the columns of a screen. Each data set, method and cause is a family of tests."""
    from scipy.stats import false_discovery_control

    adjusted, rank = np.full((2, len(table)), np.nan)
    p_value = table.get("p_value", pd.Series(adjusted)).to_numpy(float)
    size = np.abs(table["estimate"] / table["std_error"]).to_numpy(float)
    tested = np.flatnonzero((table["parameter"] == "association") & np.isfinite(p_value))
    keys = [name for name in ("data", "method", "cause") if name in table]
    for own in table.iloc[tested].groupby(keys, sort=False, dropna=False).indices.values():
        rows = tested[own]
        adjusted[rows] = false_discovery_control(p_value[rows])
        # A bootstrap's p-values tie at their floor.
        rank[rows[np.lexsort([-size[rows], p_value[rows]])]] = np.arange(1, len(rows) + 1)
    place = list(table).index("p_value" if "p_value" in table else "conf_high") + 1
    table.insert(place, "p_adjusted", adjusted)
    table.insert(place + 1, "rank", pd.array(rank, dtype="Int64"))
    return table.assign(shared_warnings=["\n".join(shared.get(data, ())) for data in table["data"]])


def tabulate(fits: Fits) -> pd.DataFrame:
    """A row for each estimate of each fit, and one row for a fit that failed."""
    tables = [result.tidy or _NO_ESTIMATES for _, result in fits]
    sizes = [len(table["term"]) for table in tables]
    blanks = {
        name: "" if isinstance(values[0], str) else np.nan
        for table in tables
        for name, values in table.items()
    }
    if "cause" in blanks:
        blanks = {"parameter": "", "term": "", "cause": ""} | blanks
    estimates = {
        name: [
            value
            for table, size in zip(tables, sizes, strict=True)
            for value in table.get(name, [blank] * size)
        ]
        for name, blank in blanks.items()
    }
    names = pd.DataFrame([entry.names for entry, _ in fits], columns=["data", "model", "method"])
    facts = pd.DataFrame([_facts(*fit) for fit in fits]).astype(_FACTS)
    rows = np.repeat(np.arange(len(fits)), sizes)
    names, facts = (frame.iloc[rows].reset_index(drop=True) for frame in (names, facts))
    return pd.concat([names, pd.DataFrame(estimates), facts], axis=1)


def _facts(entry: Entry, result: Result) -> dict[str, Any]:
    warnings = "\n".join([*result.data_warnings, *result.convergence_warnings])
    status = "failed" if result.tidy is None else "warning" if warnings else "ok"
    known = {name: (result.facts or {}).get(name) for name in _FACTS}
    return known | {
        "seed": entry.seed,
        "status": status,
        "warnings": warnings,
        "error": result.error,
    }


def summary_warnings(fits: Fits) -> Iterator[tuple[str, type[Warning]]]:
    """One warning for each kind of trouble, however many fits had it."""
    kinds: list[tuple[str, str, type[Warning], Sequence[Sequence[str]]]] = [
        ("failed", "error", DataWarning, [[r.error] * (r.tidy is None) for _, r in fits]),
        ("warned of the data", "warnings", DataWarning, [r.data_warnings for _, r in fits]),
        (
            "warned of the estimates",
            "warnings",
            ConvergenceWarning,
            [r.convergence_warnings for _, r in fits],
        ),
    ]
    for happened, column, category, messages in kinds:
        if hit := [k for k, said in enumerate(messages) if said]:
            yield (
                f"{len(hit):,} of {counted(len(fits), 'fits')} {happened}: see the column "
                f"'{column}'. The first is for {fits[hit[0]][0].title}: {messages[hit[0]][0]}",
                category,
            )
