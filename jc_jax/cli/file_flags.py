"""The flags that say how to read the files."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Group, Parameter

import jc_jax as jc
from jc_jax.cli.model_flags import Signed, given
from jc_jax.cli.paths import expand, expand_one
from jc_jax.guards.text import listing, quote
from jc_jax.joint_model import JointModel

if TYPE_CHECKING:
    from pandas import DataFrame

    from jc_jax.data.read.missing import MissingCodes


@Parameter(name="*", group=Group("Files", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class FileFlags:
    """How the files become tables of visits and, perhaps, one of subjects.

    Parameters
    ----------
    subjects
        A file with one row a subject, for event columns and covariates that FILE lacks.
    encoding
        The encoding of text, such as cp1252.
    separator
        The character between cells, or tab.
    decimal
        The decimal mark of numbers and limits that are written as text.
    missing
        A code for a missing value: 999 in any column but the id, or bili=999 in one. Repeatable.
    pad
        Fill up lines that have too few cells.
    rename_repeats
        Read a second column named x as x.1.
    sheet
        The sheet or R data frame to read. Repeat it for several of one file, or one of each file.
    member
        The file to read from a zip archive.
    header
        The line that names the columns, counted from 1.
    skip
        A line to leave out. Repeatable.
    labels
        A Stata or SPSS column to read as its labels, not its codes. Repeatable.
    subjects_sheet
        --sheet, for the subjects' file.
    subjects_member
        --member, for the subjects' file.
    subjects_header
        --header, for the subjects' file.
    subjects_skip
        --skip, for the subjects' file.
    subjects_labels
        --labels, for the subjects' file.
    long_name
        With one row a measurement, the column that names the test.
    long_value
        With one row a measurement, the column of results.
    long_unit
        With one row a measurement, the column of units.
    wide
        With one row a subject, the stem of repeated columns: bili for bili_0, bili_6. Repeatable.
    wide_times
        When those visits were: suffix, the stem of columns of times, or as in base=0,m6=0.5.
    wide_keep
        A column that begins with a stem but is no visit. Repeatable.
    time_column
        In a long or wide file, the column of visit times that --time refers to.
    """

    subjects: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: Annotated[list[str] | None, Signed] = None
    pad: bool = False
    rename_repeats: bool = False
    sheet: list[str] | None = None
    member: str | None = None
    header: int | None = None
    skip: list[int] | None = None
    labels: list[str] | None = None
    subjects_sheet: str | None = None
    subjects_member: str | None = None
    subjects_header: int | None = None
    subjects_skip: list[int] | None = None
    subjects_labels: list[str] | None = None
    long_name: str | None = None
    long_value: str | None = None
    long_unit: str | None = None
    wide: list[str] | None = None
    wide_times: str | None = None
    wide_keep: list[str] | None = None
    time_column: str | None = None

    def __post_init__(self) -> None:
        """Refuse a flag that lacks another that it needs, and flags that contradict each other."""
        needs = {f"subjects_{name}": ["subjects"] for name in _OF_ONE_FILE}
        needs |= dict.fromkeys(["long_name", "long_value", "long_unit"], _LONG)
        needs |= dict.fromkeys(["wide", "wide_times", "wide_keep"], _WIDE)
        for name, needed in needs.items():
            for other in needed:
                if getattr(self, name) is not None and getattr(self, other) is None:
                    raise jc.DataError(f"--{name} needs --{other} too.".replace("_", "-"))
        if self.long_name is not None and self.wide:
            raise jc.DataError("A file is long or wide. Give --long-name or --wide, not both.")
        if self.time_column is not None and self.long_name is None and not self.wide:
            raise jc.DataError("--time-column goes with --long-name or --wide. Use --time.")

    def read(self, path: str, id: str | None, **options: object) -> "DataFrame":
        """Read one file without reshaping it. `options` add to the flags of all files."""
        shared = {name: getattr(self, name) for name in _OF_ALL_FILES}
        return jc.read_table(path, id=id, missing=self._codes(), **shared, **given(**options))

    def read_subjects(self, id: str | None) -> "DataFrame | None":
        """Read the file of --subjects, if there is one."""
        if self.subjects is None:
            return None
        options = {name: getattr(self, f"subjects_{name}") for name in _OF_ONE_FILE}
        return self.read(expand_one(self.subjects, "--subjects"), id, **options)

    def read_files(
        self, paths: Sequence[str], id: str | None, others: Sequence["DataFrame | None"] = ()
    ) -> dict[str, "DataFrame"]:
        """Read the files of visits without reshaping them, and give each table by its name.

        `others` are the command's other tables, in which a column of --missing may also lie.
        """
        options = {name: getattr(self, name) for name in _OF_ONE_FILE}
        tables = {}
        for path, sheet in self._sources(expand(paths)):
            name = path if len(self.sheet or ()) < 2 else f"{path} ({sheet})"
            if name in tables:
                raise jc.DataError(f"{quote(name)} is given twice. Name each table once.")
            tables[name] = self.read(path, id, **options | {"sheet": sheet})
        self._check_codes([*tables.values(), *(table for table in others if table is not None)])
        return tables

    def read_visits(
        self, paths: Sequence[str], model: JointModel, *others: "DataFrame | None"
    ) -> list["DataFrame"]:
        """Read the files of visits, and reshape each to have a row for each visit."""
        return self.reshape(self.read_files(paths, model.id, others).values(), model)

    def read_study(
        self, paths: Sequence[str], model: JointModel, *others: "DataFrame | None"
    ) -> tuple[list["DataFrame"], "DataFrame | None"]:
        """Read the tables of visits and of subjects, as `JointModel.fit` takes them."""
        subjects = self.read_subjects(model.id)
        return self.read_visits(paths, model, subjects, *others), subjects

    def _sources(self, paths: list[str]) -> list[tuple[str, str | None]]:
        """Pair files with sheets: all sheets of one file, one sheet of all, or one of each."""
        sheets: list[str | None] = [*self.sheet] if self.sheet else [None]
        if len(paths) == 1 or len(sheets) == 1:
            return [(path, sheet) for path in paths for sheet in sheets]
        if len(paths) != len(sheets):
            raise jc.DataError(
                f"There are {len(paths)} files and {len(sheets)} sheets. Give --sheet once, or "
                "once for each file."
            )
        return list(zip(paths, sheets, strict=True))

    def _codes(self) -> "MissingCodes":
        """The codes of --missing: those for every column, and those for single columns."""
        from jc_jax.data.read.missing import MissingCodes

        codes: dict[str, tuple[str, ...]] = {}
        for text in self.missing or ():
            column, code = text.split("=", 1) if "=" in text else ("", text)
            if re.fullmatch(r"[-+0-9. ]+(,[-+0-9. ]+)+", code):
                raise jc.DataError(
                    f"--missing {quote(text)} could be several codes or one. Repeat --missing for "
                    "each code, and write decimals with a point."
                )
            codes[column] = (*codes.get(column, ()), code.strip())
        return MissingCodes(codes.pop("", ()), codes, shared=True)

    def _check_codes(self, frames: list["DataFrame"]) -> None:
        """Refuse a column of --missing that none of these tables has."""
        from jc_jax.data.tables.table import Table

        tables = [Table(frame, "the file") for frame in frames]
        for name in self._codes().by_column:
            if all(table.find(name) is None for table in tables):
                headers = dict.fromkeys(header for table in tables for header in table.headers)
                raise jc.DataError(
                    f"--missing names the column {quote(name)}, which no file has. Use one of "
                    f"{listing(headers, 30)}."
                )

    def reshape(self, tables: Iterable["DataFrame"], model: JointModel) -> list["DataFrame"]:
        """Give each table a row for each visit, if the flags say that it is long or wide."""
        return [self._reshape(table, model) for table in tables]

    def _reshape(self, table: "DataFrame", model: JointModel) -> "DataFrame":
        if self.wide and self.wide_times is not None:
            times, keep = _wide_times(self.wide_times), self.wide_keep or ()
            return jc.from_wide(
                table, id=model.id, markers=self.wide, times=times, time=self.time_column, keep=keep
            )
        if self.long_name is None or self.long_value is None:
            return table
        time = self.time_column or model.time
        if not (self.time_column or time.isidentifier() or time in table):
            raise jc.DataError(
                f"The time {quote(time)} is no column of the long file. Name the column that it "
                "is computed from with --time-column."
            )
        columns = {"name": self.long_name, "value": self.long_value}
        return jc.from_long(table, id=model.id, time=time, unit=self.long_unit, **columns)


_OF_ALL_FILES = ("encoding", "separator", "decimal", "pad", "rename_repeats")
"""The flags that hold for every file, and go to `read_table` as they are."""
_OF_ONE_FILE = ("sheet", "member", "header", "skip", "labels")
"""The flags that the files of visits and the file of subjects each have separately."""
_LONG, _WIDE = ["long_name", "long_value"], ["wide", "wide_times"]


def _wide_times(text: str) -> str | dict[str, float]:
    """Read --wide-times: a word such as "suffix", or the times as in "base=0,m6=0.5"."""
    if "=" not in text:
        return text
    pairs = [part.split("=") for part in text.split(",")]
    try:
        times = {suffix.strip(): float(time) for suffix, time in pairs}
    except ValueError:
        times = {}
    if len(times) < len(pairs):
        raise jc.DataError(
            f"--wide-times must give each suffix one time, as in base=0,m6=0.5, not {quote(text)}."
        )
    return times


FILE_DEFAULTS = FileFlags()
