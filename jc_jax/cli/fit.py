"""The subcommand ``jc-jax fit``, which fits one model and prints the result."""

from dataclasses import asdict
from typing import Any

import jc_jax as jc
from jc_jax.cli.file_flags import FILE_DEFAULTS, FileFlags
from jc_jax.cli.fit_flags import METHOD_DEFAULTS, RUN_DEFAULTS, MethodFlags, RunFlags
from jc_jax.cli.messages import was_said, with_flags
from jc_jax.cli.model_flags import MODEL_DEFAULTS, ModelFlags
from jc_jax.cli.output import OUTPUT_DEFAULTS, Full, OutputFlags, as_json, emit, records
from jc_jax.guards.text import counted


def fit(
    file: list[str],
    /,
    *,
    model: ModelFlags = MODEL_DEFAULTS,
    method: MethodFlags = METHOD_DEFAULTS,
    files: FileFlags = FILE_DEFAULTS,
    running: RunFlags = RUN_DEFAULTS,
    output: OutputFlags = OUTPUT_DEFAULTS,
    full: Full = False,
) -> None:
    """Fit a model to a file.

    Parameters
    ----------
    file
        The visits: CSV or other text, Excel, Parquet, SAS, Stata, SPSS or R. Several files, such
        as one for each marker, are joined.
    """
    chosen = model.single()
    with running.status_line("reading the files"):
        tables = files.read_study(file, chosen)
    fit_and_show(chosen, *tables, method, running, output, full=full)


def fit_and_show(
    model: "jc.JointModel",
    visits: Any,
    subjects: Any,
    method: MethodFlags,
    running: RunFlags,
    output: OutputFlags,
    *,
    full: bool,
) -> None:
    """Fit a model, print the result, and write the folder of --out if there is one."""
    estimation = method.arguments(model)
    output.check_folder()
    with running.arguments() as arguments:
        result = model.fit(visits, subjects, **estimation, **arguments)
    try:
        emit(_render(result, output.format, full), output.format)
    finally:  # a closed pipe must not cost the files
        if output.out is not None:
            with running.status_line("writing the report"):
                result.export(output.out)


def as_table(result: "jc.Fit", *, full: bool) -> str:
    """A fit as the command prints it.

    Its warnings name flags as well as Python arguments. Those that are on standard error already
    are only counted.
    """
    from jc_jax.results.printing import blocks, display

    all_warnings = result._warnings()
    unsaid = [with_flags(warning) for warning in all_warnings if not was_said(warning)]
    warnings = display.warning_section(unsaid)
    if said := len(all_warnings) - len(unsaid):
        warnings.append(blocks.Paragraph(f"See the {counted(said, 'warnings')} on standard error."))
    return blocks.as_text([*result._tables(full=full), warnings])


def _render(result: "jc.Fit", format: str, full: bool) -> str:
    """A fit as text in one of the formats of --format."""
    if format == "table":
        return as_table(result, full=full)
    if format == "csv":
        return jc.safe_csv(result.tidy())
    return as_json(
        {
            "version": jc.__version__,
            "model": result.model.to_dict(),
            "method": result.method.name,
            "options": result.method.to_dict(),
            "seed": result.seed,
            "level": result.level,
            "grid": result.grid,
            "usage": asdict(result.usage),
            "log_likelihood": result.log_likelihood,
            "estimates": records(result.tidy()),
            "warnings": [*result.data_warnings, *result.convergence_warnings],
        }
    )
