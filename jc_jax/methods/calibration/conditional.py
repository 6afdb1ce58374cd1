"""Step 1: the mixed model of the markers given the event time (equation 6)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jc_jax.design.markers.paths import PathDesign
from jc_jax.methods.calibration import Calibration
from jc_jax.methods.calibration.strata import Sharing
from jc_jax.methods.two_stage.mixed import Rows
from jc_jax.methods.two_stage.pairwise.fitter import Grouped, Task, cold_start
from jc_jax.methods.two_stage.pairwise.pooling import Sample


class ConditionalModel(NamedTuple):
    """The columns of step 1: one for each stratum, then the covariates, once or by stratum."""

    allowed: Bool[Any, "markers width columns"]
    random: Bool[Any, "markers width"]
    start: Grouped
    """It has a covariance for every stratum, or a single one if they are pooled."""

    @classmethod
    def of(cls, options: Calibration, paths: PathDesign, strata: int) -> "ConditionalModel":
        """With a start that knows nothing of the data."""
        copies = [strata] + [strata if options.covariates_by_stratum else 1] * (paths.columns - 1)
        source = np.repeat(np.arange(paths.columns), copies)
        # Even without `covariate_slopes`, a marker keeps the trend covariates that it asks for.
        modelled = paths.mean_maps.any(axis=2).reshape(*paths.present.shape, -1)
        modelled[:, 0] = True
        allowed = (modelled | options.covariate_slopes) & paths.present[..., None]
        groups = strata if options.covariance == "stratum" else 1
        start = cold_start(groups, len(source), paths.random)
        return cls(allowed[..., source], paths.random, start)

    @property
    def groups(self) -> int:
        """The number of covariances."""
        return len(self.start.covariance)

    def expand(
        self, columns: Float[Array, "own rows"], stratum: Int[Array, " rows"], strata: int
    ) -> Float[Array, "columns rows"]:
        """Turn subjects' own columns into those of step 1."""
        member = stratum == np.arange(strata)[:, None]
        if self._by_stratum(len(columns), strata):
            return (columns[:, None] * member).reshape(-1, len(stratum))
        return jnp.concatenate([columns[:1] * member, columns[1:]])

    def stratum_columns(self, subject_columns: int, strata: int) -> int:
        """How many of the columns, from the first on, belong to one stratum each."""
        return strata * (subject_columns if self._by_stratum(subject_columns, strata) else 1)

    def _by_stratum(self, own: int, strata: int) -> bool:
        return bool(self.allowed.shape[2] == own * strata)

    def task(self, sample: Sample, sharing: Sharing) -> Task:
        """The fit to a sample."""
        strata = len(sharing.leader)
        group = sharing.leader[sample.stratum] * (self.groups > 1)
        member = (group == np.arange(self.groups)[:, None]).astype(float)
        columns = self.expand(sample.columns, sample.stratum, strata)
        mean_map = self._mean_map(sharing, self._by_stratum(len(sample.columns), strata))
        rows = Rows(sample.data, columns, member, sample.weight)
        return Task(rows, sample.used, mean_map, self.random, self.start)

    def _mean_map(self, sharing: Sharing, by_stratum: bool) -> Array:
        """Tie each coefficient to that of the stratum whose parameters it uses."""
        (markers, width, columns), strata = self.allowed.shape, len(sharing.leader)
        column, term = np.arange(columns), np.arange(width)[:, None]
        stratum = column % strata
        owner = column - stratum + sharing.leader[stratum]
        owner = jnp.where((column < strata) | by_stratum, owner, column)
        owner = jnp.where(
            (column < strata) & (term == 0), sharing.intercept[:, None, stratum], owner
        )
        tied = (owner + columns * term).reshape(markers, -1, 1) == np.arange(width * columns)
        return (tied & self.allowed.reshape(markers, -1, 1)).astype(float)
