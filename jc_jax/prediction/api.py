"""The methods of a fit that predict. Each imports its work when it is first called."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jc_jax.data.prepare.pipeline import prepare
from jc_jax.data.study import Study
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.guards.text import quote
from jc_jax.methods.record import Record
from jc_jax.model.options import check_choice
from jc_jax.prediction.dynamic.landmark import AtLandmark
from jc_jax.prediction.dynamic.patients import landmark_notes, range_notes

if TYPE_CHECKING:
    from jc_jax.prediction.dynamic.forecast import Forecaster


class Predicting(ABC):
    """The methods that `Fit` inherits to predict for patients and for populations.

    Each works inside a `Forecaster`, which collects warnings and raises each once at the end.
    """

    _record: Record

    @abstractmethod
    def _study_for(self, visits: Any, subjects: Any) -> Study:
        """The fitted study, from memory or else from the tables that were fitted."""

    def predict(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        landmark: float | str,
        times: float | Sequence[float] | None = None,
        time_varying: Any = None,
        intervals: bool = True,
    ) -> pd.DataFrame:
        """Give each subject's chance of staying event-free to some times after a landmark.

        It is conditional on survival to the landmark and on the measurements up to and
        including it. Nothing recorded later is used, and no event columns are needed. With
        competing causes, it is the chance of being free of all.

        Parameters
        ----------
        visits, subjects : DataFrame
            As for `JointModel.fit`. The subjects may be new.
        landmark : float or "last"
            A time, or each subject's last measurement.
        times : float or list of float, optional
            On the scale of the event time, not counted from the landmark. The default is round
            times up to the last follow-up, or the grid. Past the last follow-up there is a
            warning. A grid cannot be passed, and its events are spread evenly over each interval.
        time_varying : DataFrame, optional
            The future of the time-varying covariates, in the columns of `visits`: the id, a
            time at or after the landmark, and the values from then on. By default they are held
            at their values at the landmark.
        intervals : bool
            False skips the limits, which is quicker, and leaves out their columns.

        Returns
        -------
        DataFrame
            ``id``, ``time``, ``survival``, ``conf_low``, ``conf_high``, and the number of the
            subject's ``measurements`` by the landmark. The limits of an `Exact` fit are by the
            delta method, wherever the risk is nearly linear in the parameters. Otherwise they are
            percentiles over the bootstrap replicates or the draws, of which at most 500 are used
            (more for a level above 0.95, if a bootstrap or a sampler made more). They are missing
            if the fit has neither.

        Warns
        -----
        DataWarning
            For subjects with no measurement, or with a value far outside the fitted data.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
        ... )
        >>> fit = model.fit(jc.simulate(markers=1), method="exact")
        >>> patient = {"id": ["new", "new"], "time": [0, 1], "x1": [1.2, 1.9]}
        >>> fit.predict(patient, landmark="last").time.tolist()
        [2.0, 3.0, 4.0]
        """
        from jc_jax.prediction.dynamic.survival import survival_table

        _check_intervals(intervals)
        known = AtLandmark.read(self._record.design, visits, subjects, landmark, time_varying)
        with self._forecaster() as forecaster:
            return survival_table(forecaster, known, times, intervals)

    def predict_risk(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        landmark: float | str,
        times: float | Sequence[float] | None = None,
        time_varying: Any = None,
        intervals: bool = True,
    ) -> pd.DataFrame:
        """Give each subject's cumulative incidence of each cause, from a landmark to some times.

        The risks of the causes and the survival of `predict` add up to one.

        Parameters
        ----------
        visits, subjects, landmark, times, time_varying, intervals
            As for `predict`.

        Returns
        -------
        DataFrame
            ``id``, ``time``, ``cause``, ``risk``, ``conf_low`` and ``conf_high``. A plain event is
            the cause ``"event"``.

        Examples
        --------
        >>> import jc_jax as jc
        >>> causes = {"transplant": "status == 1", "death": "status == 2"}
        >>> model = jc.JointModel(
        ...     "log(bili)", id="id", time="day", event_time="futime", event=causes
        ... )
        >>> fit = model.fit(jc.datasets.pbc())
        >>> patient = {"id": ["new", "new"], "day": [0, 365], "bili": [1.2, 3.1]}
        >>> fit.predict_risk(patient, landmark="last", times=1825).cause.tolist()
        ['transplant', 'death']
        """
        from jc_jax.prediction.dynamic.survival import risk_table

        _check_intervals(intervals)
        known = AtLandmark.read(self._record.design, visits, subjects, landmark, time_varying)
        with self._forecaster() as forecaster:
            return risk_table(forecaster, known, times, intervals)

    def population_risk(
        self,
        subjects: Any,
        *,
        covariate: str | None = None,
        levels: Sequence[Any] | None = None,
        times: float | Sequence[float] | None = None,
        intervals: bool = True,
    ) -> pd.DataFrame:
        """Give the mean cumulative incidence of some subjects, with a covariate set for them all.

        It runs from the start of follow-up, and uses their covariates and no measurement. The
        differences are causal effects only under the assumptions that the manual lists.

        Parameters
        ----------
        subjects : DataFrame
            The covariates: a row for each subject, or their visits with the id.
        covariate : str, optional
            The column to set. Without it, the subjects stay as they are.
        levels : list, optional
            Its values, with the reference first. The default is those that it has.
        times, intervals
            As for `predict`.

        Returns
        -------
        DataFrame
            ``cause``, ``time``, ``quantity``, ``level``, ``estimate``, ``conf_low`` and
            ``conf_high``. The quantity is the ``risk`` at each level, then its ``total``
            difference from the reference. That is the sum of an ``indirect`` part, which passes
            through the markers' paths, and a ``direct`` part, which does not. The limits are
            percentiles over the replicates or draws, and take the table as fixed. If the model
            rules a route out, a ``note`` says which parts are assumed to be zero and which lack
            something.

        Warns
        -----
        DataWarning
            If the covariate does not act on every hazard and through every marker's path.

        Examples
        --------
        >>> import jc_jax as jc
        >>> marker = jc.Marker("log(bili)", trend_covariates="trt")
        >>> columns = {"id": "id", "time": "day", "event_time": "futime", "event": "status == 2"}
        >>> model = jc.JointModel(marker, **columns, covariates="trt")
        >>> pbc = jc.datasets.pbc()
        >>> model.fit(pbc).population_risk(pbc, covariate="trt", times=1825).quantity.tolist()
        ['risk', 'risk', 'total', 'direct', 'indirect']
        """
        from jc_jax.prediction.population.risk import population_table
        from jc_jax.prediction.population.scenarios import read_scenarios

        _check_intervals(intervals)
        with self._forecaster("risk for a population") as forecaster:
            scenarios = read_scenarios(forecaster.design, subjects, covariate, levels)
            forecaster.caveats |= dict.fromkeys(scenarios.notes, DataWarning)
            return population_table(forecaster, scenarios, times, intervals)

    def predict_paths(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        landmark: float | str,
        times: Sequence[float] | None = None,
        scale: str = "measured",
        intervals: bool = True,
    ) -> pd.DataFrame:
        """Give each subject's true marker paths, as far as they are known at a landmark.

        Parameters
        ----------
        visits, subjects, landmark, intervals
            As for `predict`.
        times : list of float, optional
            Times before or after the landmark. The default is round times within follow-up, or
            the grid. Past the last follow-up there is a warning, and a grid cannot be passed.
            They may precede the start of follow-up as far as the visits do.
        scale : {"measured", "link"}
            The path of a binary, ordinal or count marker is a log odds or a log mean. By default
            the estimate and its limits are turned into a chance, a mean level or a mean count.

        Returns
        -------
        DataFrame
            ``id``, ``marker``, ``time``, ``estimate``, ``conf_low`` and ``conf_high``. The band is
            for the true value, without measurement error. It allows for the subject's unknown
            random effects and, if the fit has replicates or draws, for the error of the fit.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
        ... )
        >>> fit = model.fit(jc.simulate(markers=1), method="exact")
        >>> patient = {"id": [1, 1], "time": [0, 1], "x1": [1.2, 1.9]}
        >>> paths = fit.predict_paths(patient, landmark=1, times=[1, 4])
        >>> (paths.conf_high - paths.conf_low).is_monotonic_increasing
        True
        """
        from jc_jax.prediction.dynamic.effects import path_table

        _check_intervals(intervals)
        check_choice(scale, "scale", ("measured", "link"))
        with self._forecaster("paths") as forecaster:
            known = self._known(forecaster, visits, subjects, landmark)
            return path_table(forecaster, known, times, scale, intervals)

    def random_effects(
        self, visits: Any = None, subjects: Any = None, *, landmark: float | str | None = None
    ) -> pd.DataFrame:
        """Give each subject's deviations from the mean paths, from their real measurements.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            Any subjects with their event columns. The default is the fitted data, which a loaded
            fit does not hold.
        landmark : float or "last", optional
            Use only the measurements and the survival up to then, as `predict` does. No event
            columns are needed. Without it, the whole of follow-up is used, the event included.

        Returns
        -------
        DataFrame
            ``id``, ``marker``, ``term``, the conditional mean ``estimate`` and its ``std_error``,
            both at the fitted parameters.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
        ... )
        >>> fit = model.fit(jc.simulate(markers=1), method="exact")
        >>> fit.random_effects().term.unique().tolist()
        ['intercept', 'slope']
        """
        from jc_jax.prediction.dynamic.effects import at_landmark, effect_table, given_follow_up

        with self._forecaster("random effects") as forecaster:
            if landmark is None:
                study = self._outcomes(visits, subjects)
                return effect_table(forecaster, study.histories, given_follow_up(forecaster, study))
            if visits is None:
                raise DataError("With a landmark, pass the visits too.")
            known = self._known(forecaster, visits, subjects, landmark)
            return effect_table(forecaster, known.histories, at_landmark(forecaster, known, None))

    def _forecaster(self, of_markers: str = "") -> "Forecaster":
        """A new `Forecaster` for this fit.

        `of_markers` names what is wanted, such as "paths", if only a model of the markers can give
        it. A fit with no such model is then refused.
        """
        from jc_jax.prediction.dynamic.forecast import Forecaster

        if of_markers and not self._record.method.models_markers:
            raise DataError(
                f"method={self._record.method.name!r} has no model of the markers, so it has no "
                f"{of_markers}. Fit with method='exact'."
            )
        return Forecaster(self._record)

    def _known(
        self, forecaster: "Forecaster", visits: Any, subjects: Any, landmark: float | str
    ) -> AtLandmark:
        """Read the tables up to a landmark, and leave any warnings with the forecaster."""
        known = AtLandmark.read(forecaster.design, visits, subjects, landmark)
        forecaster.caveats |= dict.fromkeys(landmark_notes(forecaster.design, known), DataWarning)
        return known

    def _outcomes(self, visits: Any, subjects: Any) -> Study:
        """The fitted study, or other tables with events, read with the fit's coding."""
        if visits is None:
            return self._study_for(visits, subjects)
        design = self._record.design
        study = prepare(design.model, visits, subjects, coding=design.coding)
        if study.fingerprint != self._record.fingerprint:
            for note in range_notes(design, study.histories, study.covariate_periods):
                warn(note, DataWarning)
        return study


def _check_intervals(intervals: Any) -> None:
    if not isinstance(intervals, bool):
        raise DataError(
            f"intervals must be True or False, not {quote(intervals)}. The limits are at the "
            "level that was given to fit."
        )
