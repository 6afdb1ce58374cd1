"""The subcommand ``jc-jax batch``, which gives the files and flags to `fit_many`."""

import os
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import jc_jax as jc
from jc_jax.cli.file_flags import FILE_DEFAULTS, FileFlags
from jc_jax.cli.fit_flags import METHOD_DEFAULTS, RUN_DEFAULTS, MethodFlags, RunFlags
from jc_jax.cli.model_flags import MODEL_DEFAULTS, ModelFlags
from jc_jax.cli.output import OUTPUT_DEFAULTS, OutputFlags, as_text, emit, emit_frame
from jc_jax.cli.paths import expand
from jc_jax.guards.files import written_whole
from jc_jax.guards.text import listing, printable, quote
from jc_jax.joint_model import JointModel

_NAMES = ["data", "model", "method"]
_SHOWN = ["term", "cause", "estimate", "std_error", "conf_low", "conf_high", "p_value"]
_SHOWN += ["p_adjusted", "rank", "subjects", "events", "status"]


def batch(
    file: list[str],
    /,
    *,
    each_marker: bool = False,
    by: str | None = None,
    join: bool = False,
    model: ModelFlags = MODEL_DEFAULTS,
    method: MethodFlags = METHOD_DEFAULTS,
    files: FileFlags = FILE_DEFAULTS,
    running: RunFlags = RUN_DEFAULTS,
    output: OutputFlags = OUTPUT_DEFAULTS,
) -> None:
    """Fit many files, models or methods, and give one table.

    Every model is fitted to every file by every method. Repeat --model and --method for several.

    Parameters
    ----------
    file
        One or more files of visits.
    each_marker
        Fit each of the model's markers alone.
    by
        A column whose values split one file into data sets, such as a simulation's run.
    join
        Take the files as the tables of one data set, such as one for each marker.
    """
    file, model_files = expand(file), expand(model.model or ())
    if len(file) > 1 and len(files.sheet or ()) > 1 and not join:
        raise jc.DataError("Several files with several sheets need --join, or a single --sheet.")
    for flag, names in (("FILE", file), ("--model", model_files)):
        if len(set(names)) < len(names):
            raise jc.DataError(f"{flag} lists a file twice. Name each once.")
    models = {path: model.build(path) for path in model_files} or {"model": model.build(None)}
    first = next(iter(models.values()))
    if len({candidate.id for candidate in models.values()}) > 1:
        raise jc.DataError("The models differ in their id column. Give one, with --id.")
    with running.status_line("reading the files"):
        subjects = files.read_subjects(first.id)
        data = _data_sets(file, by, join, files, first, subjects)
        models = _each_marker(models, data, subjects) if each_marker else models
    estimation = method.batch_arguments(list(models.values()))
    output.check_folder()
    with running.arguments() as arguments:
        table = jc.fit_many(models, data, subjects, **estimation, **arguments)
    try:
        if output.format == "table":
            emit(_overview(table), output.format)
        else:
            emit_frame(table, output.format)
    finally:  # a closed pipe must not cost the file
        if output.out is not None:
            _write(table, output.out)
    if (table.status == "failed").all():
        raise jc.DataError("Every fit failed. The table gives each reason.")


def _data_sets(
    paths: list[str], by: str | None, join: bool, files: FileFlags, model: JointModel, subjects: Any
) -> dict[Hashable, Any]:
    """The data sets of `fit_many` by name. Each is its tables, or a function that gives them."""
    is_one_set = len(paths) == 1 or join
    if by is not None:
        if not is_one_set:
            raise jc.DataError(
                "--by splits one file. Give a single FILE, add --join, or drop --by."
            )
        return _split(paths, by, files, model, subjects)
    if is_one_set:
        return {" + ".join(paths): files.read_visits(paths, model, subjects)}
    # Each file is read by the worker that fits it, whose working folder may be another.
    columns = None if subjects is None else subjects[:0]
    return {
        path: partial(files.read_visits, [os.path.abspath(path)], model, columns) for path in paths
    }


def _each_marker(
    models: dict[str, JointModel], data: dict[Hashable, Any], subjects: Any
) -> dict[str, JointModel]:
    """A model for each marker of each model. A panel's markers are those of the first data set."""
    alone: dict[str, JointModel] = {}
    for name, model in models.items():
        tables = next(iter(data.values())) if model.has_panel else None
        tables = tables() if callable(tables) else tables
        visits_and_subjects = tables if isinstance(tables, tuple) else (tables, subjects)
        for marker, single in model.each_marker(*visits_and_subjects).items():
            alone[f"{name}: {marker}" if len(models) > 1 else marker] = single
    return alone


def _split(
    paths: list[str], by: str, files: FileFlags, model: JointModel, subjects: Any
) -> dict[Hashable, Any]:
    """Split the visits, and any table of subjects, into a data set for each value of `by`."""
    groups: dict[Hashable, list[pd.DataFrame]] = {}
    for table in files.read_files(paths, model.id, [subjects]).values():
        for name, rows in _groups(table, by).items():
            groups.setdefault(name, []).append(rows)
    if subjects is None:
        return {name: partial(files.reshape, parts, model) for name, parts in groups.items()}
    # Matching by identifier would drop, without a word, each subject who has no visit.
    listed = _groups(subjects, by)
    if lone := [name for name in groups | listed if name not in groups or name not in listed]:
        raise jc.DataError(f"Only one of the two files has rows with {quote(by)} {listing(lone)}.")
    return {name: (files.reshape(parts, model), listed[name]) for name, parts in groups.items()}


def _groups(table: pd.DataFrame, by: str) -> dict[Hashable, pd.DataFrame]:
    """A table's rows for each value of the column `by`, which must have no missing values."""
    if by not in table:
        raise jc.DataError(
            f"--by {quote(by)} must be a column of each file, but one has only "
            f"{listing(list(table), 30)}."
        )
    if missing := table[by].isna().sum():
        raise jc.DataError(f"--by {quote(by)} is missing in {missing:,} rows. Fill or drop them.")
    return dict(iter(table.groupby(by, observed=True)))


def _overview(table: pd.DataFrame) -> str:
    """The printed table: the effects on the hazard, and then the reason for each failure."""
    names = [name for name in _NAMES if table[name].nunique() > 1]
    effects = table[table.parameter.isin(["association", "hazard_covariate"])]
    if "rank" in effects:  # a screen, in which the covariates would only repeat themselves
        effects = effects[effects.parameter == "association"].sort_values("rank", kind="stable")
        effects = effects.assign(rank=effects["rank"].fillna(0).astype(int))
    notes = ["note"] if "note" in effects and (effects.note != "").any() else []
    shown = [column for column in _SHOWN if column in effects]
    sections = [as_text(effects[names + shown + notes])] if len(effects) else []
    failures = [
        printable(f"Failed ({', '.join(str(row[name]) for name in _NAMES)}): {row['error']}")
        for _, row in table[table.status == "failed"].iterrows()
    ]
    sections += ["\n".join(failures)] if failures else []
    return "\n\n".join([*sections, "--format csv gives every parameter and every warning."])


def _write(table: pd.DataFrame, folder: str) -> None:
    """Write the whole table to fits.csv in the folder of --out."""
    text = jc.safe_csv(table)
    encoding = "ascii" if text.isascii() else "utf-8-sig"  # as `Fit.export` does, for Excel
    with written_whole(Path(folder, "fits.csv")) as file:
        file.write(text.encode(encoding))
