"""Each subject's Cox–Snell residual Λ and martingale residual N − Λ.

N counts the subject's events, and Λ is the hazard that was predicted for them, added up over their
time at risk. `residuals.spells` derives both.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jc_jax.data.study import Study
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.residuals.spells import spells


class EventResiduals:
    """The residuals of a study's subjects, for one cause or, with None, for any."""

    def __init__(self, forecaster: Forecaster, study: Study, cause: int | None) -> None:
        self._study, self._spells = study, spells(forecaster, study, cause)
        self.event = study.of_cause(cause).failed.sum(axis=0) > 0
        _, expected = self._spells.event_and_hazard()
        self.cox_snell = self._by_subject(expected)
        """For an event in a window, this is the mean of Λ given that the event lies there."""
        self.martingale = self.event - self.cox_snell

    def _by_subject(self, values: Float[np.ndarray, " spells"]) -> Float[np.ndarray, " subjects"]:
        return np.bincount(self._spells.subject, values, len(self.event))

    def drawn(self, rng: np.random.Generator) -> Float[np.ndarray, " subjects"]:
        """Return Λ with each event in a window placed at random, so that its distribution is exact.

        The hazard from the window's start to the event is a unit exponential, truncated at the
        hazard of the whole window.
        """
        hazard, share, in_window = self._spells.hazard, self._spells.share, self._spells.in_window
        window = self._by_subject(hazard * in_window)
        window_share = self._by_subject(hazard * share * in_window) / window.clip(1e-300)
        within = -np.log1p(rng.random(len(self.event)) * np.expm1(-window))
        return self._by_subject(hazard * share * ~in_window) + window_share * within

    def table(self) -> pd.DataFrame:
        """Return the table of `Fit.event_residuals`, with a row for each subject."""
        study = self._study
        columns = {"id": study.histories.ids, "event": self.event.astype(int)}
        columns |= {"cox_snell": self.cox_snell, "martingale": self.martingale}
        return pd.DataFrame(columns | ({} if study.weight is None else {"weight": study.weight}))
