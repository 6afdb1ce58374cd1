"""The results of a batch as one table, and the warnings that point to it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.batch.work import Entry, Result
from jc_jax.errors import ConvergenceWarning, DataWarning
from jc_jax.text import counted

_NO_ESTIMATES: dict[str, list[Any]] = {"parameter": [""], "term": [""]}
_NO_ESTIMATES |= {
    name: [np.nan] for name in ("estimate", "std_error", "conf_low", "conf_high", "p_value")
}
_FACTS = {"subjects": "Int64", "events": "Int64", "log_likelihood": "float64"}


def tabulate(fits: Sequence[tuple[Entry, Result]]) -> pd.DataFrame:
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


def summary_warnings(fits: Sequence[tuple[Entry, Result]]) -> Iterator[tuple[str, type[Warning]]]:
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
