"""The hazards of competing causes as one design.

Each cause has its own coefficients and its own rows of the predictor, so every matrix is
block-diagonal. The rows run cause by cause. The coefficients run kind by kind, as those of one
cause do: the associations of every cause, then all the baselines, and then all the covariates.
"""

import numpy as np

from jc_jax.design.hazard.bases import BasisAtRows, StratumIndex, TimeBasis, Times
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.loading import Loading
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.rescaling import Rescaling
from jc_jax.design.markers.paths import block_diagonal

_KINDS = ("association", "baseline", "hazard_covariate")


class _StackedBases(TimeBasis):
    """The bases of all causes, set along a diagonal. It can only be evaluated."""

    def __init__(self, bases: list[TimeBasis]) -> None:
        self._bases = bases

    @property
    def size(self) -> int:
        return sum(basis.size for basis in self._bases)

    def at(self, time: Times, stratum: StratumIndex) -> BasisAtRows:
        """Evaluate each cause's basis, at times that the causes share or at times for each."""
        causes, (rows, subjects), first = len(self._bases), time.shape[-2:], 0
        whole = np.zeros((causes, rows, self.size, subjects))
        by_cause = np.broadcast_to(time, (causes, rows, subjects))
        for basis, of_cause, times in zip(self._bases, whole, by_cause, strict=True):
            basis.fill(of_cause[:, first : first + basis.size], times, stratum)
            first += basis.size
        return whole.reshape(causes * rows, self.size, subjects)


class CompetingHazards(HazardDesign):
    """The designs of several causes, stacked into one."""

    def __init__(self, causes: list[CauseDesign]) -> None:
        self._causes, first = causes, causes[0]
        self.grid, self.times = first.grid, first.times
        self.link, self.strata = first.link, first.strata
        bases = [cause.basis for cause in causes if cause.basis is not None]
        self.basis = _StackedBases(bases) if bases else None
        self.is_singular = any(cause.is_singular for cause in causes)
        self.has_stratum_knots = any(cause.has_stratum_knots for cause in causes)
        self.knots = [knot for cause in causes for knot in cause.knots]
        by_stratum = zip(*(cause.stratum_knots for cause in causes), strict=True)
        self.stratum_knots = [[k for knots in by_cause for k in knots] for by_cause in by_stratum]

        # `order` sorts the coefficients by kind, from an order in which they run cause by cause.
        labels = [label for cause in causes for label in cause.labels]
        order = np.argsort([_KINDS.index(label.parameter) for label in labels], stable=True)
        ends = np.cumsum([len(cause.labels) for cause in causes])
        self.places = np.split(np.argsort(order), ends[:-1])
        self.labels = [labels[j] for j in order]
        self.features = [feature for cause in causes for feature in cause.features]
        self.associations = slice(0, len(self.features))
        baselines = sum(label.parameter == "baseline" for label in labels)
        self.baselines = slice(len(self.features), len(self.features) + baselines)
        self._stack_matrices(order)

    def _stack_matrices(self, order: np.ndarray) -> None:
        """Join the causes' arrays. Those with an axis of time become block-diagonal."""
        causes, placed = self._causes, list(zip(self._causes, self.places, strict=True))
        for name in ("constant", "offset", "modifier"):
            setattr(self, name, np.concatenate([getattr(cause, name) for cause in causes])[order])
        shared = causes[0].varying.shape[1] - len(causes[0].changing)
        of_all = np.concatenate([cause.varying[:, :shared] for cause in causes])
        of_each = block_diagonal([cause.varying[:, shared:] for cause in causes])
        self.varying = np.hstack([of_all, of_each])[order]
        for name in ("baseline", "level"):
            setattr(self, name, block_diagonal([getattr(cause, name) for cause in causes])[order])
        slots = np.concatenate([places[cause.loading.coefficient] for cause, places in placed])
        for name in ("mean_loading", "loading"):
            values = block_diagonal([getattr(cause, name).values for cause in causes])
            setattr(self, name, Loading(slots, values))
        others = np.concatenate([places[len(cause.features) :] for cause, places in placed])
        for name in ("to_user", "to_standard"):
            maps = [getattr(cause, name) for cause in causes]
            diagonal = np.concatenate([rescaling.diagonal for rescaling in maps])
            if len(diagonal) == len(self.features):
                rest = block_diagonal([rescaling.rest for rescaling in maps])[np.argsort(others)]
            else:
                diagonal, rest = diagonal[:0], block_diagonal([m.matrix for m in maps])[order]
            setattr(self, name, Rescaling(diagonal, rest[:, order]))
        distinct = list(dict.fromkeys(tuple(row) for cause in causes for row in cause.multipliers))
        self.multipliers = np.array(distinct)
        self.multiplier = np.array([distinct.index(tuple(row)) for row in self.modifier])

    @property
    def causes(self) -> list[CauseDesign]:
        return self._causes
