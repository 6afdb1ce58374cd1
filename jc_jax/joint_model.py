"""`JointModel`, the public model: a description that can check tables of data and fit them.

Its methods import the layers that they need when they are called, so building a model loads no JAX.
"""

import os
from typing import TYPE_CHECKING, Any

from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.model.description import Description
from jc_jax.runtime.imports import collector_at_rest
from jc_jax.runtime.shutdown import hasten_exit

if TYPE_CHECKING:
    from jc_jax.data.check import DataCheck
    from jc_jax.fit import Fit
    from jc_jax.methods.base import Method


class JointModel(Description):
    """Markers measured with error, and an event whose hazard follows their true paths.

    A model is an immutable description and holds no data. Wherever it names a column, a small
    expression such as ``"day / 365.25"`` or ``"status > 0"`` will do.

    Parameters
    ----------
    markers : list of str, Marker or Panel
        A bare string is a `Marker` with the defaults. A `Panel` stands for many.
    id : str
        The column that identifies a subject.
    time : str
        The time of a visit.
    event_time : str
        The time of the event, or of censoring.
    event : str or dict
        Whether the event happened: 0/1, true/false, yes/no, or a comparison. For competing
        causes, a dict of each one's name and its expression or `Cause`.
    grid : list of float, or int, optional
        With none, time is continuous and the hazard proportional. Otherwise the increasing times
        that bound the intervals; or a number of intervals, to be placed so that they hold about
        equally many events.
    covariates : str, Covariate or a list of them
        Covariates of the hazard that are constant for a subject.
    baseline : str, Piecewise, Spline or list, optional
        With no grid: ``"spline"``, the default, whose knots follow the events; ``"weibull"``;
        ``"constant"``; or a `Piecewise` or a `Spline` with your own knots. With a grid:
        ``"interval"``, the default; ``"constant"``; or a label for each interval, such as
        ``[0, 0, 1, 2]``, where equal labels share a baseline.
    link : {"probit", "logit", "cloglog"}, optional
        With a grid, the link of the hazard. The default is the probit, or with competing causes
        the complementary log-log.
    time_varying : str, Covariate or a list of them
        Covariates of the hazard that change, from the time of the visit that records them. An
        interval of a grid takes the last value at or before its start.
    origin : str or datetime.date, optional
        Where times are dates, the column that holds each subject's time zero, or one date.
    unit : {"days", "weeks", "months", "years"}, optional
        The unit into which dates are turned, and so that of the grid and the knots.
    censored_inside : {"partial", "dropped"}
        With a grid, a subject who is censored after a share f of an interval contributes
        (1 − h)^f to it, or nothing. Dropping it overstates the hazard wherever subjects leave.
    entry : str, optional
        The time from which a subject is at risk, such as their age when time is age.
    truncation : {"marginal", "conditional"}
        How `entry` is treated. With ``"marginal"`` the random effects are normal among all who are
        event-free at the earliest entry, as in a cohort of survivors. With ``"conditional"`` they
        are normal among the entrants, whenever they enter.
    event_after : str, optional
        With no grid, the last time known to be event-free, for an event that was found only at
        `event_time`. The event time is taken as exact where the two are equal, and also, with a
        warning, where this one is missing. A subject whose `event_time` is infinite is censored at
        `event_after`.
    strata : str, optional
        A column of which each level has a separate baseline hazard, with knots that follow the
        events in that level. Numbers count as levels.
    weights : str, optional
        Each subject's sampling weight. Standard errors then come from the sandwich estimator.
    cluster : str, optional
        Each subject's centre or family. Standard errors then come from a jackknife over the
        clusters, intervals use Student's t, and the bootstrap draws whole clusters.
    errors : {"independent", "correlated"}
        Whether the errors of the normal markers at one visit are correlated, as when they are
        measured in one sample.
    factors : int or "auto", optional
        For many markers: their random effects are correlated through this many common factors, and
        time and memory grow only in proportion to the markers. ``"auto"`` chooses the number by
        the BIC. The default is an unstructured covariance.
    at_event : {"used", "dropped"}
        What becomes of measurements taken at the event, or inside its window. Drop them if the
        event itself changes the marker, as an acute illness does.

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

    def fit(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        method: "str | Method | None" = None,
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
        """Fit the model to a study.

        Parameters
        ----------
        visits : DataFrame, or a list of them
            A table with a row for each visit. Several, such as one for each marker, are joined.
        subjects : DataFrame, optional
            A table with a row for each subject, for event columns and covariates that `visits`
            lacks.
        method : {"calibration", "observed", "exact", "bayes", "naive"} or a method's options
            The estimator, by name or as in ``Calibration(imputations=50)``. The default is
            calibration for a model that it takes, and otherwise the exact likelihood.
        bootstrap : int, optional
            The number of replicates. None is the method's default: 500, or none for a method
            with intervals of its own. 0 skips the bootstrap.
        seed : int
            The same seed gives the same numbers.
        level : float
            The coverage of the intervals.
        checkpoint : path, optional
            A folder that keeps finished replicates or draws, so that an interrupted fit resumes.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where replicates run. By default they run in threads, on all local devices.
        memory : int or str, optional
            A budget for working arrays, in bytes or as in ``"4GB"``. The default is 1 GB.
        workers : int, optional
            The number of threads. The default is one per usable core.
        vmap_width : int, optional
            Replicates or chains that advance together. The default is 1 on a CPU and 64 on a GPU.
        progress : bool, optional
            Whether a long fit shows its progress. By default it does in a terminal or a notebook.

        Returns
        -------
        Fit
            The estimates, with methods to print, check, save and predict from them.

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
        with collector_at_rest("jc_jax.fitting"):
            from jc_jax.fitting import fit

        hasten_exit()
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
        from jc_jax.data.check import account
        from jc_jax.data.prepare.pipeline import checked_study
        from jc_jax.data.tables.records import Records
        from jc_jax.design.hazard.marker_knots import with_marker_curves
        from jc_jax.design.markers.panel import settle

        model, aside = settle(self, visits, subjects)
        records = Records(visits, subjects, self.id)
        records.notes += aside.notes
        study = aside.counted_in(checked_study(model, records))
        study = with_marker_curves(model, study, are_modelled=True)
        return account(model, records, study, aside.reasons)

    def each_marker(self, visits: Any = None, subjects: Any = None) -> dict[str, "JointModel"]:
        """Give a model for each marker alone, which `fit_many` takes as a screen.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            As for `fit`. A model with a `Panel` needs them.

        Returns
        -------
        dict of JointModel
            The model of each marker, under the marker's expression.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     jc.Panel("x*"), id="id", time="time", event_time="event_time", event="event"
        ... )
        >>> list(model.each_marker(jc.simulate()))
        ['x1', 'x2', 'x3']
        """
        from jc_jax.design.markers.panel import settle_panels

        if self.has_panel and visits is None:
            raise DataError("The data settle a panel's markers. Call each_marker(visits).")
        model, aside = settle_panels(self, visits, subjects)
        for note in aside.notes:
            warn(note, DataWarning)
        return {marker.expression: model.with_only(marker) for marker in model.markers}
