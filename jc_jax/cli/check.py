"""The subcommand ``jc-jax check``, which reads and checks files and imports no JAX."""

from dataclasses import asdict
from typing import Annotated, Any, Literal

import pandas as pd
from cyclopts import Parameter

from jc_jax.cli.file_flags import FILE_DEFAULTS, FileFlags
from jc_jax.cli.model_flags import MODEL_DEFAULTS, ModelFlags
from jc_jax.cli.output import OUTPUT, as_json, as_text, emit
from jc_jax.guards.text import counted, listing, printable, quote

_KINDS = dict.fromkeys("iuf", "numbers") | {"b": "true/false", "M": "dates", "m": "durations"}


def check(
    file: list[str],
    /,
    *,
    model: ModelFlags = MODEL_DEFAULTS,
    files: FileFlags = FILE_DEFAULTS,
    format: Annotated[Literal["table", "json"], Parameter(group=OUTPUT)] = "table",
) -> None:
    """Show how a file is read, without fitting.

    With a model, it shows what a fit would use and leave out, and the subjects at risk and events
    in each interval. With none, it lists the file's columns.

    Parameters
    ----------
    file
        The visits: CSV or other text, Excel, Parquet, SAS, Stata, SPSS or R. Several files, such
        as one for each marker, are joined.
    format
        The form of standard output.
    """
    if model.describes_model:
        chosen = model.single()
        report = chosen.check(*files.read_study(file, chosen))
        facts = {"grid": report.grid, "usage": asdict(report.usage), "warnings": report.warnings}
        emit(as_json(facts) if format == "json" else str(report), format)
        return
    subjects = files.read_subjects(model.id)
    tables = files.read_files(file, model.id, [subjects])
    tables = {"visits": tables.popitem()[1]} if len(tables) == 1 else tables
    tables |= {} if subjects is None else {"subjects": subjects}
    listed = {name: _describe(table) for name, table in tables.items()}
    sections = [
        f"Read {counted(summary['rows'], 'rows')} of {printable(name)}.\n\n"
        + as_text(pd.DataFrame(summary["columns"]))
        for name, summary in listed.items()
    ]
    sections.append("Add a model's flags to see what a fit would use.")
    emit(as_json(listed) if format == "json" else "\n\n".join(sections), format)


def _describe(table: pd.DataFrame) -> dict[str, Any]:
    """The number of a table's rows, and each column's kind, missing values and range."""
    columns = []
    for name, column in table.items():
        holds, present = _KINDS.get(column.dtype.kind, "text"), column.dropna()
        if holds in ("text", "true/false") or present.empty:
            values = listing(present.unique().tolist(), 4, quote)
        else:
            show = "{:g}".format if column.dtype.kind == "f" else str
            values = f"{show(present.min())} to {show(present.max())}"
        missing = len(column) - len(present)
        columns.append({"column": name, "holds": holds, "missing": missing, "values": values})
    return {"rows": len(table), "columns": columns}
