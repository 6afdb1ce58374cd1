"""Several tables of visits, such as one for each marker, as one table."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import label, read_column, to_labels, widen
from jc_jax.data.tables.identifiers import identify, pool
from jc_jax.data.tables.table import Table, folded
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote

Parts = dict[int, pd.Series]
"""One column in each table that has it, indexed by the rows' places among those of all tables."""


class JoinedTable(Table):
    """Rows of different tables are one visit if they agree on every column that all tables have.

    Any other row is a visit of its own, so no value is lost, and none is used twice. Tables that
    hold the same things, such as those of two centres, are only put end to end.
    """

    def __init__(self, given: Sequence[Any], id: str) -> None:
        self.parts = [Table(table, f"table {k} of visits") for k, table in enumerate(given, 1)]
        found = [identify(table, id) for table in self.parts]
        subject, ids = pool(found, id)
        self._source = np.concatenate([np.full(len(x.rows), k) for k, x in enumerate(found)])
        self._row = np.concatenate([x.rows for x in found])

        columns: dict[Hashable, Parts] = defaultdict(dict)
        for k, table in enumerate(self.parts):
            places, id_position = np.flatnonzero(self._source == k), table.find(id)
            for position, name in enumerate(table.headers):
                if k in columns.get(name, ()):
                    raise DataError(f"{table.name} has two columns {quote(name)}. Rename one.")
                if position != id_position:
                    columns[name][k] = table.series(position).iloc[found[k].rows].set_axis(places)
        stacked = {name: _stack(name, parts) for name, parts in columns.items()}
        self._holders = {name: set(parts) for name, parts in columns.items()}
        shared = [name for name, parts in columns.items() if len(parts) == len(given)]
        self._keys = [id, *shared]
        self._holders[id] = set(range(len(given)))

        everyone = pd.RangeIndex(len(subject))
        keys = [to_labels(read_column(stacked[name].reindex(everyone))).codes for name in shared]
        self._visit = _number_visits([subject, *keys], self._families()[self._source])
        visits = pd.RangeIndex(self._visit.max(initial=-1) + 1)
        frame = {}
        for name, cells in ({id: pd.Series(ids[subject])} | stacked).items():
            cells = cells.set_axis(self._visit[cells.index])
            frame[name] = cells[~cells.index.duplicated()].reindex(visits)
        super().__init__(pd.DataFrame(frame), "visits")

    def name_row(self, row: int) -> str:
        """Name the rows that make up a visit, each by the index of its own table."""
        return " with ".join(
            f"{self.parts[k].name_row(self._row[place])} in table {k + 1}"
            for place in np.flatnonzero(self._visit == row)
            for k in [self._source[place]]
        )

    def check_time(self, positions: Sequence[int]) -> None:
        """Refuse a table without the time, whose rows would be paired by their order alone."""
        for name in (self.headers[position] for position in positions):
            for k, table in enumerate(self.parts):
                if k not in self._holders[name]:
                    raise DataError(
                        f"Each table of visits needs the time, but table {k + 1} has no column "
                        f"{quote(name)}: it has {listing(table.headers, 10)}. Name the column "
                        "alike in all, or give a table with one row a subject as subjects."
                    )

    def doubts(self, title: str, positions: Sequence[int], rows: np.ndarray) -> list[str]:
        """Say where an expression on these columns misses values because of the joining."""
        names, notes = [self.headers[position] for position in positions], []
        for name in names:
            others = [x for x in self.headers if folded(x) == folded(name) and x != name]
            if others := [x for x in others if not self._holders[x] & self._holders[name]]:
                notes.append(
                    f"{title} reads the column {quote(name)}, and not {listing(others)} of another "
                    "table of visits. If they mean the same, name them alike."
                )
        if not set.intersection(*(self._holders[name] for name in names)):
            present = self.frame[names].iloc[rows].notna()
            if partial := int((present.any(axis=1) & ~present.all(axis=1)).sum()):
                notes.append(
                    f"{title} reads columns from different tables, and {partial:,} of the visits "
                    f"have only some of them. Rows are paired where they agree on "
                    f"{listing(self._keys, 10)}."
                )
        return notes

    def _families(self) -> np.ndarray:
        """Number the tables, alike where joining their rows would put two values in one cell."""
        family = np.arange(len(self.parts))
        partial = [holders for holders in self._holders.values() if len(holders) < len(family)]
        for holders in [*partial, set(range(len(family))).difference(*partial)]:
            if holders:
                family[np.isin(family, family[list(holders)])] = family[min(holders)]
        return family


def visits_table(given: Any, id: str) -> Table:
    """The user's table of visits, or their list of such tables joined."""
    if not isinstance(given, list | tuple) or any(isinstance(x, Real | list) for x in given):
        return Table(given, "visits")
    if not given:
        raise DataError("visits is an empty list. Give a table of visits, or a list of them.")
    return Table(given[0], "visits") if len(given) == 1 else JoinedTable(given, id)


def _number_visits(keys: list[np.ndarray], family: np.ndarray) -> np.ndarray:
    """Give rows with equal keys one number, except that a family's repeats each get the next."""
    same = pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys))), sort=False).ngroup()
    repeat = same.groupby([same, family]).cumcount()
    return same.groupby([same, repeat], sort=False).ngroup().to_numpy()


def _stack(name: Hashable, parts: Parts) -> pd.Series:
    """Put a column's parts end to end, as text if they are stored in ways that do not mix."""
    cells = [x for x in parts.values() if x.notna().any()] or [next(iter(parts.values()))]
    cells = [widen(x) if x.dtype.kind == "f" and x.dtype.itemsize == 4 else x for x in cells]
    zones = {str(zone) for x in cells if (zone := getattr(x.dtype, "tz", None))}
    if len(zones) > 1:
        raise DataError(
            f"The column {quote(name)} is in different time zones in the tables of visits, "
            f"{listing(sorted(zones))}. Convert them to one."
        )
    if all(x.dtype == cells[0].dtype for x in cells):
        return pd.concat(cells)
    if all(x.dtype.kind in "biuf" for x in cells):
        return pd.concat([x.astype(float) for x in cells])
    text = pd.concat([x.astype(object).map(_as_text, na_action="ignore") for x in cells])
    declared = [x.cat.categories for x in cells if isinstance(x.dtype, pd.CategoricalDtype)]
    if not declared:
        return text
    levels = [_as_text(level) for categories in declared for level in categories]
    return text.astype(
        pd.CategoricalDtype(list(dict.fromkeys(levels + sorted(set(text.dropna())))))
    )


def _as_text(value: object) -> str:
    text = label(value)
    return text.removesuffix("T00:00:00") if isinstance(value, datetime) else text
