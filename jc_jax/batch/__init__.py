"""Many fits in one call: several data sets, models or methods, and one table of results."""

import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

from jc_jax.batch.inputs import DataSets, Failure, load, named_methods, named_models
from jc_jax.batch.store import FitStore
from jc_jax.batch.table import tabulate_and_warn
from jc_jax.batch.work import BatchTask, FitNames, FitSummary, PlannedFit, Worker
from jc_jax.errors import DataWarning, warn
from jc_jax.fitting import MAX_REPLICATES
from jc_jax.guards.numbers import MAX_SEED, check_seed, whole_number
from jc_jax.model.options import check_level
from jc_jax.resampling.executors import check_executor, open_pool
from jc_jax.resampling.identity import as_checkpointed
from jc_jax.resampling.spread import spread
from jc_jax.runtime.blas import one_blas_thread
from jc_jax.runtime.progress import progress_bar
from jc_jax.runtime.resources import LEAST_MEMORY, Resources

_FEW_FITS = 8
"""Up to this many fits of one data set may be one task, whose worker then makes the data."""


def fit_many(
    models: Any,
    visits: Any,
    subjects: Any = None,
    *,
    method: Any = None,
    bootstrap: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    memory: int | str | None = None,
    workers: int | None = None,
    vmap_width: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit every model to every data set by every method, and give one table.

    Models of one shape share their compiled code, as do data sets of about one size. A fit that
    fails is one row with its reason.

    Parameters
    ----------
    models : JointModel, or a list or dict of them
        A dict's keys name the models. Those of a list are numbered from 0.
    visits : DataFrame, or a list, dict or iterator of data sets
        The data sets are named as the models are. Each is a table of visits, a tuple ``(visits,
        subjects)``, or a function without arguments that gives either. A function is called once,
        when its turn comes, perhaps on a worker. An iterator is read as workers come free.
        One data set whose visits are in several tables is ``[[bili, albumin]]``.
    subjects : DataFrame, optional
        One row for each subject, for each data set that has no such table of its own.
    method : str or a method's options, or a list or dict of them
        As for `JointModel.fit`. With None, each model has its own default.
    bootstrap : int, optional
        The replicates of each fit. None is each method's default, and 0 skips the bootstrap.
    seed : int
        The first data set's seed. The second has ``seed + 1``, and so on, because a simulation
        study would otherwise repeat the same imputation error in every run.
    checkpoint : path, optional
        A folder in which finished fits are kept, so that an interrupted batch resumes.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where whole fits run. By default they run in threads, on all local devices.
    level, memory, workers, vmap_width, progress
        As for `JointModel.fit`. `memory` and `workers` are for the whole batch.

    Returns
    -------
    pandas.DataFrame
        The names ``data``, ``model`` and ``method``; the columns of `Fit.tidy`; and each fit's
        ``subjects``, ``events``, ``log_likelihood``, ``seed``, ``status`` (``"ok"``, ``"warning"``
        or ``"failed"``), ``warnings`` (one a line) and ``error``. A screen, whose models have one
        marker each, adds each association's ``rank`` and ``p_adjusted``, by Benjamini and
        Hochberg. What all its fits say of the data is in ``shared_warnings``, and sets no status.

    Examples
    --------
    >>> import jc_jax as jc
    >>> columns = {"id": "id", "time": "day", "event_time": "futime", "event": "status > 0"}
    >>> grid = [0, 365, 730, 1095, 1460]
    >>> models = {x: jc.JointModel(x, grid=grid, **columns) for x in ["bili", "albumin"]}
    >>> table = jc.fit_many(models, jc.datasets.pbc(), method="observed", bootstrap=0)
    >>> table[table.parameter == "association"][["model", "status"]]
         model   status
    0     bili  warning
    5  albumin       ok

    The risk is not straight in raw bilirubin, and the column ``warnings`` says so.
    """
    resources = Resources.of(memory, workers, vmap_width, progress)
    seed, level = check_seed(seed), check_level(level)
    if bootstrap is not None:
        bootstrap = whole_number(bootstrap, "bootstrap", 0, MAX_REPLICATES)
    check_executor(executor)
    models, data = named_models(models), DataSets(visits)
    method = list(method) if isinstance(method, Iterator) else method
    methods = {name: named_methods(method, model) for name, model in models.items()}
    resumed = {name: as_checkpointed(model, checkpoint) for name, model in models.items()}
    models = {name: model for name, (model, _) in resumed.items()}
    for message in {message for _, messages in resumed.values() for message in messages}:
        warn(message, DataWarning)
    pairs = [(model, method) for model in models for method in methods[model]]
    total = None if data.count is None else data.count * len(pairs)
    store = None if checkpoint is None else FitStore(checkpoint, seed, level, bootstrap)

    # With fewer fits than cores, the spare cores help with each fit's bootstrap.
    at_once = min(resources.workers, total or resources.workers)
    threads = resources.workers // at_once if executor is None else 1
    share = max(LEAST_MEMORY, resources.memory // resources.workers * threads)
    options = {"bootstrap": bootstrap, "level": level, "memory": share, "workers": threads}
    options |= {"vmap_width": resources.vmap_width, "progress": False}
    shared = load(data.only) if data.count == 1 else None
    worker = Worker(models, methods, shared, subjects, options, has_checkpoint=store is not None)
    is_local = isinstance(executor, ThreadPoolExecutor | None)
    finished: dict[int, tuple[PlannedFit, FitSummary]] = {}

    def tasks(slots: int) -> Iterator[BatchTask]:
        """Plan the fits of each data set in turn, reading the next only when it is needed."""
        fills_the_pool = data.count is None or data.count >= slots or len(pairs) == 1
        for index, (name, source) in enumerate(data):
            data_seed = (seed + index) % (MAX_SEED + 1)
            plans = [
                PlannedFit(position, FitNames(name, *pair), data_seed)
                for position, pair in enumerate(pairs, index * len(pairs))
            ]
            if store is not None:
                plans = [store.recall(plan, is_local) for plan in plans]
            if shared is None and callable(source) and fills_the_pool and len(pairs) <= _FEW_FITS:
                yield BatchTask(source, plans)
            else:
                tables = load(source) if shared is None else None
                yield from (BatchTask(tables, [plan]) for plan in plans)

    with (
        one_blas_thread(),
        # Libraries change the warning filters for a moment, and threads that do so at the same
        # time restore each other's. This puts the user's filters back at the end.
        warnings.catch_warnings(),
        open_pool(worker, at_once, executor) as pool,
        progress_bar("Fits", 0, total, resources.progress) as advance,
    ):

        def keep(task: BatchTask, summaries: list[FitSummary], _seconds: float = 0.0) -> None:
            for plan, summary in zip(task.plans, summaries, strict=True):
                if store is not None:
                    store.keep(plan, summary)
                finished[plan.position] = plan, summary
            advance(len(summaries))

        def lose(task: BatchTask, error: Exception) -> None:
            keep(task, [FitSummary(error=Failure.of(error).reason)] * len(task.plans))

        spread(pool, tasks(pool.slots()), keep, lose)

    return tabulate_and_warn([finished[k] for k in sorted(finished)], list(models.values()))
