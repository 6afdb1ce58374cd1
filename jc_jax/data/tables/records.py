"""The tables of visits and subjects, joined so that an expression can be read from either."""

import copy
from typing import Any

import numpy as np

from jc_jax.data.tables.columns import Column, Numbers, one_per_subject, read_column, to_labels
from jc_jax.data.tables.evaluate import Expression
from jc_jax.data.tables.identifiers import as_typed, identify, match
from jc_jax.data.tables.joined import JoinedTable, visits_table
from jc_jax.data.tables.table import Table, no_such_column
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.expression import Name, Node, names, parse

_ADVICE_IF_NOT_CONSTANT = {
    "covariate": " A covariate of the hazard that changes belongs in time_varying.",
    "event": " If only the last visit marks the event, copy it to the subject's other rows.",
    "cluster": " A subject cannot be in two clusters.",
    "event_time": " It is the end of their whole follow-up, not of one visit's period.",
}


class Records:
    """A study's tables, from which expressions are read with a value a visit or a value a subject.

    `visits` is a table or a list of tables, `subjects` is a table or None, and `id` names their
    column of identifiers. Subjects are numbered as they first appear in `subjects`, or in `visits`
    if it stands alone. A column is converted when an expression first needs it.
    """

    def __init__(self, visits: Any, subjects: Any, id: str) -> None:
        self.visits = visits_table(visits, id)
        self.subjects = None if subjects is None else Table(subjects, "subjects")
        self.tables = [table for table in (self.visits, self.subjects) if table is not None]
        visited = identify(self.visits, id)
        self.rows = visited.rows
        """The positions in the table of the visits that are in use."""
        self.subject = visited.subject
        """For each visit in use, the number of its subject."""
        self.ids = visited.ids
        """Each subject's identifier."""
        if self.subjects is not None:
            listed = identify(self.subjects, id)
            position = match(visited, listed, id)
            self.subject = position[visited.subject]
            self.ids = as_typed(listed.ids, visited.ids, position)
            self._subject_rows = listed.rows
        if not len(self.ids):
            raise DataError(f"{self.tables[-1].name} has no rows. Check how it was read.")
        self.notes: list[str] = []
        """Warnings to give once everything has been read."""
        self.remarks: list[str] = []
        """Counts of what is normal for a design. They are saved, and must name no subject."""
        self._read: dict[tuple[str, int], Column] = {}
        """Each column that was needed, whole, by its table's name and its position."""
        self._by_visit: set[int] = set()
        """The positions of the columns of `visits` that have been read with a value a visit."""
        self._zones: dict[str, str] = {}
        """The time zone of any column read so far, with that column's name."""

    def only(self, keep: np.ndarray) -> "Records":
        """Return the same subjects with only the visits that a mask picks. Notes stay shared."""
        part = copy.copy(self)
        part.rows, part.subject = self.rows[keep], self.subject[keep]
        return part

    def tables_of(self, kept: np.ndarray) -> tuple[Any, Any]:
        """Return the rows of the visits and of the subjects for the subjects that a mask picks."""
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

    def require(self, title: str, missing: np.ndarray, how: str) -> None:
        """Refuse the subjects for whom a value is `missing`, and say `how` to fill it in."""
        if missing.any():
            raise DataError(
                f"{title} is missing for {self.name_subjects(missing)}. Fill it in, {how}, or "
                "drop those subjects."
            )

    def columns_read(self) -> list[tuple[Table, int, Column]]:
        """List each column that an expression has needed so far, with its table and position."""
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
        """List the columns that an expression asks for, whether or not the tables have them."""
        try:
            return [text] if self.has(text) else names(parse(text))
        except DataError:
            return [text]

    def has_columns(self, text: str) -> bool:
        """Whether the tables have every column that an expression asks for."""
        return all(map(self.has, self.names_in(text)))

    def by_visit(self, text: str, role: str) -> Expression:
        """Return an expression with a value for each visit. It may use columns of `subjects` too.

        `role` is what messages call the expression, such as "marker" or "time".
        """
        title, node = self._parse(text, role)
        columns = {}
        positions = []
        for name in names(node):
            in_visits, _ = self._locate(name)
            if in_visits is None:
                columns[name] = self._subject_column(name).take(self.subject)
            else:
                columns[name] = self._visit_column(in_visits)
                positions.append(in_visits)
        self._by_visit.update(positions)
        if not positions:
            raise DataError(
                f"{title} must come from visits, but only subjects has {listing(columns)}."
            )
        if isinstance(self.visits, JoinedTable):
            if role == "time":
                self.visits.check_time(positions)
            self.notes += self.visits.doubts(title, positions, self.rows)
        return Expression(title, node, columns, self.name_rows, self.notes)

    def by_subject(self, text: str, role: str) -> Expression:
        """Return an expression with a value for each subject, which any of their rows may hold.

        `role` is what messages call the expression, such as "covariate" or "event".
        """
        title, node = self._parse(text, role)
        columns = {name: self._constant_column(name, title, role) for name in names(node)}
        return Expression(title, node, columns, self.name_subjects, self.notes)

    def _parse(self, text: str, role: str) -> tuple[str, Node]:
        """Return an expression's title and its tree, and check that its columns exist.

        Text that is the name of a column means that column, even if it looks like arithmetic.
        """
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
        """Return a column's positions in `visits` and in `subjects`, with None where it is not.

        An exact name in either table beats one that differs in case or padding.
        """
        if self.subjects is None:
            return self.visits.find(name), None
        exact = self.visits.find(name, exactly=True), self.subjects.find(name, exactly=True)
        if exact != (None, None):
            return exact
        return self.visits.find(name), self.subjects.find(name)

    def _whole_column(self, table: Table, position: int) -> Column:
        """Convert all the rows of a column, once. Dates in a second time zone are refused."""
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

    def _visit_column(self, position: int) -> Column:
        """Read a column of the table of visits, with a value for each visit in use."""
        column = self._whole_column(self.visits, position)
        return column if len(self.rows) == len(self.visits.frame) else column.take(self.rows)

    def _subject_column(self, name: str) -> Column:
        """Read a column that the table of subjects has, with a value for each subject."""
        subjects = self.tables[-1]
        return self._whole_column(subjects, subjects.require(name, name)).take(self._subject_rows)

    def _constant_column(self, name: str, title: str, role: str) -> Column:
        """Read a column with a value for each subject, from whichever table has it.

        A subject's visits must agree with each other, and with the table of subjects if it has the
        column too.
        """
        in_visits, in_subjects = self._locate(name)
        # "time" may mean the visit's in one table and the event's in the other.
        if in_visits is None or (in_subjects is not None and in_visits in self._by_visit):
            return self._subject_column(name)
        by_visit = self._visit_column(in_visits)
        column, differs = one_per_subject(by_visit, self.subject, len(self.ids))
        if differs.any():
            remedy = "Give each subject one value." + _ADVICE_IF_NOT_CONSTANT.get(role, "")
            if in_subjects is not None:
                remedy = "Drop that column from visits to use the one in subjects."
            raise DataError(
                f"{title} must be constant for a subject, but the column {quote(name)} differs "
                f"between the visits of {self.name_subjects(differs)}. The first has "
                f"{_list_values(by_visit.take(self.subject == differs.argmax()))}. {remedy}"
            )
        if in_subjects is None:
            return column
        listed = self._subject_column(name)
        if (differs := _disagree(column, listed)).any():
            raise DataError(
                f"{title}: visits and subjects disagree on the column {quote(name)} for "
                f"{self.name_subjects(differs)}. Correct it, or keep it in one table."
            )
        return listed


def _list_values(column: Column) -> str:
    """List the first few distinct values of a column, for a message."""
    if isinstance(column, Numbers) and column.kind == "date":
        seconds = np.unique(column.values[~column.missing] * 86400).round()
        return listing(seconds.astype(np.int64).astype("datetime64[s]"), 3)
    return listing(to_labels(column).used().levels, 3)


def _disagree(first: Column, second: Column) -> np.ndarray:
    """Return the rows in which two copies of a column both have a value, and not the same one.

    They are compared as numbers or dates if both can be read so, and otherwise as text.
    """
    both = ~first.missing & ~second.missing
    try:
        first_values, second_values = (
            Expression("", Name("x"), {"x": column}, lambda _: "").numbers(dates=True).values
            for column in (first, second)
        )
    except DataError:
        return both & ~to_labels(first).same_as(to_labels(second))
    return both & ~np.isclose(first_values, second_values, rtol=1e-12, atol=0)
