"""Step 1: the mixed model of the markers given the event time (equation 6)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jc_jax.design.markers.paths import PathDesign
from jc_jax.methods.calibration import Calibration
from jc_jax.methods.calibration.strata import StratumSharing
from jc_jax.methods.two_stage.mixed import GroupedModel, MixedRows
from jc_jax.methods.two_stage.pairwise.fitter import PairwiseTask, cold_start
from jc_jax.methods.two_stage.pairwise.pooling import PooledSample


class ConditionalModel(NamedTuple):
    """The design of step 1's mixed model.

    Its columns are an indicator of each stratum and then the covariates, which appear either once
    or once for each stratum. Each column can shift each term of each marker's path.
    """

    allowed: Bool[Any, "markers width columns"]
    """Whether each column has a coefficient in each term of each marker."""
    random: Bool[Any, "markers width"]
    start: GroupedModel
    """Where the fit begins. It has a covariance for each stratum, or one if they are pooled."""

    @classmethod
    def of(cls, options: Calibration, paths: PathDesign, strata: int) -> "ConditionalModel":
        """Lay out the design for this many `strata`, with a `cold_start`."""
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
        self, columns: Float[Array, "given rows"], stratum: Int[Array, " rows"], strata: int
    ) -> Float[Array, "columns rows"]:
        """Turn the subjects' columns, a constant and then covariates, into those of step 1."""
        member = stratum == np.arange(strata)[:, None]
        if self._by_stratum(len(columns), strata):
            return (columns[:, None] * member).reshape(-1, len(stratum))
        return jnp.concatenate([columns[:1] * member, columns[1:]])

    def stratum_columns(self, subject_columns: int, strata: int) -> int:
        """How many of the columns, from the first on, belong to one stratum each."""
        return strata * (subject_columns if self._by_stratum(subject_columns, strata) else 1)

    def _by_stratum(self, subject_columns: int, strata: int) -> bool:
        """Whether the covariates appear once for each stratum."""
        return bool(self.allowed.shape[2] == subject_columns * strata)

    def task(self, sample: PooledSample, sharing: StratumSharing) -> PairwiseTask:
        """Set up the fit to a sample whose strata share parameters as `sharing` says."""
        strata = len(sharing.leader)
        group = sharing.leader[sample.stratum] * (self.groups > 1)
        member = (group == np.arange(self.groups)[:, None]).astype(float)
        columns = self.expand(sample.columns, sample.stratum, strata)
        mean_map = self._mean_map(sharing, self._by_stratum(len(sample.columns), strata))
        rows = MixedRows(sample.data, columns, member, sample.weight)
        return PairwiseTask(rows, sample.used, mean_map, self.random, self.start)

    def _mean_map(self, sharing: StratumSharing, by_stratum: bool) -> Array:
        """The map from free means to fixed effects, which ties together the strata that share.

        Each coefficient takes the free mean of its owner. That is the same coefficient in the
        stratum that leads the group or, for an intercept, in the stratum that lends it.
        """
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
