"""Many fits in one call: several data sets, models or methods, and one table of results."""

import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

from jc_jax.batch.inputs import DataSets, Failure, is_lazy, load, named_methods, named_models
from jc_jax.batch.store import FitStore
from jc_jax.batch.table import Fits, apart_from_shared, ranked, summary_warnings, tabulate
from jc_jax.batch.work import Entry, Result, Task, Worker
from jc_jax.errors import DataWarning, warn
from jc_jax.fitting import MAX_REPLICATES
from jc_jax.joint_model import JointModel
from jc_jax.model.options import check_level, whole_number
from jc_jax.resampling.identity import as_checkpointed
from jc_jax.resampling.pools import check_executor, open_pool
from jc_jax.resampling.spread import spread
from jc_jax.runtime.blas import one_blas_thread
from jc_jax.runtime.progress import progress_bar
from jc_jax.runtime.resources import Resources

_SEEDS = 2**63
_LEAST_SHARE = 10**6
"""Of memory: the least that a fit accepts."""
_SAID = 5
"""Of the warnings that a screen shares."""
_FEW_FITS = 8
"""So few fits of one data set stay together, and the worker that gets them makes the data."""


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
        They are named in the same way. A data set is a table of visits, a tuple ``(visits,
        subjects)``, or a function without arguments that gives either. A function is called once,
        when its turn comes, perhaps on a worker. An iterator is read as workers come free.
        One data set whose visits are in several tables is ``[[bili, albumin]]``.
    subjects : DataFrame, optional
        One row a subject, for each data set that has no such table of its own.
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
         model status
    0     bili     ok
    5  albumin     ok
    """
    resources = Resources.of(memory, workers, vmap_width, progress)
    seed, level = whole_number(seed, "seed", 0, _SEEDS - 1), check_level(level)
    if bootstrap is not None:
        bootstrap = whole_number(bootstrap, "bootstrap", 0, MAX_REPLICATES)
    check_executor(executor)
    models, data = named_models(models), DataSets(visits)
    method = list(method) if isinstance(method, Iterator) else method
    methods = {name: named_methods(method, model) for name, model in models.items()}
    resumed = {name: as_checkpointed(model, checkpoint) for name, model in models.items()}
    models = {name: model for name, (model, _) in resumed.items()}
    for message in {message for _, said in resumed.values() for message in said}:
        warn(message, DataWarning)
    pairs = [(model, method) for model in models for method in methods[model]]
    total = None if data.count is None else data.count * len(pairs)
    store = None if checkpoint is None else FitStore(checkpoint, seed, level, bootstrap)

    # Cores that would find no fit of their own help with the bootstraps.
    at_once = min(resources.workers, total or resources.workers)
    threads = resources.workers // at_once if executor is None else 1
    share = max(_LEAST_SHARE, resources.memory // resources.workers * threads)
    options = {"bootstrap": bootstrap, "level": level, "memory": share, "workers": threads}
    options |= {"vmap_width": resources.vmap_width, "progress": False}
    shared = load(data.only) if data.count == 1 else None
    worker = Worker(models, methods, shared, subjects, options, identify=store is not None)
    local = isinstance(executor, ThreadPoolExecutor | None)
    results: dict[int, tuple[Entry, Result]] = {}

    def tasks(slots: int) -> Iterator[Task]:
        for position, (name, source) in enumerate(data):
            entries = [
                Entry(position * len(pairs) + k, (name, *pair), (seed + position) % _SEEDS)
                for k, pair in enumerate(pairs)
            ]
            if store is not None:
                entries = [store.recall(entry, local) for entry in entries]
            plenty = data.count is None or data.count >= slots or len(pairs) == 1
            if shared is None and is_lazy(source) and plenty and len(pairs) <= _FEW_FITS:
                yield Task(source, entries)
            else:
                tables = load(source) if shared is None else None
                yield from (Task(tables, [entry]) for entry in entries)

    with (
        one_blas_thread(),
        # Libraries change the warning filters for a moment, and threads that do so at the same
        # time restore each other's. This puts back the user's own.
        warnings.catch_warnings(),
        open_pool(worker, at_once, executor) as pool,
        progress_bar("Fits", 0, total, resources.progress) as advance,
    ):

        def keep(task: Task, found: list[Result], _seconds: float = 0.0) -> None:
            for entry, result in zip(task.entries, found, strict=True):
                if store is not None:
                    store.keep(entry, result)
                results[entry.position] = entry, result
            advance(len(found))

        def lose(task: Task, error: Exception) -> None:
            keep(task, [Result(error=Failure.of(error).reason)] * len(task.entries))

        spread(pool, tasks(pool.slots()), keep, lose)

    return _table([results[position] for position in sorted(results)], list(models.values()))


def _table(fits: Fits, models: list[JointModel]) -> pd.DataFrame:
    """Raise the warnings too. Models of one marker each, and not all the same one, are a screen."""
    markers = {model.markers[0].expression for model in models}
    is_screen = len(markers) > 1 and all(len(m.markers) == 1 and not m.has_panel for m in models)
    fits, shared = apart_from_shared(fits) if is_screen else (fits, {})
    for message in list(dict.fromkeys(text for own in shared.values() for text in own))[:_SAID]:
        warn(f"Of every fit (see the column 'shared_warnings'): {message}", DataWarning)
    for message, category in summary_warnings(fits):
        warn(message, category)
    return ranked(tabulate(fits), shared) if is_screen else tabulate(fits)
