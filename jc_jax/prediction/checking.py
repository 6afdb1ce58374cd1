"""The methods of a fit that set it against data. Each imports its work when it is first called."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jc_jax.guards.numbers import check_seed, whole_number
from jc_jax.model.covariate import covariate_list, expressions
from jc_jax.prediction.api import Predicting
from jc_jax.prediction.dynamic.landmark import time_pairs

if TYPE_CHECKING:
    from jc_jax.prediction.accuracy import Accuracy


class Checking(Predicting):
    """The methods that `Fit` inherits to check itself against data."""

    def accuracy(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        landmark: float | Sequence[float],
        horizon: float | Sequence[float],
        cause: str | None = None,
        censoring: str = "auto",
        censoring_covariates: str | Sequence[str] = (),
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
            Times within follow-up or the grid, taken in pairs. A single one goes with each of the
            others.
        cause : str, optional
            With competing causes, the one to score. Those who have another count as controls.
        censoring : {"auto", "risk", "independent"}
            With "risk", the weights come from a Cox model of censoring on the predicted risk, and
            with "independent" from its Kaplan–Meier curve. "auto" takes the first where censoring
            clearly follows the risk, and a note then says so.
        censoring_covariates : str or list of str
            Columns or expressions with one value a subject, which join the risk in that Cox model.
        groups : int
            The number of risk groups in the calibration table.
        bootstrap : int
            Resamples of the subjects or clusters, for the intervals of the scores. 0 skips them.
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
        from jc_jax.prediction.accuracy import ScoringOptions
        from jc_jax.prediction.scoring.validation import validate

        covariates = expressions(covariate_list(censoring_covariates, "censoring_covariates"))
        scoring = ScoringOptions(groups, bootstrap, seed, self._record.level, censoring, covariates)
        with self._forecaster() as forecaster:
            pairs = time_pairs(landmark, horizon)
            return validate(forecaster, visits, subjects, pairs, cause, scoring)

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
            ``standardised`` residual, which is about standard normal if the model is right. For
            a marker that is not normal, or has limits, it is a randomised quantile residual, drawn
            with the fit's seed. With any censored value, ``limit`` says "below" or "above".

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
        from jc_jax.prediction.residuals.markers import residual_table

        with self._forecaster("marker residuals") as forecaster:
            return residual_table(forecaster, self._outcomes(visits, subjects))

    def event_residuals(
        self, visits: Any = None, subjects: Any = None, *, cause: str | None = None
    ) -> pd.DataFrame:
        """Set each subject's event against the hazard that the fit predicted for them.

        At each moment from entry on, the hazard is predicted from the measurements before it.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            Any subjects with their event columns. The default is the fitted data, which a loaded
            fit does not hold.
        cause : str, optional
            One of several causes, to which the others are censoring. The default is any.

        Returns
        -------
        DataFrame
            ``id``, ``event``, ``cox_snell``, ``martingale``, and any ``weight``. ``cox_snell`` is
            the cumulative hazard over the subject's time at risk, which is a censored unit
            exponential if the model is right. ``martingale`` is ``event`` less that, and then has
            the mean 0. For an event in a window, or in a grid's interval, both are expected
            values given that it lies there.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "log(bili)", id="id", time="day", event_time="futime", event="status == 2"
        ... )
        >>> martingale = model.fit(jc.datasets.pbc()).event_residuals().martingale
        >>> len(martingale), bool(abs(martingale.mean()) < 2 * martingale.sem())
        (312, True)
        """
        from jc_jax.prediction.residuals.event_residuals import EventResiduals

        with self._forecaster() as forecaster:
            study = self._outcomes(visits, subjects)
            return EventResiduals(forecaster, study, self._cause(cause)).table()

    def expected_events(
        self, visits: Any = None, subjects: Any = None, *, groups: int = 3, cause: str | None = None
    ) -> pd.DataFrame:
        """Count the observed and the expected events, by interval and risk group.

        Each hazard is predicted from what was known before it. With no grid, the intervals hold
        about equal shares of the fitted events.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            Any subjects with their event columns. The default is the fitted data, which a loaded
            fit does not hold.
        groups : int
            The number of equal groups in each interval. Group 1 has the lowest risks.
        cause : str, optional
            One of several causes. The default is any.

        Returns
        -------
        DataFrame
            ``interval``, ``group``, ``at_risk``, ``observed`` and ``expected``. If the hazards
            are right, the count lies from ``expected_low`` to ``expected_high`` with a chance
            of about the fit's level. With weights, all but ``at_risk`` are weighted.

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
        from jc_jax.prediction.residuals.events import event_table

        groups = whole_number(groups, "groups", 1, 1000)
        with self._forecaster() as forecaster:
            study = self._outcomes(visits, subjects)
            return event_table(forecaster, study, groups, self._cause(cause))

    def simulate(self, visits: Any = None, subjects: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """Draw a study like the real one from the fitted model, dropout included.

        Each subject keeps their covariates, entry, visit times and censoring, and gets new random
        effects, errors and an event, which ends their visits. Where the real events lie in windows,
        so do the simulated ones.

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
            One row a visit: ``id``, ``time``, ``event_time``, ``event``; any of ``entry``,
            ``event_after``, ``weights`` and ``cluster`` that the model has; then the markers,
            covariates and strata, each named by its expression. The first columns are repeated
            under the model's own expressions, such as ``day / 365.25``, so that ``model.fit`` takes
            the table. ``event`` numbers any causes from 1. A grid's end stops follow-up. A censored
            value stands at its limit, and is marked in a column such as ``crp_below``.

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
        from jc_jax.prediction.replication.studies import Replicator
        from jc_jax.prediction.replication.table import as_table

        with self._forecaster("way to simulate them") as forecaster:
            seed = check_seed(seed)
            study = Replicator(forecaster, self._outcomes(visits, subjects))(seed)
            return as_table(forecaster.design.model, study)

    def _cause(self, name: str | None) -> int | None:
        """The position of a named cause among the model's. None, for any cause, stays None."""
        return None if name is None else self._record.design.model.cause_position(name)
