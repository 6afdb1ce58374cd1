"""Several tables of visits, such as one for each marker, joined into one."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import is_float32, label, read_column, to_labels, widen
from jc_jax.data.tables.identifiers import identify, pool
from jc_jax.data.tables.table import Table, folded
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote

ColumnParts = dict[int, pd.Series]
"""A column's part in each table that has it, by the table's number.

Each part is indexed by the places that its rows have when all the tables are put end to end.
"""


class JoinedTable(Table):
    """A table of visits that is joined from several, and can name the rows that it came from.

    Rows of different tables are one visit if they agree on every column that all the tables have.
    Any other row is a separate visit, so no value is lost and none is used twice. Tables that hold
    the same columns, such as those of two centres, are only put end to end.
    """

    def __init__(self, given: Sequence[Any], id: str) -> None:
        self.parts = [Table(table, f"table {k} of visits") for k, table in enumerate(given, 1)]
        identified = [identify(table, id) for table in self.parts]
        subject, ids = pool(identified, id)
        self._table_of_row = np.repeat(range(len(given)), [len(part.rows) for part in identified])
        self._position_of_row = np.concatenate([part.rows for part in identified])

        columns: dict[Hashable, ColumnParts] = defaultdict(dict)
        for k, table in enumerate(self.parts):
            places = np.flatnonzero(self._table_of_row == k)
            id_position = table.find(id)
            for position, name in enumerate(table.headers):
                if k in columns.get(name, ()):
                    raise DataError(f"{table.name} has two columns {quote(name)}. Rename one.")
                if position != id_position:
                    cells = table.series(position).iloc[identified[k].rows]
                    columns[name][k] = cells.set_axis(places)
        stacked = {name: _stack(name, parts) for name, parts in columns.items()}
        self._tables_with = {name: set(parts) for name, parts in columns.items()}
        shared = [name for name, parts in columns.items() if len(parts) == len(given)]
        self._key_names = [id, *shared]
        self._tables_with[id] = set(range(len(given)))

        all_rows = pd.RangeIndex(len(subject))
        keys = [to_labels(read_column(stacked[name].reindex(all_rows))).codes for name in shared]
        group_of_row = self._overlapping_groups()[self._table_of_row]
        self._visit_of_row = _number_visits([subject, *keys], group_of_row)
        visits = pd.RangeIndex(self._visit_of_row.max(initial=-1) + 1)
        frame = {}
        for name, cells in ({id: pd.Series(ids[subject])} | stacked).items():
            cells = cells.set_axis(self._visit_of_row[cells.index])
            frame[name] = cells[~cells.index.duplicated()].reindex(visits)
        super().__init__(pd.DataFrame(frame), "visits")

    def name_row(self, row: int) -> str:
        """Name the rows that make up a visit, each by its table and its label there."""
        return " with ".join(
            f"{self.parts[k].name_row(self._position_of_row[place])} in table {k + 1}"
            for place in np.flatnonzero(self._visit_of_row == row)
            for k in [self._table_of_row[place]]
        )

    def check_time(self, positions: Sequence[int]) -> None:
        """Refuse a table that lacks a column of the time, since only order would pair its rows."""
        for name in (self.headers[position] for position in positions):
            for k, table in enumerate(self.parts):
                if k not in self._tables_with[name]:
                    raise DataError(
                        f"Each table of visits needs the time, but table {k + 1} has no column "
                        f"{quote(name)}: it has {listing(table.headers, 10)}. Name the column "
                        "alike in all, or give a table with one row a subject as subjects."
                    )

    def doubts(self, title: str, positions: Sequence[int], rows: np.ndarray) -> list[str]:
        """Return warnings about values that an expression misses because of the joining.

        The expression reads the columns at `positions`, in these `rows`. It misses a column that
        another table spells in another case, and any visit that has only some of its columns.
        """
        names = [self.headers[position] for position in positions]
        notes = []
        for name in names:
            alike = [other for other in self.headers if folded(other) == folded(name)]
            tables = self._tables_with[name]
            if others := [other for other in alike if not self._tables_with[other] & tables]:
                notes.append(
                    f"{title} reads the column {quote(name)}, and not {listing(others)} of another "
                    "table of visits. If they mean the same, name them alike."
                )
        if not set.intersection(*(self._tables_with[name] for name in names)):
            present = self.frame[names].iloc[rows].notna()
            if partial := int((present.any(axis=1) & ~present.all(axis=1)).sum()):
                notes.append(
                    f"{title} reads columns from different tables, and {partial:,} of the visits "
                    f"have only some of them. Rows are paired where they agree on "
                    f"{listing(self._key_names, 10)}."
                )
        return notes

    def _overlapping_groups(self) -> np.ndarray:
        """Give each table the number of its group, within which rows are never joined.

        Two tables are in one group if they share a column that some table lacks, since joining
        their rows would put two values in one cell. The tables that have no such column form a
        group too.
        """
        group = np.arange(len(self.parts))
        partial = [holders for holders in self._tables_with.values() if len(holders) < len(group)]
        for holders in [*partial, set(range(len(group))).difference(*partial)]:
            if holders:
                group[np.isin(group, group[list(holders)])] = group[min(holders)]
        return group


def visits_table(given: Any, id: str) -> Table:
    """Return the user's table of visits, or join their list of such tables."""
    if not isinstance(given, list | tuple) or any(isinstance(item, Real | list) for item in given):
        return Table(given, "visits")
    if not given:
        raise DataError("visits is an empty list. Give a table of visits, or a list of them.")
    return Table(given[0], "visits") if len(given) == 1 else JoinedTable(given, id)


def _number_visits(keys: list[np.ndarray], group: np.ndarray) -> np.ndarray:
    """Number the visits, so that rows with equal `keys` are one visit.

    Rows of one `group` of tables stay apart: the group's n-th row with some keys joins the n-th
    such row of each other group.
    """
    same = pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys))), sort=False).ngroup()
    repeat = same.groupby([same, group]).cumcount()
    return same.groupby([same, repeat], sort=False).ngroup().to_numpy()


def _stack(name: Hashable, parts: ColumnParts) -> pd.Series:
    """Put a column's parts end to end, as text if their types do not mix."""
    filled = [part for part in parts.values() if part.notna().any()] or list(parts.values())[:1]
    columns = [widen(part) if is_float32(part) else part for part in filled]
    zones = {str(zone) for part in columns if (zone := getattr(part.dtype, "tz", None))}
    if len(zones) > 1:
        raise DataError(
            f"The column {quote(name)} is in different time zones in the tables of visits, "
            f"{listing(sorted(zones))}. Convert them to one."
        )
    if all(part.dtype == columns[0].dtype for part in columns):
        return pd.concat(columns)
    if all(part.dtype.kind in "biuf" for part in columns):
        return pd.concat([part.astype(float) for part in columns])
    text = pd.concat([part.astype(object).map(_as_text, na_action="ignore") for part in columns])
    declared = [part.cat.categories for part in columns if part.dtype == "category"]
    if not declared:
        return text
    levels = [_as_text(level) for categories in declared for level in categories]
    levels += sorted(set(text.dropna()))
    return text.astype(pd.CategoricalDtype(list(dict.fromkeys(levels))))


def _as_text(value: object) -> str:
    """Write a value as text. A date at midnight loses its time, to match a date that was typed."""
    text = label(value)
    return text.removesuffix("T00:00:00") if isinstance(value, datetime) else text
