"""Tables with one row a measurement, or one row a subject, turned into one row a visit."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import factorize, label, tidy_labels
from jc_jax.data.tables.table import Table, no_such_column
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import listing, quote

_UNIT_NAME = re.compile(r"(.*[_. ])?units?|uom|valueuom|..(or|st)resu", re.IGNORECASE)
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_MOST_FLAGS = 5


def from_long(
    table: Any, *, id: str, time: str, name: str, value: str, unit: str | None = None
) -> pd.DataFrame:
    """Turn a table with one row a measurement into one with one row a visit.

    Nothing is averaged or dropped. A test repeated at one time gets a further row, and a row with
    no test and no value keeps its subject in the table.

    Parameters
    ----------
    table
        A DataFrame, which is left as it is.
    id, time
        The columns that together identify a visit.
    name, value
        The columns of the test's name and of its result.
    unit
        The column of units, if any. A test with more than one unit is then refused. Without it,
        a column with a name such as ``unit`` is checked in the same way, but only warns.

    Returns
    -------
    pandas.DataFrame
        A column for each test. Any other column is kept if it has one value at each visit, and
        otherwise becomes a column for each test, such as ``bili_flag``. A column that marks
        only a few results, as with ``<``, is given in both ways.

    Examples
    --------
    >>> import pandas as pd, jc_jax as jc
    >>> labs = pd.DataFrame(
    ...     {"id": 1, "day": [0, 0, 30], "test": ["bili", "ast", "bili"], "result": [1.1, 52, 1.4]}
    ... )
    >>> jc.from_long(labs, id="id", time="day", name="test", value="result")
       id  day  bili   ast
    0   1    0   1.1  52.0
    1   1   30   1.4   NaN
    """
    table = _frame(table)
    id, time, name, value = roles = [_find(table, each) for each in (id, time, name, value)]
    if len(set(roles)) < len(roles):
        raise DataError("id, time, name and value must be four different columns.")
    tests = _labels(table[name])
    unnamed = tests.isna() & _present(table[value])
    if unnamed.any():
        raise DataError(
            f"Some results have no test name in {quote(name)}, for subjects "
            f"{listing(table[id][unnamed].unique())}. Name the tests (NA counts as no name), "
            "or remove those rows."
        )
    _check_units(table, tests, unit, roles)
    _warn_of_doubles(table, tests, id)

    visit = table.groupby([id, time], sort=False, dropna=False, observed=True).ngroup()
    repeat = visit.groupby([visit, tests.fillna("")]).cumcount()
    row = visit.groupby([visit, repeat]).ngroup()
    firsts = row.drop_duplicates().sort_values().index
    rows_of_test = tests.groupby(tests, sort=False).groups

    def spread(column: str, suffix: str) -> list[tuple[str, pd.Series]]:
        cells = table[column]
        return [
            (f"{test}{suffix}", cells[at].set_axis(row[at])) for test, at in rows_of_test.items()
        ]

    shared = [(key, table[key][firsts].reset_index(drop=True)) for key in (id, time)]
    by_test = spread(value, "")
    taken = {*table.columns, *rows_of_test}
    for column in table.columns.drop(roles):
        cells = table[column].where(_present(table[column]))
        if cells.groupby(visit).nunique().max() <= 1:
            filled = cells.groupby(visit).first().take(visit[firsts])
            shared.append((column, filled.reset_index(drop=True)))
            if _may_flag_results(cells[tests.notna()], visit[tests.notna()]):
                by_test += [part for part in spread(column, f"_{column}") if part[0] not in taken]
            continue
        if cells[tests.isna()].notna().any():
            raise DataError(
                f"Column {quote(column)} differs within a visit, and has values on rows that name "
                "no test. Make it agree within each visit, or drop the column."
            )
        by_test += spread(column, f"_{column}")
    return _assemble(shared + by_test, pd.RangeIndex(len(firsts)))


def from_wide(
    table: Any,
    *,
    id: str,
    markers: str | Sequence[str],
    times: str | Mapping[Any, float],
    time: str | None = None,
    keep: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Turn a table with one row a subject and a column a visit into one with one row a visit.

    Parameters
    ----------
    table
        A DataFrame, which is left as it is.
    id
        The column of identifiers.
    markers
        The stems of the repeated columns: ``"bili"`` for ``bili_0``, ``bili.1``, ``bili2`` or
        ``bili_end``. The rest of such a name is its suffix, which is ``""`` for ``bili`` itself.
    times
        Where the visits' times are. ``"suffix"`` says that each suffix is the time itself; a
        mapping such as ``{"base": 0, "m6": 0.5}`` gives the time of each suffix; other text is the
        stem of columns of times, such as ``"day"`` for ``day_1`` and ``day_2``. There is no
        default, because ``bili_2`` may be the second visit or the second month.
    time
        The name of the new column of times: by default that stem, or else ``"time"``.
    keep
        Columns that begin with a stem but are not visits, such as ``bili_unit``.

    Returns
    -------
    pandas.DataFrame
        One row for each visit that has a value, or a time of its own, and one row for a subject
        who has no such visit. All other columns are repeated on each of a subject's rows.

    Examples
    --------
    >>> import pandas as pd, jc_jax as jc
    >>> wide = pd.DataFrame({"id": [1, 2], "bili_0": [1.1, 0.7], "bili_6": [1.4, None]})
    >>> jc.from_wide(wide, id="id", markers=["bili"], times="suffix", time="month")
       id  month  bili
    0   1    0.0   1.1
    1   1    6.0   1.4
    2   2    0.0   0.7
    """
    table = _frame(table)
    id = _find(table, id)
    twice = table[id].duplicated() & table[id].notna()
    if twice.any():
        raise DataError(
            f"A wide table has one row a subject, but {quote(id)} repeats "
            f"{listing(table[id][twice].unique())}. Merge or remove those rows."
        )
    stems = list(dict.fromkeys([markers] if isinstance(markers, str) else markers))
    if not stems or not isinstance(times, str | Mapping):
        raise DataError('Give markers, such as ["bili"], and times: "suffix", a stem or a mapping.')
    clock = times if isinstance(times, str) and times != "suffix" else None
    fixed = {id, *(_find(table, each) for each in ([keep] if isinstance(keep, str) else keep))}
    families = _families(table.columns.drop(list(fixed)), [*stems, clock] if clock else stems)
    when = _visit_times(table, families, times, clock)

    # Row k of the full table is visit k % len(when) of subject k // len(when).
    full = pd.RangeIndex(len(table) * len(when))

    def stack(columns: Mapping[str, pd.Series]) -> pd.Series:
        parts = [
            columns[suffix].set_axis(full[place :: len(when)]).loc[_present]
            for place, suffix in enumerate(when)
            if suffix in columns
        ]
        return pd.concat([part for part in parts if len(part)] or parts[:1])

    stacked_times = stack(when)
    values = [(stem, stack({s: table[c] for s, c in families[stem].items()})) for stem in stems]
    used = np.zeros((len(table), len(when)), dtype=bool)
    for cells in [cells for _, cells in values] + ([stacked_times] if clock else []):
        used.flat[cells.index.to_numpy()] = True
    used[~used.any(axis=1), 0] = True
    rows = pd.Index(np.flatnonzero(used))

    repeated = [column for family in families.values() for column in family.values()]
    subjects = table.drop(columns=repeated).take(rows // len(when)).set_axis(rows)
    columns = [(id, subjects.pop(id)), (time or clock or "time", stacked_times)]
    return _assemble([*columns, *subjects.items(), *values], rows)


def _frame(given: Any) -> pd.DataFrame:
    """Any table as a DataFrame with rows counted from 0, and its named index among the columns."""
    table = Table(given, "table")
    names = pd.Index(table.headers)
    if names.has_duplicates:
        raise DataError(
            f"table repeats the columns {listing(names[names.duplicated()])}. Rename them."
        )
    columns = {name: table.series(place).reset_index(drop=True) for place, name in enumerate(names)}
    if table.frame.empty:
        raise DataError("table has no rows. Check how it was read or filtered.")
    return pd.DataFrame(columns)


def _find(frame: pd.DataFrame, name: str) -> str:
    table = Table(frame, "table")
    place = table.find(name)
    if place is None:
        raise no_such_column(name, "Reshaping", [table])
    return frame.columns[place]


def _labels(column: pd.Series) -> pd.Series:
    """The cells as trimmed text, or missing if they spell that."""
    labels = tidy_labels(*factorize(column))
    return pd.Series(labels.spread(labels.levels.to_numpy(object)), column.index, dtype=object)


def _present(column: pd.Series) -> pd.Series:
    return column.notna() if column.dtype.kind in "biufMm" else _labels(column).notna()


def _may_flag_results(cells: pd.Series, visit: pd.Series) -> bool:
    """Whether a column marks single results, as a column of "<" does, and not whole visits.

    Such a column has few values. It is empty throughout some visits, and partly filled in others.
    """
    if cells.nunique() > _MOST_FLAGS:
        return False
    share_filled = cells.notna().groupby(visit).mean()
    return bool((share_filled == 0).any() and share_filled.between(0, 1, "neither").any())


def _assemble(columns: list[tuple[str, pd.Series]], rows: pd.Index) -> pd.DataFrame:
    names = pd.Index([name for name, _ in columns])
    if names.has_duplicates:
        raise DataError(
            f"The new table would have two columns named {listing(names[names.duplicated()])}. "
            "Rename or drop the old column."
        )
    table = pd.DataFrame({name: cells.reindex(rows) for name, cells in columns})
    return table.reset_index(drop=True)


def _check_units(table: pd.DataFrame, tests: pd.Series, unit: str | None, roles: list[str]) -> None:
    likely = [column for column in table.columns.drop(roles) if _UNIT_NAME.fullmatch(str(column))]
    for column in likely if unit is None else [_find(table, unit)]:
        pairs = pd.DataFrame({"test": tests, "unit": _labels(table[column])}).dropna()
        # mg/dL and mg/dl are one unit, though mU and MU are not.
        pairs["unit"] = pairs["unit"].str.replace("L", "l")
        pairs = pairs.drop_duplicates()
        mixed = pairs["test"][pairs["test"].duplicated()]
        if mixed.empty:
            continue
        test = mixed.iloc[0]
        message = (
            f"Test {quote(test)} has more than one unit in {quote(column)}: "
            f"{listing(pairs['unit'][pairs['test'] == test])}. Convert its results to one unit."
        )
        if unit is not None:
            raise DataError(message)
        warn(message, DataWarning)


def _warn_of_doubles(table: pd.DataFrame, tests: pd.Series, id: str) -> None:
    names = pd.Series(tests.dropna().unique(), dtype=object)
    alike = names[names.str.casefold().duplicated(keep=False)]
    if len(alike):
        warn(
            f"The test names {listing(alike)} differ only in case, and got a column each. If they "
            "are one test, spell them alike.",
            DataWarning,
        )
    # Once other tests stand beside the first copy, the two no longer look alike.
    copies = table.duplicated() & tests.notna()
    if copies.any():
        warn(
            f"Rows that repeat an earlier row exactly were kept as further measurements "
            f"({copies.sum():,}, of subjects {listing(table[id][copies].unique())}). If they are "
            "copies, remove them with drop_duplicates().",
            DataWarning,
        )


def _suffix(text: object) -> str:
    """One spelling for a suffix, so that bili_01 meets day_1."""
    text = str(text).strip().casefold()
    return label(float(text)) if _NUMBER.fullmatch(text) else text


def _families(names: pd.Index, stems: list[str]) -> dict[str, dict[str, str]]:
    """For each stem, its columns by their suffix."""
    families: dict[str, dict[str, str]] = {stem: {} for stem in stems}
    # The longest goes first, so that bili_direct_0 is not bili at "direct_0".
    patterns = {
        stem: re.compile(
            rf"{re.escape(stem)}(?:$|[-_. ]|(?<![0-9])(?=[0-9]))(.*)", flags=re.IGNORECASE
        )
        for stem in sorted(stems, key=len, reverse=True)
    }
    for name in names:
        for stem, pattern in patterns.items():
            if match := pattern.fullmatch(str(name).strip()):
                other = families[stem].setdefault(_suffix(match[1]), name)
                if other != name:
                    raise DataError(
                        f"{quote(other)} and {quote(name)} are both {quote(stem)} at one visit. "
                        "Rename one, or list it in keep."
                    )
                break
    for stem, family in families.items():
        if not family:
            raise DataError(
                f"No column is {quote(stem)} with a suffix, such as {quote(stem + '_1')}. "
                f"The columns are {listing(names, 30)}."
            )
    return families


def _visit_times(
    table: pd.DataFrame,
    families: dict[str, dict[str, str]],
    times: str | Mapping[Any, float],
    clock: str | None,
) -> dict[str, pd.Series]:
    """For each suffix, in the order of the visits, every subject's time."""
    columns = {suffix: name for family in families.values() for suffix, name in family.items()}
    if clock is not None:
        when = {suffix: table[name] for suffix, name in families[clock].items()}
        remedy = f"Add a column of {quote(clock)} with the same suffix"
    else:
        given = (
            times if isinstance(times, Mapping) else {s: s for s in columns if _NUMBER.fullmatch(s)}
        )
        numbers = pd.to_numeric(pd.Series(list(given.values()), dtype=object), errors="coerce")
        numbers = numbers.astype(float).set_axis([_suffix(suffix) for suffix in given])
        if not np.isfinite(numbers).all() or numbers.index.has_duplicates:
            raise DataError("times must give one finite number for each suffix.")
        when = {
            suffix: pd.Series(number, index=table.index)
            for suffix, number in numbers.sort_values().items()
            if suffix in columns
        }
        remedy = 'Give the time of every suffix, as in times={"base": 0, "m6": 0.5}'
    if untimed := [name for suffix, name in columns.items() if suffix not in when]:
        raise DataError(
            f"There is no time for {listing(untimed)}. {remedy}; or list in keep any column that "
            "is not a visit."
        )
    return when
