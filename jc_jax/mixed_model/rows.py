"""The estimates along the rows of the tidy table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jc_jax.data.study import Coding
from jc_jax.design.parameters import Label, UserParameters
from jc_jax.design.table import ParameterTable
from jc_jax.model.covariate import labels_of
from jc_jax.model.marker import Marker
from jc_jax.numerics.uncertainty import wald_spread
from jc_jax.results.estimates.names import Names, references
from jc_jax.results.estimates.p_values import has_test, wald_p
from jc_jax.results.estimates.rows import IntervalSource


def along_table(
    table: ParameterTable, fixed: np.ndarray, covariance: np.ndarray, residual_sd: np.ndarray
) -> np.ndarray:
    """Lay out the markers' parameters as the table's rows, keeping any leading axes.

    The fixed effects come first. Complex numbers pass through, which the delta method relies on.
    """
    no_hazard = fixed[..., :0]
    parameters = UserParameters(no_hazard, no_hazard, fixed, covariance, residual_sd)
    with np.errstate(invalid="ignore", divide="ignore"):
        return table.smooth(parameters, np)


@dataclass
class MixedTable:
    """The estimates, intervals and tests that the tidy table and the printed tables show."""

    labels: list[Label]
    estimate: np.ndarray
    std_error: np.ndarray
    notes: list[str]
    level: float
    coding: Coding
    markers: Sequence[Marker] = ()
    source: IntervalSource = "wald"
    limits = "interval"
    monte_carlo_error: np.ndarray | None = None

    def __post_init__(self) -> None:
        kinds = [label.parameter for label in self.labels]
        self.parameter = np.array(kinds)
        self.spread = wald_spread(self.estimate, self.std_error, kinds, self.level)
        tested = has_test(self.parameter, self.notes)
        p_value = wald_p(self.estimate, self.std_error, self.parameter)
        self.p_value, self.p_floor = np.where(tested, p_value, np.nan), np.zeros(len(kinds))
        self.references = references(self.labels, self.markers, self.coding)
        self._names = Names(
            self.markers, labels_of(c for marker in self.markers for c in marker.covariates)
        )

    def name(self, row: int) -> str:
        """The name under which a row is printed."""
        return self._names.of(self.labels[row])

    def frame(self) -> pd.DataFrame:
        """Build the tidy table."""
        table = pd.DataFrame([label[:2] for label in self.labels], columns=["parameter", "term"])
        table = table.assign(estimate=self.estimate, **self.spread.columns(), p_value=self.p_value)
        if any(self.references):
            table = table.assign(reference=self.references)
        return table.assign(note=self.notes) if any(self.notes) else table


Rows = MixedTable
"""The name by which earlier releases pickled that class."""
