"""Tables with one row a measurement, or one row a subject, turned into one row a visit."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.data.tables.columns import factorize, label, tidy_labels
from jc_jax.data.tables.table import Table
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
    table = _plain_frame(table)
    roles = [_column_name(table, given) for given in (id, time, name, value)]
    id, time, name, value = roles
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
    _warn_of_duplicates(table, tests, id)

    # The n-th result of each test at a visit goes to that visit's n-th row of the new table.
    visit = table.groupby([id, time], sort=False, dropna=False, observed=True).ngroup()
    repeat = visit.groupby([visit, tests.fillna("")]).cumcount()
    new_row = visit.groupby([visit, repeat]).ngroup()
    first_rows = new_row.drop_duplicates().sort_values().index
    rows_of_test = tests.groupby(tests, sort=False).groups

    def spread(column: str, suffix: str) -> list[tuple[str, pd.Series]]:
        """Split a column into one for each test, named by the test and the suffix."""
        cells = table[column].set_axis(new_row)
        return [(f"{test}{suffix}", cells.iloc[rows]) for test, rows in rows_of_test.items()]

    shared = [(key, table[key][first_rows].reset_index(drop=True)) for key in (id, time)]
    by_test = spread(value, "")
    taken = {*table.columns, *rows_of_test}
    for column in table.columns.drop(roles):
        cells = table[column].where(_present(table[column]))
        if cells.groupby(visit).nunique().max() <= 1:
            filled = cells.groupby(visit).first().take(visit[first_rows])
            shared.append((column, filled.reset_index(drop=True)))
            if _may_flag_results(cells[tests.notna()], visit[tests.notna()]):
                flags = spread(column, f"_{column}")
                by_test += [(header, flag) for header, flag in flags if header not in taken]
            continue
        if cells[tests.isna()].notna().any():
            raise DataError(
                f"Column {quote(column)} differs within a visit, and has values on rows that name "
                "no test. Make it agree within each visit, or drop the column."
            )
        by_test += spread(column, f"_{column}")
    return _assemble(shared + by_test, pd.RangeIndex(len(first_rows)))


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
        One row for each visit that has a value or a recorded time, and one row for a subject who
        has no such visit. All other columns are repeated on each of a subject's rows.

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
    table = _plain_frame(table)
    id = _column_name(table, id)
    repeats = table[id].duplicated() & table[id].notna()
    if repeats.any():
        raise DataError(
            f"A wide table has one row a subject, but {quote(id)} repeats "
            f"{listing(table[id][repeats].unique())}. Merge or remove those rows."
        )
    stems = list(dict.fromkeys([markers] if isinstance(markers, str) else markers))
    if not stems or not isinstance(times, str | Mapping):
        raise DataError('Give markers, such as ["bili"], and times: "suffix", a stem or a mapping.')
    time_stem = times if isinstance(times, str) and times != "suffix" else None
    kept = [_column_name(table, name) for name in ([keep] if isinstance(keep, str) else keep)]
    candidates = table.columns.drop([id, *kept])
    by_stem = _columns_by_stem(candidates, [*stems, time_stem] if time_stem else stems)
    visit_times = _visit_times(table, by_stem, times, time_stem)

    # The full table has a row for every subject and visit. With v visits, its row k is visit
    # k % v of subject k // v.
    full = pd.RangeIndex(len(table) * len(visit_times))

    def stack(columns: Mapping[str, pd.Series]) -> pd.Series:
        """Put the values of a stem's columns, given by suffix, at their rows of the full table."""
        parts = [
            columns[suffix].set_axis(full[place :: len(visit_times)]).loc[_present]
            for place, suffix in enumerate(visit_times)
            if suffix in columns
        ]
        return pd.concat([part for part in parts if len(part)] or parts[:1])

    stacked_times = stack(visit_times)
    values = [
        (stem, stack({suffix: table[column] for suffix, column in by_stem[stem].items()}))
        for stem in stems
    ]
    used = np.zeros((len(table), len(visit_times)), dtype=bool)
    for cells in [cells for _, cells in values] + ([stacked_times] if time_stem else []):
        used.flat[cells.index.to_numpy()] = True
    used[~used.any(axis=1), 0] = True  # A subject with no visit keeps one row.
    rows = pd.Index(np.flatnonzero(used))

    repeated = [column for by_suffix in by_stem.values() for column in by_suffix.values()]
    subjects = table.drop(columns=repeated).take(rows // len(visit_times)).set_axis(rows)
    columns = [(id, subjects.pop(id)), (time or time_stem or "time", stacked_times)]
    return _assemble([*columns, *subjects.items(), *values], rows)


def _plain_frame(given: Any) -> pd.DataFrame:
    """Return any table as a DataFrame whose rows count from 0, with its named index as columns."""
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


def _column_name(frame: pd.DataFrame, name: str) -> str:
    """Return a column's name as the table spells it, which may differ in case or padding."""
    return frame.columns[Table(frame, "table").require(name, "Reshaping")]


def _labels(column: pd.Series) -> pd.Series:
    """Return the cells as trimmed text, with NaN for those that spell a missing value."""
    labels = tidy_labels(*factorize(column))
    return pd.Series(labels.spread(labels.levels.to_numpy(object)), column.index, dtype=object)


def _present(column: pd.Series) -> pd.Series:
    """Return which cells hold a value, where text such as "NA" holds none."""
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
    """Make the new table from named columns, each of which may have only some of the `rows`."""
    names = pd.Index([name for name, _ in columns])
    if names.has_duplicates:
        raise DataError(
            f"The new table would have two columns named {listing(names[names.duplicated()])}. "
            "Rename or drop the old column."
        )
    table = pd.DataFrame({name: cells.reindex(rows) for name, cells in columns})
    return table.reset_index(drop=True)


def _check_units(table: pd.DataFrame, tests: pd.Series, unit: str | None, roles: list[str]) -> None:
    """Refuse a test that has two units in the column `unit`.

    Without that column, only warn, of any column whose name suggests units. `roles` are the columns
    of the identifier, the time, the test and the result.
    """
    likely = [column for column in table.columns.drop(roles) if _UNIT_NAME.fullmatch(str(column))]
    for column in likely if unit is None else [_column_name(table, unit)]:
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


def _warn_of_duplicates(table: pd.DataFrame, tests: pd.Series, id: str) -> None:
    """Warn of test names that differ only in case, and of rows that are exact copies."""
    names = pd.Series(tests.dropna().unique(), dtype=object)
    alike = names[names.str.casefold().duplicated(keep=False)]
    if len(alike):
        warn(
            f"The test names {listing(alike)} differ only in case, and got a column each. If they "
            "are one test, spell them alike.",
            DataWarning,
        )
    # Copies must be found before reshaping, which puts other tests beside the first of them.
    copies = table.duplicated() & tests.notna()
    if copies.any():
        warn(
            f"Rows that repeat an earlier row exactly were kept as further measurements "
            f"({copies.sum():,}, of subjects {listing(table[id][copies].unique())}). If they are "
            "copies, remove them with drop_duplicates().",
            DataWarning,
        )


def _plain_suffix(text: object) -> str:
    """Give a suffix one spelling, so that bili_01 meets day_1."""
    text = str(text).strip().casefold()
    return label(float(text)) if _NUMBER.fullmatch(text) else text


def _columns_by_stem(names: pd.Index, stems: list[str]) -> dict[str, dict[str, str]]:
    """Return for each stem the names of its columns, by their suffix."""
    by_stem: dict[str, dict[str, str]] = {stem: {} for stem in stems}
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
                other = by_stem[stem].setdefault(_plain_suffix(match[1]), name)
                if other != name:
                    raise DataError(
                        f"{quote(other)} and {quote(name)} are both {quote(stem)} at one visit. "
                        "Rename one, or list it in keep."
                    )
                break
    for stem, by_suffix in by_stem.items():
        if not by_suffix:
            raise DataError(
                f"No column is {quote(stem)} with a suffix, such as {quote(stem + '_1')}. "
                f"The columns are {listing(names, 30)}."
            )
    return by_stem


def _visit_times(
    table: pd.DataFrame,
    by_stem: dict[str, dict[str, str]],
    times: str | Mapping[Any, float],
    time_stem: str | None,
) -> dict[str, pd.Series]:
    """Return for each suffix, in the order of the visits, every subject's time.

    The times are the columns of `time_stem` if there is one, and otherwise come from `times`.
    """
    columns = {suffix: name for by_suffix in by_stem.values() for suffix, name in by_suffix.items()}
    if time_stem is not None:
        visit_times = {suffix: table[name] for suffix, name in by_stem[time_stem].items()}
        remedy = f"Add a column of {quote(time_stem)} with the same suffix"
    else:
        numeric = {suffix: suffix for suffix in columns if _NUMBER.fullmatch(suffix)}
        given = times if isinstance(times, Mapping) else numeric
        numbers = pd.to_numeric(pd.Series(list(given.values()), dtype=object), errors="coerce")
        numbers = numbers.astype(float).set_axis([_plain_suffix(suffix) for suffix in given])
        if not np.isfinite(numbers).all() or numbers.index.has_duplicates:
            raise DataError("times must give one finite number for each suffix.")
        visit_times = {
            suffix: pd.Series(number, index=table.index)
            for suffix, number in numbers.sort_values().items()
            if suffix in columns
        }
        remedy = 'Give the time of every suffix, as in times={"base": 0, "m6": 0.5}'
    if untimed := [name for suffix, name in columns.items() if suffix not in visit_times]:
        raise DataError(
            f"There is no time for {listing(untimed)}. {remedy}; or list in keep any column that "
            "is not a visit."
        )
    return visit_times
