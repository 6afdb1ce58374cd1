"""One fit of a batch: what a worker is given, what it does, and what it hands back."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jc_jax.batch.inputs import Failure, Tables, load
from jc_jax.checks.foretold import unrepeated
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.tables.records import Records
from jc_jax.design.hazard.marker_knots import with_marker_curves
from jc_jax.design.markers.panel import settle
from jc_jax.design.scaling import Scaling
from jc_jax.errors import DataError
from jc_jax.fitting import fit_quietly, too_rich
from jc_jax.guards.text import quote
from jc_jax.joint_model import JointModel
from jc_jax.methods.base import Method
from jc_jax.resampling.identity import identity
from jc_jax.runtime.resources import Resources


class FitSummary(NamedTuple):
    """What one fit contributes to the table, in JSON values. A checkpoint stores these fields."""

    tidy: dict[str, list[Any]] | None = None
    """The columns of `Fit.tidy`, or None if the fit failed."""
    facts: dict[str, Any] | None = None
    """The numbers of subjects and of events, and the log-likelihood."""
    convergence_warnings: tuple[str, ...] = ()
    data_warnings: tuple[str, ...] = ()
    error: str = ""
    identity: dict[str, Any] | None = None
    """The identity of the fit that was asked for, if there is a checkpoint to compare it with."""

    @property
    def failed(self) -> bool:
        """Whether there is an `error` in place of estimates."""
        return self.tidy is None

    def diverged(self) -> set[str]:
        """Name the kinds of parameter of which an estimate is infinite."""
        rows = zip(self.tidy["parameter"], self.tidy["estimate"], strict=True) if self.tidy else ()
        return {parameter for parameter, estimate in rows if math.isinf(estimate)}

    def without(self, messages: Collection[str]) -> "FitSummary":
        """Leave these out of the data warnings."""
        kept = tuple(message for message in self.data_warnings if message not in messages)
        return self._replace(data_warnings=kept)


class FitNames(NamedTuple):
    """The names of a fit's data set, model and method, which are the table's first columns."""

    data: Hashable
    model: Hashable
    method: Hashable


class PlannedFit(NamedTuple):
    """One fit that a batch is to make."""

    position: int
    """Where the fit stands in the table, from 0."""
    names: FitNames
    seed: int
    stored: FitSummary | None = None
    """What the batch's checkpoint has under these names."""
    checkpoint: Path | None = None
    """A folder in which this fit may keep its replicates or chains."""

    @property
    def title(self) -> str:
        """The fit's names, as a message gives them."""
        return "data {}, model {} and method {}".format(*map(quote, self.names))


def summary_file(folder: Path) -> Path:
    """Give the file that takes the place of a fit's checkpoint folder, once the fit is finished."""
    return folder.with_suffix(".json")


class BatchTask(NamedTuple):
    """Some fits of one data set. The `source` is None if the `Worker` holds the data set."""

    source: Any
    plans: list[PlannedFit]


@dataclass(frozen=True)
class Worker:
    """The function that does a `BatchTask`, with all that the fits of a batch have in common.

    It travels to each process of an executor once.
    """

    models: dict[Hashable, JointModel]
    methods: dict[Hashable, dict[Hashable, Method]]
    """The methods of each model, by the model's name and then the method's."""
    data: Tables | Failure | None
    """The data set, if the batch has only one."""
    subjects: Any
    """The table of subjects for any data set that comes without one."""
    options: dict[str, Any]
    """The arguments that every call of `fit_quietly` gets."""
    has_checkpoint: bool

    def __call__(self, task: BatchTask) -> list[FitSummary]:
        tables = load(task.source) if self.data is None else self.data
        if isinstance(tables, Failure):
            return [FitSummary(error=tables.reason)] * len(task.plans)
        if tables.subjects is None:
            tables = tables._replace(subjects=self.subjects)
        summaries = []
        for plan in task.plans:
            try:
                summaries.append(self._recall_or_fit(plan, tables))
            except Exception as error:
                summaries.append(FitSummary(error=Failure.of(error).reason))
        return summaries

    def _recall_or_fit(self, plan: PlannedFit, tables: Tables) -> FitSummary:
        """Summarise a fit, which is made only if the checkpoint lacks it."""
        model = self.models[plan.names.model]
        method = self.methods[plan.names.model][plan.names.method]
        if not self.has_checkpoint:
            return self._fit(model, method, plan, tables)
        records = Records(*tables, model.id)
        settled, aside = settle(model, *tables)
        study = read_study(settled, records)
        asked = identity(model, method, plan.seed, study.fingerprint)
        if plan.stored is None:
            return self._fit(model, method, plan, tables)._replace(identity=asked)
        # Warnings about the data name subjects, so they are not stored but found again.
        study = with_marker_curves(settled, study, method.models_markers)
        design = method.design(settled, study.coding, Scaling.of(study.histories))
        estimator = method.estimator(design, study, plan.seed, Resources())
        early = *aside.notes, *too_rich(settled, method, study)
        of_reading = unrepeated(records.notes, settled, study, plan.stored.diverged())
        notes = (*early, *of_reading, *estimator.data_warnings)
        return plan.stored._replace(data_warnings=notes, identity=asked)

    def _fit(
        self, model: JointModel, method: Method, plan: PlannedFit, tables: Tables
    ) -> FitSummary:
        """Make one fit, with a checkpoint of its replicates or chains if it has any."""
        count = self.options["bootstrap"]
        count = method.default_bootstrap if count is None else count
        checkpoint = plan.checkpoint if count or method.has_chains else None
        run = partial(fit_quietly, model, *tables, method=method, seed=plan.seed, **self.options)
        try:
            fit = run(checkpoint=checkpoint)
        except (DataError, OSError):
            # Another batch that finishes this fit writes its summary, then deletes the folder.
            if checkpoint is None or not summary_file(checkpoint).exists():
                raise
            fit = run(checkpoint=None)
        facts: dict[str, Any] = {"subjects": fit.usage.subjects, "events": fit.usage.events}
        facts["log_likelihood"] = None if fit.log_likelihood is None else float(fit.log_likelihood)
        tidy = {str(name): column.tolist() for name, column in fit.tidy().items()}
        return FitSummary(tidy, facts, fit.convergence_warnings, fit.data_warnings)
