"""Each subject's Cox–Snell residual Λ and martingale residual N − Λ. See `spells`."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jc_jax.data.study import Study
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.residuals.spells import event_and_hazard, spells


class EventResiduals:
    """The residuals of a study's subjects, in their order."""

    def __init__(self, forecaster: Forecaster, study: Study, cause: int | None) -> None:
        self._study, own = study, spells(forecaster, study, cause)

        def by_subject(values: np.ndarray) -> np.ndarray:
            return np.bincount(own.subject, values, len(study.event))

        self.event = study.of_cause(cause).failed.sum(axis=0) > 0
        self.cox_snell = by_subject(event_and_hazard(own)[1])
        """For an event in a window, Λ is expected given that it lies there."""
        self.martingale = self.event - self.cox_snell
        self._before = by_subject(own.hazard * own.share * ~own.in_window)
        self._window = by_subject(own.hazard * own.in_window)
        self._share = by_subject(own.hazard * own.share * own.in_window) / self._window.clip(1e-300)

    def drawn(self, rng: np.random.Generator) -> Float[np.ndarray, " subjects"]:
        """Λ, drawn within any window from the unit exponential, so that its law is exact."""
        within = -np.log1p(rng.random(len(self.event)) * np.expm1(-self._window))
        return self._before + self._share * within

    def table(self) -> pd.DataFrame:
        """A row for each subject."""
        study = self._study
        columns = {
            "id": study.histories.ids,
            "event": self.event.astype(int),
            "cox_snell": self.cox_snell,
            "martingale": self.martingale,
        }
        return pd.DataFrame(columns | ({} if study.weight is None else {"weight": study.weight}))
