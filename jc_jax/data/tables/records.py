"""The visits and subjects joined, so that an expression can be read by visit or by subject."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from jc_jax.data.tables.columns import (
    Column,
    Labels,
    Numbers,
    level_numbers,
    read_column,
    to_labels,
)
from jc_jax.data.tables.evaluate import Expression
from jc_jax.data.tables.identifiers import as_typed, identify, match
from jc_jax.data.tables.joined import JoinedTable, visits_table
from jc_jax.data.tables.table import Table, no_such_column
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.expression import Name, Node, names, parse

_ONE_VALUE = {
    "covariate": " A covariate of the hazard that changes belongs in time_varying.",
    "event": " If only the last visit marks the event, copy it to the subject's other rows.",
    "cluster": " A subject cannot be in two clusters.",
    "event_time": " It is the end of their whole follow-up, not of one visit's period.",
}


class Records:
    """The rows of `visits` in use, each with its subject, and all the subjects.

    Subjects are numbered as they first appear in `subjects`, or in `visits` if it stands alone.
    `visits` may be a list of tables.
    """

    def __init__(self, visits: Any, subjects: Any, id: str) -> None:
        self.visits = visits_table(visits, id)
        self.subjects = None if subjects is None else Table(subjects, "subjects")
        self.tables = [table for table in (self.visits, self.subjects) if table is not None]
        found = identify(self.visits, id)
        self.rows, self.subject, self.ids = found.rows, found.subject, found.ids
        if self.subjects is not None:
            listed = identify(self.subjects, id)
            position = match(found, listed, id)
            self.subject, self._subject_rows = position[found.subject], listed.rows
            self.ids = as_typed(listed.ids, found.ids, position)
        if not len(self.ids):
            raise DataError(f"{self.tables[-1].name} has no rows. Check how it was read.")
        self.notes: list[str] = []
        """Warnings to give once everything has been read."""
        self.remarks: list[str] = []
        """Counts of what is normal for a design. They are saved, and must name no subject."""
        self._read: dict[tuple[str, int], Column] = {}
        """Each column that was needed, whole, by its table's name and its position."""
        self._by_visit: set[int] = set()
        self._zones: dict[str, str] = {}

    def only(self, keep: np.ndarray) -> "Records":
        """The same subjects, with the visits that a mask picks."""
        part = copy.copy(self)
        part.rows, part.subject = self.rows[keep], self.subject[keep]
        return part

    def tables_of(self, kept: np.ndarray) -> tuple[Any, Any]:
        """The rows of both tables for the subjects that a mask picks."""
        visits = self.visits.frame.iloc[self.rows[kept[self.subject]]]
        if self.subjects is None:
            return visits, None
        return visits, self.subjects.frame.iloc[self._subject_rows[kept]]

    def name_subjects(self, mask: np.ndarray) -> str:
        """Count the subjects that a mask picks, and name a few."""
        return f"{counted(int(mask.sum()), 'subjects')} ({listing(self.ids[mask])})"

    def name_rows(self, mask: np.ndarray) -> str:
        """Count the visits that a mask picks, and name a few by their index and subject."""

        def show(row: int) -> str:
            subject = quote(self.ids[self.subject[row]])
            return f"{self.visits.name_row(self.rows[row])} of subject {subject}"

        return f"{counted(int(mask.sum()), 'rows')} ({listing(np.flatnonzero(mask), 5, show)})"

    def columns_read(self) -> list[tuple[Table, int, Column]]:
        """Each column that an expression has needed so far, with its table and position."""
        return [
            (table, position, self._read[name, position])
            for table in self.tables
            for name, position in sorted(self._read)
            if name == table.name
        ]

    def has(self, name: str) -> bool:
        """Whether either table has this column."""
        return any(table.find(name) is not None for table in self.tables)

    def names_in(self, text: str) -> list[str]:
        """The columns that an expression asks for, whether or not the tables have them."""
        try:
            return [text] if self.has(text) else names(parse(text))
        except DataError:
            return [text]

    def has_columns(self, text: str) -> bool:
        """Whether the tables have all that an expression asks for."""
        return all(map(self.has, self.names_in(text)))

    def by_visit(self, text: str, role: str) -> Expression:
        """An expression with a value for each visit. It may use columns of `subjects` too."""
        title, node = self._parse(text, role)
        columns = {}
        for name in names(node):
            in_visits, in_subjects = self._locate(name)
            if in_visits is None:
                columns[name] = self._listed(in_subjects).take(self.subject)
            else:
                columns[name] = self._visited(in_visits)
                self._by_visit.add(in_visits)
        positions = [at for name in columns if (at := self._locate(name)[0]) is not None]
        if not positions:
            raise DataError(
                f"{title} must come from visits, but only subjects has {listing(columns)}."
            )
        if isinstance(self.visits, JoinedTable):
            if role == "time":
                self.visits.check_time(positions)
            self.notes += self.visits.doubts(title, positions, self.rows)
        return Expression(title, node, columns, self.name_rows)

    def by_subject(self, text: str, role: str) -> Expression:
        """An expression with a value for each subject, who may have it on any of their rows."""
        title, node = self._parse(text, role)
        columns = {name: self._constant(name, title, role) for name in names(node)}
        return Expression(title, node, columns, self.name_subjects)

    def _parse(self, text: str, role: str) -> tuple[str, Node]:
        title = f"The {role} {quote(text)}"
        if self.has(text):
            return title, Name(text)
        try:
            node = parse(text)
        except DataError as error:
            raise DataError(f"{error} {no_such_column(text, title, self.tables)}") from None
        if not names(node):
            raise no_such_column(text, title, self.tables)
        for name in names(node):
            if not self.has(name):
                raise no_such_column(name, title, self.tables)
        return title, node

    def _locate(self, name: str) -> tuple[int | None, int | None]:
        """A column's position in each table. An exact name in either beats a near one."""
        if self.subjects is None:
            return self.visits.find(name), None
        exact = self.visits.find(name, exactly=True), self.subjects.find(name, exactly=True)
        return (
            exact if exact != (None, None) else (self.visits.find(name), self.subjects.find(name))
        )

    def _whole(self, table: Table, position: int) -> Column:
        if (table.name, position) not in self._read:
            series = table.series(position)
            if zone := getattr(getattr(series.dtype, "pyarrow_dtype", series.dtype), "tz", None):
                self._zones[str(zone)] = quote(table.headers[position])
                if len(self._zones) > 1:
                    raise DataError(
                        f"The columns {' and '.join(self._zones.values())} are in different "
                        f"time zones, {listing(self._zones)}. Convert them to one."
                    )
            self._read[table.name, position] = read_column(series)
        return self._read[table.name, position]

    def _visited(self, position: int) -> Column:
        column = self._whole(self.visits, position)
        return column if len(self.rows) == len(self.visits.frame) else column.take(self.rows)

    def _listed(self, position: int | None) -> Column:
        assert self.subjects is not None
        assert position is not None
        return self._whole(self.subjects, position).take(self._subject_rows)

    def _constant(self, name: str, title: str, role: str) -> Column:
        in_visits, in_subjects = self._locate(name)
        # "time" may mean the visit's in one table and the event's in the other.
        if in_visits is None or (in_subjects is not None and in_visits in self._by_visit):
            return self._listed(in_subjects)
        by_visit = self._visited(in_visits)
        column, differs = _collapse(by_visit, self.subject, len(self.ids))
        if differs.any():
            remedy = "Give each subject one value." + _ONE_VALUE.get(role, "")
            if in_subjects is not None:
                remedy = "Drop that column from visits to use the one in subjects."
            raise DataError(
                f"{title} must be constant for a subject, but the column {quote(name)} differs "
                f"between the visits of {self.name_subjects(differs)}. The first has "
                f"{_distinct(by_visit.take(self.subject == differs.argmax()))}. {remedy}"
            )
        if in_subjects is None:
            return column
        listed = self._listed(in_subjects)
        if (differs := _disagree(column, listed)).any():
            raise DataError(
                f"{title}: visits and subjects disagree on the column {quote(name)} for "
                f"{self.name_subjects(differs)}. Correct it, or keep it in one table."
            )
        return listed


def _distinct(column: Column) -> str:
    if isinstance(column, Numbers) and column.kind == "date":
        seconds = np.unique(column.values[~column.missing] * 86400).round()
        return listing(seconds.astype(np.int64).astype("datetime64[s]"), 3)
    return listing(to_labels(column).used().levels, 3)


def _collapse(column: Column, subject: np.ndarray, count: int) -> tuple[Column, np.ndarray]:
    """Each subject's one value, and the subjects who have several."""
    if isinstance(column, Labels):
        values, one = column.codes, np.full(count, -1)
    else:
        values, one = column.values, np.full(count, np.nan)
    if (missing := column.missing).any():
        values, subject = values[~missing], subject[~missing]
    one[subject] = values
    differs = np.zeros(count, dtype=bool)
    differs[subject[one[subject] != values]] = True
    if isinstance(column, Numbers):
        return replace(column, values=one), differs
    if differs.any():  # "400" and "400.0" are one value
        numbers = level_numbers(column.levels)[values]
        same = numbers == level_numbers(column.levels)[one[subject]]
        differs[:] = False
        differs[subject[(one[subject] != values) & ~same]] = True
    return replace(column, codes=one), differs


def _disagree(first: Column, second: Column) -> np.ndarray:
    """Where two copies of a column both have a value, and not the same one."""
    both = ~first.missing & ~second.missing
    try:
        a, b = (
            Expression("", Name("x"), {"x": column}, lambda _: "").numbers(dates=True).values
            for column in (first, second)
        )
    except DataError:
        one, other = to_labels(first), to_labels(second)
        return both & (one.codes != other.spread(one.levels.get_indexer(other.levels), -1))
    return both & ~np.isclose(a, b, rtol=1e-12, atol=0)
