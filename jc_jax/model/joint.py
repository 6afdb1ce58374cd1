"""The description of a joint model."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any

from jc_jax.errors import DataError
from jc_jax.limits import MAX_INTERVALS
from jc_jax.model import file
from jc_jax.model.expression import check_text
from jc_jax.model.marker import Marker, marker_list
from jc_jax.model.options import (
    ADDED,
    as_tuple,
    check_choice,
    check_origin,
    covariate_list,
    is_time,
)
from jc_jax.text import listing, quote

if TYPE_CHECKING:
    from jc_jax.data.check import DataCheck
    from jc_jax.methods.base import Method
    from jc_jax.results.fit import Fit

LINKS = ("probit", "logit", "cloglog")


@dataclass(frozen=True, init=False)
class JointModel:
    """Markers measured with error, and an event whose hazard follows their true paths.

    A model is an immutable description and holds no data. Wherever it names a column, a small
    expression such as ``"day / 365.25"`` or ``"status > 0"`` will do.

    Parameters
    ----------
    markers : list of str or Marker
        A bare string is a `Marker` with the defaults.
    id : str
        The column that identifies a subject.
    time : str
        The time of a visit.
    event_time : str
        The time of the event, or of censoring.
    event : str
        Whether the event happened: 0/1, true/false, yes/no, or a comparison.
    grid : list of float, or int
        The increasing times that bound the intervals; or a number of intervals, to be placed
        so that they hold about equally many events.
    covariates : str or list of str
        Covariates of the hazard that are constant for a subject.
    baseline : "interval", "constant" or list
        A baseline hazard for each interval, one for all, or a label for each interval, such as
        ``[0, 0, 1, 2]``. Intervals with the same label share a baseline.
    link : {"probit", "logit", "cloglog"}
        The link of the hazard.
    time_varying : str or list of str
        Covariates of the hazard that change. Each interval takes the last value in the visits
        at or before its start.
    origin : str or datetime.date, optional
        Where times are dates, the column that holds each subject's time zero, or one date.
    unit : {"days", "weeks", "months", "years"}, optional
        The unit into which dates are turned, and so that of the grid.
    censored_inside : {"partial", "dropped"}
        A subject who is censored after a share f of an interval contributes (1 − h)^f to it, or
        nothing. Dropping the interval overstates the hazard wherever subjects leave.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     ["log(bili)", jc.Marker("log(albumin)", random="intercept")],
    ...     id="id",
    ...     time="day / 365.25",
    ...     event_time="futime / 365.25",
    ...     event="status > 0",
    ...     grid=[0, 0.5, 1, 2, 3, 4],
    ... )
    >>> model.check(jc.datasets.pbc()).usage.interval_events
    (9, 13, 12, 33, 19)
    """

    markers: tuple[Marker, ...]
    _: KW_ONLY
    id: str
    time: str
    event_time: str
    event: str
    grid: tuple[float, ...] | int
    covariates: tuple[str, ...] = ()
    baseline: str | tuple[int | str, ...] = "interval"
    link: str = "probit"
    time_varying: tuple[str, ...] = ()
    origin: str | None = None
    unit: str | None = None
    censored_inside: str = field(default="partial", metadata=ADDED)

    # Written out because it accepts wider types than the fields hold.
    def __init__(
        self,
        markers: str | Marker | Sequence[str | Marker],
        *,
        id: str,
        time: str,
        event_time: str,
        event: str,
        grid: Sequence[float] | int,
        covariates: Sequence[str] = (),
        baseline: str | Sequence[int | str] = "interval",
        link: str = "probit",
        time_varying: Sequence[str] = (),
        origin: str | datetime.date | None = None,
        unit: str | None = None,
        censored_inside: str = "partial",
    ) -> None:
        check_choice(link, "link", LINKS)
        check_choice(censored_inside, "censored_inside", ("partial", "dropped"))
        vars(self).update(
            markers=marker_list(markers),
            id=check_text(id, "id"),
            time=check_text(time, "time"),
            event_time=check_text(event_time, "event_time"),
            event=check_text(event, "event"),
            grid=_grid(grid),
            covariates=covariate_list(covariates, "covariates"),
            baseline=_baseline(baseline),
            link=link,
            time_varying=covariate_list(time_varying, "time_varying"),
            origin=check_origin(origin, unit),
            unit=unit,
            censored_inside=censored_inside,
        )
        self.baseline_groups(self.grid if isinstance(self.grid, int) else len(self.grid) - 1)
        if both := [name for name in self.time_varying if name in self.constant_covariates]:
            raise DataError(
                f"{listing(both)} cannot be both time_varying and a constant covariate. "
                "For the value at entry, give the table a column of its own."
            )

    @property
    def constant_covariates(self) -> tuple[str, ...]:
        """Each distinct time-constant covariate: the hazard's, then each marker's."""
        of_markers = [name for marker in self.markers for name in marker.all_covariates]
        return tuple(dict.fromkeys([*self.covariates, *of_markers]))

    def baseline_groups(self, intervals: int) -> tuple[int, ...]:
        """Number each interval's baseline from 0, in order of first appearance."""
        if isinstance(self.baseline, str):
            return (0,) * intervals if self.baseline == "constant" else tuple(range(intervals))
        if len(self.baseline) != intervals:
            raise DataError(
                f"baseline has {len(self.baseline)} labels, but the grid has {intervals} "
                "intervals. Give one label for each interval."
            )
        distinct = list(dict.fromkeys(self.baseline))
        return tuple(distinct.index(label) for label in self.baseline)

    def fit(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        method: "str | Method" = "calibration",
        bootstrap: int | None = None,
        seed: int = 0,
        level: float = 0.95,
        checkpoint: str | os.PathLike[str] | None = None,
        executor: Any = None,
        memory: int | str | None = None,
        workers: int | None = None,
        vmap_width: int | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """Fit the model.

        Parameters
        ----------
        visits : DataFrame
            One row a visit.
        subjects : DataFrame, optional
            One row a subject, with the event columns and covariates that `visits` lacks.
        method : {"calibration", "observed", "exact", "bayes", "naive"} or a method's options
            The estimator, by name or as in ``Calibration(imputations=50)``.
        bootstrap : int, optional
            The number of replicates. None is the method's default: 500, or none for a method
            with intervals of its own. 0 skips the bootstrap.
        seed : int
            The same seed gives the same numbers.
        level : float
            The coverage of the intervals.
        checkpoint : path, optional
            A folder in which finished replicates are kept, so that an interrupted fit resumes.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where replicates run. By default they run in threads, on all local devices.
        memory : int or str, optional
            A budget for working arrays, in bytes or as in ``"4GB"``. The default is 1 GB.
        workers : int, optional
            The number of threads. The default is one a core.
        vmap_width : int, optional
            How many fits advance together. The default is 1 on a CPU and 512 on a GPU.
        progress : bool, optional
            Whether to show a progress bar. By default a terminal or a notebook gets one.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "log(bili)",
        ...     id="id",
        ...     time="day / 365.25",
        ...     event_time="futime / 365.25",
        ...     event="status > 0",
        ...     grid=[0, 1, 2, 3, 4],
        ... )
        >>> fit = model.fit(jc.datasets.pbc(), method="observed", bootstrap=100)
        >>> fit.tidy().term[0]
        'log(bili)'
        """
        from jc_jax.fitting import fit

        return fit(
            self,
            visits,
            subjects,
            method=method,
            bootstrap=bootstrap,
            seed=seed,
            level=level,
            checkpoint=checkpoint,
            executor=executor,
            memory=memory,
            workers=workers,
            vmap_width=vmap_width,
            progress=progress,
        )

    def check(self, visits: Any, subjects: Any = None) -> "DataCheck":
        """Read and check the tables as `fit` would, without fitting.

        Parameters
        ----------
        visits, subjects : DataFrame
            As for `fit`.

        Returns
        -------
        DataCheck
            Print it to see how each column was read, what was left out, the subjects at risk and
            events in each interval, and the warnings that a fit would give about the data.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "bili", id="id", time="day", event_time="futime", event="status == 2", grid=4
        ... )
        >>> model.check(jc.datasets.pbc()).usage.interval_events
        (35, 35, 35, 35)
        """
        from jc_jax.data.check import check

        return check(self, visits, subjects)

    def to_dict(self) -> dict[str, Any]:
        """Describe the model in plain JSON values, which `from_dict` reads back."""
        return file.to_plain(self)

    @classmethod
    def from_dict(cls, description: Mapping[str, Any]) -> "JointModel":
        """Build a model from plain values, keyed as the constructor is.

        Examples
        --------
        >>> import jc_jax as jc
        >>> columns = {"id": "id", "time": "day", "event_time": "futime", "event": "status > 0"}
        >>> model = jc.JointModel.from_dict({"markers": ["bili"], "grid": 4, **columns})
        >>> jc.JointModel.from_dict(model.to_dict()) == model
        True
        """
        return cls(**file.model_arguments(cls, description))

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "JointModel":
        """Read a model file, whose keys are those of the constructor.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import jc_jax as jc
        >>> text = '''
        ... markers = ["log(bili)", {expression = "albumin", random = "intercept"}]
        ... id = "id"
        ... time = "day"
        ... event_time = "futime"
        ... event = "status > 0"
        ... grid = [0, 365, 730]
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.toml")
        ...     _ = path.write_text(text)
        ...     jc.JointModel.from_toml(path).grid
        (0.0, 365.0, 730.0)
        """
        description = file.read_toml(path)
        try:
            return cls.from_dict(description)
        except DataError as error:
            raise DataError(f"In the model file {quote(os.fspath(path))}: {error}") from None


def _grid(given: object) -> tuple[float, ...] | int:
    if isinstance(given, Integral) and not isinstance(given, bool):
        if not 1 <= int(given) <= MAX_INTERVALS:
            raise DataError(
                f"grid must be 1 to {MAX_INTERVALS} intervals, or a list of times, "
                f"not {quote(given)}."
            )
        return int(given)
    points = as_tuple(given, "grid", MAX_INTERVALS + 1)
    if len(points) < 2 or not all(map(is_time, points)):
        raise DataError(
            "grid must be two or more finite times, as in [0, 1, 2], or a whole number of "
            f"intervals, not {quote(given)}."
        )
    grid = tuple(float(point) + 0.0 for point in points)
    # Points closer than this would be confused by the tolerance with which times are compared.
    least = 1e-8 * (max(grid) - min(grid))
    for earlier, later in pairwise(grid):
        if later - earlier <= least:
            raise DataError(
                f"grid must increase, but {later:g} follows {earlier:g}. "
                "Sort its times and list each once."
            )
    return grid


def _baseline(given: object) -> str | tuple[int | str, ...]:
    if isinstance(given, str):
        check_choice(given, "baseline", ("interval", "constant"))
        return given
    labels = as_tuple(given, "baseline", MAX_INTERVALS)
    if not all(isinstance(x, str) or (is_time(x) and x == int(x)) for x in labels):
        raise DataError(
            "baseline must be 'interval', 'constant', or a whole number or a name for each "
            f"interval, as in [0, 0, 1, 2], not {quote(given)}."
        )
    return tuple(str(label) if isinstance(label, str) else int(label) for label in labels)
