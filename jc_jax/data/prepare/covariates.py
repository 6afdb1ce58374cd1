"""Covariates as numeric columns: a number as it is, a category as indicators of its levels.

Each reader returns the coding of its covariates, followed by their columns.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jc_jax.data.changes import Changes
from jc_jax.data.intervals import tolerance
from jc_jax.data.prepare.ordering import by_subject_and_time
from jc_jax.data.study import CodedCovariate
from jc_jax.data.tables.columns import Labels, level_numbers, one_spelling, to_labels
from jc_jax.data.tables.dates import looks_like_date
from jc_jax.data.tables.evaluate import Expression, sorted_levels
from jc_jax.data.tables.numerals import rewritten_from
from jc_jax.data.tables.records import Records
from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_LEVELS
from jc_jax.guards.text import listing, quote

Known = Sequence[CodedCovariate] | None
"""The coding of the covariates in an earlier fit, or None to choose it from these data."""

_Coded = tuple[CodedCovariate, np.ndarray]


def constant_covariates(
    records: Records, texts: Sequence[str], known: Known, kept: np.ndarray
) -> tuple[tuple[CodedCovariate, ...], Float[np.ndarray, "columns subjects"]]:
    """Code the time-constant covariates of the subjects that the mask `kept` picks."""
    coded = []
    for text in texts:
        expression = records.by_subject(text, "covariate")
        covariate, values = _code(expression, text, known, kept)
        remedy = "Fill it in, drop those subjects, or take the covariate out of the model."
        expression.refuse(kept & np.isnan(values), "is missing", remedy)
        coded.append((covariate, _indicators(covariate, values[kept])))
    return _together(coded, int(kept.sum()))


def visit_covariates(
    records: Records, texts: Sequence[str], known: Known, used: np.ndarray
) -> tuple[tuple[CodedCovariate, ...], Float[np.ndarray, "columns visits"]]:
    """Code a marker's visit covariates, which must have a value wherever `used` is true."""
    coded = []
    for text in texts:
        expression = records.by_visit(text, "visit covariate")
        covariate, values = _code(expression, text, known, used)
        if (missing := used & np.isnan(values)).any():
            raise DataError(
                f"{expression.title} is missing for {records.name_rows(missing)}, where its marker "
                "has a value. Fill it in, or leave the marker empty there."
            )
        coded.append((covariate, _indicators(covariate, values)))
    return _together(coded, len(used))


def strata_columns(
    records: Records, text: str, known: Known, kept: np.ndarray
) -> tuple[CodedCovariate, Float[np.ndarray, "columns subjects"]]:
    """Code the strata as one more categorical covariate, even if they are numbers."""
    expression = records.by_subject(text, "strata")
    labels = to_labels(expression.value())
    records.require(expression.title, kept & labels.missing, "give them a stratum of their own")
    if known is None:
        known = [CodedCovariate(strata_name(text), _levels(labels.take(kept), expression))]
    covariate, values = _code(expression, strata_name(text), known, kept)
    return covariate, _indicators(covariate, values[kept])


def strata_name(text: str) -> str:
    """The strata's name among the covariates, where the same column may also stand by itself."""
    return f"strata({text})"


def changing_covariates(
    records: Records,
    texts: Sequence[str],
    known: Known,
    time: np.ndarray,
    during: tuple[np.ndarray, np.ndarray],
    slack: float,
) -> tuple[tuple[CodedCovariate, ...], np.ndarray, Changes]:
    """Code time-varying covariates in continuous time, as first values and later changes.

    `time` holds the time of each row, and `during` the start and the end of each subject's
    follow-up. A subject whose start is NaN needs no value. A value holds from just after the time
    at which it is recorded, so one that is recorded with the event cannot explain it.

    The results are the coding, `Histories.time_varying` and `Histories.changes`.
    """
    begin, end = during
    varying = [_TimeVarying(records, text) for text in texts]
    ordered = [covariate.in_order(time, np.inf, slack) for covariate in varying]
    # The complex number subject + i·time sorts by subject and then by time.
    moments = [np.zeros(0, dtype=complex)]
    for rows, values in ordered:
        subject, when = records.subject[rows], time[rows]
        is_change = (np.diff(values, prepend=np.nan) != 0) & (when > begin[subject] + slack)
        moments.append((subject + 1j * when)[is_change & (when < end[subject] - slack)])
    changes = np.unique(np.concatenate(moments))
    # Everyone's start comes first, and the changes follow.
    count, needed = len(begin), ~np.isnan(begin)
    subject = np.r_[np.arange(count), changes.real.astype(int)]
    since = np.r_[np.nan_to_num(begin), changes.imag]
    coded = []
    for recorded, (rows, _) in zip(varying, ordered, strict=True):
        keys = records.subject[rows] + 1j * time[rows]
        place = np.searchsorted(keys, subject + 1j * (since + slack), "right") - 1
        is_same_subject = np.append(keys.real, -1)[place] == subject
        source = np.where(is_same_subject, np.append(rows, -1)[place], -1)
        if (lacking := needed & (source[:count] < 0)).any():
            raise DataError(
                f"{recorded.expression.title} has no value at or before the start of follow-up for "
                f"{records.name_subjects(lacking)}. Add a row with its value then."
            )
        coded.append(recorded.code(known, source, source[needed[subject]]))
    covariates, columns = _together(coded, len(subject))
    first, later = np.split(columns, [count], axis=1)
    return covariates, first[:, None], Changes(subject[count:], since[count:], later)


def varying_covariates(
    records: Records,
    texts: Sequence[str],
    known: Known,
    time: np.ndarray,
    grid: Sequence[float],
    needed: np.ndarray,
) -> tuple[tuple[CodedCovariate, ...], Float[np.ndarray, "columns intervals subjects"]]:
    """Code time-varying covariates on a grid, by carrying each forward to the intervals' starts.

    A value must exist wherever the mask `needed` is true. Elsewhere the result is finite, but may
    be a placeholder.
    """
    coded = []
    for text in texts:
        recorded = _TimeVarying(records, text)
        source = recorded.last_rows(time, grid)
        if (lacking := needed & (source < 0)).any():
            raise DataError(
                f"{recorded.expression.title} has no value at or before time "
                f"{grid[int(lacking.any(axis=1).argmax())]:g}, where an interval starts, for "
                f"{records.name_subjects(lacking.any(axis=0))}. Add a row with its value then."
            )
        coded.append(recorded.code(known, source, source[needed]))
    return _together(coded, *needed.shape)


def _together(
    coded: Sequence[_Coded], *shape: int
) -> tuple[tuple[CodedCovariate, ...], np.ndarray]:
    """Join the codings and the columns of some covariates. Each column has this `shape`."""
    columns = [np.empty((0, *shape)), *(columns for _, columns in coded)]
    return tuple(covariate for covariate, _ in coded), np.concatenate(columns)


def recorded_values(
    records: Records, covariate: CodedCovariate, time: np.ndarray, slack: float
) -> tuple[np.ndarray, Float[np.ndarray, "columns visits"]]:
    """Mark the visits that record a time-varying covariate, and give its columns at each visit."""
    recorded, every = _TimeVarying(records, covariate.expression), np.arange(len(time))
    rows, _ = recorded.in_order(time, np.inf, slack)
    return np.isin(every, rows), recorded.code([covariate], every, rows)[1]


class _TimeVarying:
    """One time-varying covariate on the rows of the visits. A row of −1 stands for no row."""

    def __init__(self, records: Records, text: str) -> None:
        self.records, self.text = records, text
        self.expression = records.by_visit(text, "time-varying covariate")

    def in_order(self, time: np.ndarray, end: float, slack: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows with a value by the time `end`, sorted by subject and time, and the values.

        A value with no time is refused, and so are two different values of a subject at one time.
        """
        records, column = self.records, self.expression.value()
        fault, remedy = "has a value but no time", "Give those rows a time, or drop them."
        self.expression.refuse(~column.missing & np.isnan(time), fault, remedy)
        rows = np.flatnonzero(~column.missing & (time <= end + slack))
        rows = rows[by_subject_and_time(records.subject[rows], time[rows])]
        subject, when = records.subject[rows], time[rows]
        values = (column.codes if isinstance(column, Labels) else column.values)[rows]
        clash = (np.diff(subject) == 0) & (np.diff(when) <= slack) & (values[1:] != values[:-1])
        if clash.any():
            wrong = np.isin(np.arange(len(time)), rows[1:][clash])
            self.expression.refuse(wrong, "has two values at one time", "Keep one.")
        return rows, values

    def last_rows(self, time: np.ndarray, grid: Sequence[float]) -> np.ndarray:
        """For each interval and subject, the last row with a value by the interval's start."""
        slack = tolerance(grid)
        rows, _ = self.in_order(time, grid[-2], slack)
        latest = np.full((len(grid) - 1, len(self.records.ids)), -1)
        interval = np.searchsorted(np.asarray(grid[:-1]) + slack, time[rows])
        np.maximum.at(latest, (interval, self.records.subject[rows]), np.arange(len(rows)))
        return np.append(rows, -1)[np.maximum.accumulate(latest, axis=0)]

    def code(self, known: Known, rows: np.ndarray, needed: np.ndarray) -> _Coded:
        """Code the covariate by the rows that are `needed`, and give its columns at `rows`."""
        used = np.zeros(len(self.records.rows), dtype=bool)
        used[needed] = True
        covariate, values = _code(self.expression, self.text, known, used)
        return covariate, _indicators(covariate, np.nan_to_num(np.append(values, 0)[rows]))


def _code(expression: Expression, text: str, known: Known, used: np.ndarray) -> _Coded:
    """Find a covariate's coding, and for each row its number or the position of its level.

    The coding is the `known` one, or else is chosen from the rows that are `used`.
    """
    column = expression.value()
    if known is not None:
        covariate = next(covariate for covariate in known if covariate.expression == text)
    else:
        categorical = isinstance(column, Labels) and _is_category(column.take(used), expression)
        levels = _levels(to_labels(column).take(used), expression) if categorical else None
        covariate = CodedCovariate(text, levels)
        expression.note_absent_labels()
    if covariate.levels is None:
        return covariate, expression.numbers().values
    labels = to_labels(column)
    positions = labels.spread(level_positions(labels.levels, covariate.levels))
    if (unseen := used & (positions < 0)).any():
        raise DataError(
            f"{expression.title} has the level {listing(labels.take(unseen).used().levels)} for "
            f"{expression.name_rows(unseen)}, which the fit has not seen. Use one of "
            f"{listing(covariate.levels, 20)}."
        )
    return covariate, positions


def _is_category(column: Labels, expression: Expression) -> bool:
    """Whether a column of text is a category, and not numbers, truth values or dates.

    A column that mixes numbers and words is refused.
    """
    levels = column.used().levels
    if column.categorical:
        return True
    words = levels[np.isnan(level_numbers(levels))]
    if not len(words) or levels.str.lower().isin(["true", "false"]).all():
        return False
    # One stray word must not turn ages into a hundred categories.
    if len(words) < len(levels) or words.str.fullmatch(r"[-+]?[0-9.]+,[0-9]+").all():
        labels = to_labels(expression.value())
        expression.refuse(
            labels.spread(labels.levels.isin(words), False),
            f"looks like numbers, but has the text {listing(words, 3)}",
            "Correct those values, with a point for decimals; or, if it is a category, wrap it in "
            "factor().",
        )
    return not all(map(looks_like_date, words))


def _levels(column: Labels, expression: Expression) -> tuple[str, ...]:
    """List a category's levels in order, and note any that differ only in how they are written."""
    levels = tuple(map(str, sorted_levels(column).levels))
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"{expression.title} has {len(levels):,} levels ({listing(levels, 3)}), and the limit "
            f"is {MAX_LEVELS}. Group them, or use it as a number."
        )
    spellings = Counter(map(_plain_spelling, levels))
    if alike := [level for level in levels if spellings[_plain_spelling(level)] > 1]:
        expression.notes.append(
            f"{expression.title} has the levels {listing(alike)}, which are fitted as different. "
            f"If they mean the same, spell them alike, as {quote(alike[0])}."
        )
    return levels


def _plain_spelling(level: str) -> str:
    return " ".join(level.casefold().split()).removesuffix(".0")


def level_positions(labels: pd.Index, levels: tuple[str, ...]) -> np.ndarray:
    """Give the position of each label among the levels, or −1 if it matches none.

    A number matches however it is written.
    """
    # A stored fit may have a level with a no-break space, and even its plain twin.
    known = one_spelling(pd.Index(levels, dtype=object))
    first = np.flatnonzero(~known.duplicated())
    positions = np.append(first, -1)[known[first].get_indexer(labels.astype(object))]
    if (unmatched := positions < 0).any():
        same = level_numbers(labels[unmatched])[:, None] == level_numbers(known)
        same |= rewritten_from(labels[unmatched], known)
        positions[unmatched] = np.where(same.sum(axis=1) == 1, same.argmax(axis=1), -1)
    return positions


def _indicators(covariate: CodedCovariate, values: np.ndarray) -> np.ndarray:
    """Turn numbers into one column, or positions of levels into a column for each but the first."""
    if covariate.levels is None:
        return values[None] + 0.0
    return np.equal.outer(np.arange(1, len(covariate.levels)), values).astype(float)
