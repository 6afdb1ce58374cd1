"""What the command writes: standard output in three formats, and the folder of --out."""

import io
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

import jc_jax as jc
from jc_jax.cli.messages import note_printed
from jc_jax.cli.paths import Folder
from jc_jax.guards.files import EXPORTED_NAME, check_replaceable
from jc_jax.guards.text import aligned, quote

if TYPE_CHECKING:
    from pandas import DataFrame

OUTPUT = Group("Output", sort_key=5)
Format = Annotated[
    Literal["table", "csv", "json"], Parameter(group=OUTPUT, help="The form of standard output.")
]
Full = Annotated[
    bool, Parameter(group=OUTPUT, help="Print every table, with the baseline and the markers.")
]


@Parameter(name="*", group=OUTPUT)
@dataclass(frozen=True, kw_only=True)
class OutputFlags:
    """Where the result goes.

    Parameters
    ----------
    out
        A folder to write the results to as well.
    """

    format: Format = "table"
    out: Folder = None

    def check_folder(self) -> None:
        """Make the folder of --out and try writing to it, before there is a result to lose."""
        if self.out is not None:
            with writing(f"--out {quote(self.out)}"):
                if os.path.isfile(self.out):
                    raise NotADirectoryError("it is a file, and a folder is needed")
                os.makedirs(self.out, exist_ok=True)
                tempfile.TemporaryFile(dir=self.out).close()
                check_replaceable(Path(self.out, EXPORTED_NAME))


@contextmanager
def writing(target: str) -> Iterator[None]:
    """Turn a failure to write `target` into a `DataError`. A closed pipe is not such a failure."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise jc.DataError(
            f"{target} cannot be written: {error.strerror or error}. Check the path, its "
            "permissions and the free space."
        ) from None


def emit(text: str, format: str) -> None:
    """Write to standard output. Formats for programs are UTF-8, whatever the locale."""
    if format != "table" and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
    with writing("Standard output"):
        print(text.removesuffix("\n"), flush=True)
    if format == "table":
        note_printed(text)


def emit_frame(frame: "DataFrame", format: str) -> None:
    """Write a data frame to standard output as an aligned table, as CSV or as JSON."""
    render = {"table": as_text, "csv": jc.safe_csv, "json": lambda f: as_json(records(f))}
    emit(render[format](frame), format)


def as_text(frame: "DataFrame") -> str:
    """Lay a data frame out in columns: numbers to the right with four digits, text to the left."""
    columns = []
    for name, column in frame.items():
        number = _four_digits if column.dtype.kind == "f" and name != "time" else str
        cells = zip(column, column.isna(), strict=True)
        columns.append([name, *("" if blank else number(value) for value, blank in cells)])
    sides = "".join(">" if dtype.kind in "iuf" else "<" for dtype in frame.dtypes)
    return "\n".join(aligned(zip(*columns, strict=True), sides))


def _four_digits(value: float) -> str:
    return f"{value:#.4g}".removesuffix(".")


def records(frame: "DataFrame") -> list[dict[Any, Any]]:
    """Each row of a data frame as a dict, with None for a missing value."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def as_json(value: Any) -> str:
    """Write strict JSON. Infinities become the text "Infinity" or "-Infinity", and NaN null."""
    loose = json.dumps(value, default=str)
    strict = json.loads(loose, parse_constant=lambda word: None if word == "NaN" else word)
    return json.dumps(strict, indent=2)


OUTPUT_DEFAULTS = OutputFlags()
