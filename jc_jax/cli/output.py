"""What the command writes: standard output in three formats, and the folder of --out."""

import io
import json
import math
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
from jc_jax.guards.files import EXPORTED_NAME, check_replaceable
from jc_jax.guards.text import printable, quote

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
    out: str | None = None

    def check_folder(self) -> None:
        """Make the folder and try it, before there is a result to lose."""
        if self.out is not None:
            with writing(f"--out {quote(self.out)}"):
                if os.path.isfile(self.out):
                    raise NotADirectoryError("it is a file, and a folder is needed")
                os.makedirs(self.out, exist_ok=True)
                tempfile.TemporaryFile(dir=self.out).close()
                check_replaceable(Path(self.out, EXPORTED_NAME))


@contextmanager
def writing(target: str) -> Iterator[None]:
    """Report a failure to write as the user's to mend."""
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
    """Write a table in any of the formats."""
    render = {"table": as_text, "csv": jc.safe_csv, "json": lambda f: as_json(records(f))}
    emit(render[format](frame), format)


def as_text(frame: "DataFrame") -> str:
    """Aligned columns: numbers to the right with four digits, and text to the left."""
    columns = []
    for name, column in frame.items():
        number = _four_digits if column.dtype.kind == "f" and name != "time" else str
        cells = [
            "" if blank else printable(number(value))
            for value, blank in zip(column, column.isna(), strict=True)
        ]
        cells = [printable(name), *cells]
        align, width = str.rjust if column.dtype.kind in "iuf" else str.ljust, max(map(len, cells))
        columns.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def _four_digits(value: float) -> str:
    return f"{value:#.4g}".removesuffix(".")


def records(frame: "DataFrame") -> list[dict[Any, Any]]:
    """A table's rows, with None for what is missing."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def as_json(value: Any) -> str:
    """Strict JSON, which has no infinities: they are "Infinity" and "-Infinity". NaN is null."""
    return json.dumps(_finite(value), indent=2, allow_nan=False, default=str)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


OUTPUT_DEFAULTS = OutputFlags()
