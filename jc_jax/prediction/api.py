"""The methods of a fit that predict and check. Each imports its work when it is first called."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jc_jax.data.prepare import prepare
from jc_jax.data.study import Study
from jc_jax.errors import DataError, DataWarning, warn
from jc_jax.methods.record import Record
from jc_jax.model.options import whole_number
from jc_jax.prediction.landmark import Known, time_pairs
from jc_jax.prediction.patients import landmark_notes, range_notes

if TYPE_CHECKING:
    from jc_jax.prediction.accuracy import Accuracy
    from jc_jax.prediction.forecast import Forecaster


class Predicting(ABC):
    """What `Fit` inherits to predict for patients and to check itself against data."""

    _record: Record

    @abstractmethod
    def _study_for(self, visits: Any, subjects: Any) -> Study:
        """The fitted study."""

    def predict(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        landmark: float | str,
        times: float | Sequence[float] | None = None,
        time_varying: Any = None,
    ) -> pd.DataFrame:
        """Give each subject's chance of staying event-free to some times after a landmark.

        It is conditional on survival to the landmark and on the measurements up to and
        including it. Nothing recorded later is used, and no event columns are needed.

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

        Returns
        -------
        DataFrame
            ``id``, ``time``, ``survival``, ``conf_low``, ``conf_high``, and the number of the
            subject's ``measurements`` by the landmark. The limits are percentiles over the
            bootstrap replicates or the draws, of which at most 500 are used (more for a level
            above 0.95). They are missing if the fit has neither.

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
        from jc_jax.prediction.survival import survival_table

        known = Known.read(self._record.design, visits, subjects, landmark, time_varying)
        forecaster = self._forecaster()
        table = survival_table(forecaster, known, times)
        forecaster.warn()
        return table

    def predict_paths(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        landmark: float | str,
        times: Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """Give each subject's true marker paths, as far as they are known at a landmark.

        Parameters
        ----------
        visits, subjects, landmark
            As for `predict`.
        times : list of float, optional
            Times within follow-up, before or after the landmark. The default is round times, or
            the grid.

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
        from jc_jax.prediction.effects import path_table

        forecaster = self._forecaster("paths")
        known = self._known(forecaster, visits, subjects, landmark)
        table = path_table(forecaster, known, times)
        forecaster.warn()
        return table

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
        from jc_jax.prediction.effects import Evidence, effect_table

        forecaster = self._forecaster("random effects")
        if landmark is None:
            evidence = Evidence.of(forecaster.design, self._outcomes(visits, subjects))
        elif visits is None:
            raise DataError("With a landmark, pass the visits too.")
        else:
            known = self._known(forecaster, visits, subjects, landmark)
            evidence = Evidence.at_landmark(forecaster.design, known)
        table = effect_table(forecaster, evidence)
        forecaster.warn()
        return table

    def accuracy(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        landmark: float | Sequence[float],
        horizon: float | Sequence[float],
        groups: int = 10,
        bootstrap: int = 500,
        seed: int = 0,
    ) -> "Accuracy":
        """Score the predicted risks by AUC, Brier score and calibration, weighted for censoring.

        Subjects still at risk after a landmark are predicted from what was known by then. An
        event exactly at the horizon is an event. On the fitted data the scores flatter: use new
        data, or `cross_validate`.

        Parameters
        ----------
        visits, subjects : DataFrame
            As for `JointModel.fit`, with the event columns.
        landmark, horizon : float or list of float
            Times within the grid, taken in pairs. A single one goes with each of the others.
        groups : int
            The number of risk groups in the calibration table.
        bootstrap : int
            Resamples of the subjects, for the intervals of the scores. 0 skips them.
        seed : int
            For those resamples.

        Returns
        -------
        Accuracy

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
        ... )
        >>> fit = model.fit(jc.simulate(markers=1), method="exact")
        >>> accuracy = fit.accuracy(jc.simulate(markers=1, seed=1), landmark=2, horizon=4)
        >>> bool(accuracy.scores.set_index("metric").estimate["auc"] > 0.6)
        True
        """
        from jc_jax.prediction.accuracy import Scoring
        from jc_jax.prediction.validation import validate

        scoring, forecaster = (
            Scoring(groups, bootstrap, seed, self._record.level),
            self._forecaster(),
        )
        pairs, grid = time_pairs(landmark, horizon), forecaster.grid
        # A landmark outside the grid is for `validate` to refuse.
        last = float(np.clip(max(start for start, _ in pairs), grid[0], grid[-1]))
        histories = Known.read(forecaster.design, visits, subjects, last).histories
        forecaster.caveats |= dict.fromkeys(range_notes(forecaster.design, histories), DataWarning)
        accuracy = validate(forecaster, visits, subjects, pairs, scoring)
        forecaster.warn()
        return accuracy

    def residuals(self, visits: Any = None, subjects: Any = None) -> pd.DataFrame:
        """Set each measurement against the subject's own fitted path.

        The path is conditional on the subject's outcome too, so dropout leaves no trend.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            Any subjects with their event columns. The default is the fitted data, which a loaded
            fit does not hold.

        Returns
        -------
        DataFrame
            ``id``, ``marker``, ``time``, ``observed``, ``fitted``, ``residual``, and the
            ``standardised`` residual, which is about standard normal if the model is right.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
        ... )
        >>> fit = model.fit(jc.simulate(markers=1), method="exact")
        >>> round(float(fit.residuals().standardised.std()), 1)
        1.0
        """
        from jc_jax.prediction.effects import residual_table

        forecaster = self._forecaster("marker residuals")
        table = residual_table(forecaster, self._outcomes(visits, subjects))
        forecaster.warn()
        return table

    def expected_events(
        self, visits: Any = None, subjects: Any = None, *, groups: int = 3
    ) -> pd.DataFrame:
        """Count the observed and the expected events, by interval and risk group.

        Each subject's hazard is predicted from what was known at the interval's start.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            Any subjects with their event columns. The default is the fitted data, which a loaded
            fit does not hold.
        groups : int
            The number of equal groups in each interval. Group 1 has the lowest risks.

        Returns
        -------
        DataFrame
            ``interval``, ``group``, ``at_risk``, ``observed`` and ``expected``. If the hazards
            are right, the count lies from ``expected_low`` to ``expected_high`` with a chance
            of at least the fit's level.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
        ... )
        >>> fit = model.fit(jc.simulate(markers=1), method="exact")
        >>> int(fit.expected_events().observed.sum()) == fit.usage.events
        True
        """
        from jc_jax.prediction.events import event_table

        forecaster, groups = self._forecaster(), whole_number(groups, "groups", 1, 1000)
        table = event_table(forecaster, self._outcomes(visits, subjects), groups)
        forecaster.warn()
        return table

    def simulate(self, visits: Any = None, subjects: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """Draw a study like the real one from the fitted model, dropout included.

        Each subject keeps their covariates, visit times and censoring, and gets new random
        effects, errors and an event, which ends their visits.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            Any subjects with their event columns. The default is the fitted data, which a loaded
            fit does not hold.
        seed : int
            The same seed gives the same table.

        Returns
        -------
        DataFrame
            One row a visit: ``id``, ``time``, ``event_time``, ``event``, then the markers and
            covariates, each named by its expression. Follow-up stops at the grid's end.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
        ... )
        >>> fit = model.fit(jc.simulate(markers=1), method="exact")
        >>> list(fit.simulate(seed=1))
        ['id', 'time', 'event_time', 'event', 'x1']
        """
        from jc_jax.prediction.replicate import as_table, replicate

        forecaster = self._forecaster("way to simulate them")
        seed = whole_number(seed, "seed", 0, 2**63 - 1)
        study = replicate(forecaster, self._outcomes(visits, subjects), seed)
        forecaster.warn()
        return as_table(study, [marker.expression for marker in forecaster.design.model.markers])

    def _forecaster(self, of_markers: str = "") -> "Forecaster":
        """`of_markers` names what is wanted, if only a model of the markers can give it."""
        from jc_jax.prediction.forecast import Forecaster

        if of_markers and not self._record.method.models_markers:
            raise DataError(
                f"method={self._record.method.name!r} has no model of the markers, so it has no "
                f"{of_markers}. Fit with method='exact' or 'calibration'."
            )
        return Forecaster(self._record)

    def _known(
        self, forecaster: "Forecaster", visits: Any, subjects: Any, landmark: float | str
    ) -> Known:
        """Read the tables up to a landmark, and leave any doubts with the forecaster."""
        known = Known.read(forecaster.design, visits, subjects, landmark)
        forecaster.caveats |= dict.fromkeys(landmark_notes(forecaster.design, known), DataWarning)
        return known

    def _outcomes(self, visits: Any, subjects: Any) -> Study:
        """The fitted study, or any other tables read in the same way."""
        if visits is None:
            return self._study_for(visits, subjects)
        design = self._record.design
        study = prepare(design.model, visits, subjects, coding=design.coding)
        if study.fingerprint != self._record.fingerprint:
            for note in range_notes(design, study.histories, study.covariate_periods):
                warn(note, DataWarning)
        return study
