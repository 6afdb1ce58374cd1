"""What a worker is given, does and hands back."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jc_jax.batch.inputs import Failure, Tables, load
from jc_jax.checks.foretold import unrepeated
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.tables.records import Records
from jc_jax.design.markers.panel import settle
from jc_jax.design.scaling import Scaling
from jc_jax.errors import DataError
from jc_jax.fitting import fit_quietly, too_rich
from jc_jax.guards.text import quote
from jc_jax.joint_model import JointModel
from jc_jax.methods.base import Method
from jc_jax.resampling.identity import identity
from jc_jax.runtime.resources import Resources


class Result(NamedTuple):
    """One fit's part of the table, in JSON values."""

    tidy: dict[str, list[Any]] | None = None
    facts: dict[str, Any] | None = None
    """The columns that have one value for the whole fit."""
    convergence_warnings: tuple[str, ...] = ()
    data_warnings: tuple[str, ...] = ()
    error: str = ""
    identity: dict[str, Any] | None = None
    """Of the fit that was asked for, if there is a checkpoint to compare it with."""

    def diverged(self) -> set[str]:
        """Name the kinds of parameter of which an estimate is infinite."""
        rows = zip(self.tidy["parameter"], self.tidy["estimate"], strict=True) if self.tidy else ()
        return {parameter for parameter, estimate in rows if math.isinf(estimate)}


class Entry(NamedTuple):
    """One fit to be made."""

    position: int
    names: tuple[Hashable, Hashable, Hashable]
    """Of the data set, the model and the method."""
    seed: int
    stored: Result | None = None
    """What the checkpoint has under these names."""
    checkpoint: Path | None = None
    """For the fit's own bootstrap or chains."""

    @property
    def title(self) -> str:
        """The names, for a message."""
        return "data {}, model {} and method {}".format(*map(quote, self.names))


def result_file(folder: Path) -> Path:
    """The file that takes the place of a fit's own checkpoint, once the fit is finished."""
    return folder.with_suffix(".json")


class Task(NamedTuple):
    """Fits of one data set. With no source, it is the worker's own."""

    source: Any
    entries: list[Entry]


@dataclass(frozen=True)
class Worker:
    """All that the fits of a batch have in common. It travels to each process once."""

    models: dict[Hashable, JointModel]
    methods: dict[Hashable, dict[Hashable, Method]]
    """Those of each model."""
    data: Tables | Failure | None
    subjects: Any
    options: dict[str, Any]
    identify: bool

    def __call__(self, task: Task) -> list[Result]:
        tables = load(task.source) if self.data is None else self.data
        if isinstance(tables, Failure):
            return [Result(error=tables.reason)] * len(task.entries)
        if tables.subjects is None:
            tables = tables._replace(subjects=self.subjects)
        results = []
        for entry in task.entries:
            try:
                results.append(self._fit(entry, tables))
            except Exception as error:
                results.append(Result(error=Failure.of(error).reason))
        return results

    def _fit(self, entry: Entry, tables: Tables) -> Result:
        _, of_model, of_method = entry.names
        model, method = self.models[of_model], self.methods[of_model][of_method]
        asked = None
        if self.identify:
            records, (settled, aside) = Records(*tables, model.id), settle(model, *tables)
            study = read_study(settled, records)
            asked = identity(model, method, entry.seed, study.fingerprint)
            if entry.stored is not None:
                # Warnings about the data name subjects, so they are not stored but found again.
                design = method.design(settled, study.coding, Scaling.of(study.histories))
                estimator = method.estimator(design, study, entry.seed, Resources())
                early = *aside.notes, *too_rich(settled, method, study)
                read = unrepeated(records.notes, settled, study, entry.stored.diverged())
                notes = (*early, *read, *estimator.data_warnings)
                return entry.stored._replace(data_warnings=notes, identity=asked)
        count = self.options["bootstrap"]
        count = method.default_bootstrap if count is None else count
        checkpoint = entry.checkpoint if count or method.has_chains else None
        fit_with = partial(
            fit_quietly, model, *tables, method=method, seed=entry.seed, **self.options
        )
        try:
            fit = fit_with(checkpoint=checkpoint)
        except (DataError, OSError):
            # Another batch that finishes this fit writes its result, then deletes the folder.
            if checkpoint is None or not result_file(checkpoint).exists():
                raise
            fit = fit_with(checkpoint=None)
        facts: dict[str, Any] = {"subjects": fit.usage.subjects, "events": fit.usage.events}
        facts["log_likelihood"] = None if fit.log_likelihood is None else float(fit.log_likelihood)
        tidy = {str(name): column.tolist() for name, column in fit.tidy().items()}
        return Result(tidy, facts, fit.convergence_warnings, fit.data_warnings, identity=asked)
