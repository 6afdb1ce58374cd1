"""The hazards of competing causes as one design.

Each cause has its own coefficients and its own rows of the predictor, so every matrix is
block-diagonal. The rows run cause by cause.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jc_jax.design.hazard.bases import TimeBasis
from jc_jax.design.hazard.cause import CauseDesign
from jc_jax.design.hazard.loading import Loading
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.rescaling import Rescaling
from jc_jax.design.markers.paths import block_diagonal

_KINDS = ("association", "baseline", "hazard_covariate")


class _Bases(TimeBasis):
    """The functions of time of each cause in turn."""

    def __init__(self, bases: Sequence[TimeBasis]) -> None:
        self._bases = bases

    def at(
        self,
        time: Float[np.ndarray, "*causes rows subjects"],
        stratum: Int[np.ndarray, " #subjects"] | None = None,
    ) -> Float[np.ndarray, "causes*rows basis subjects"]:
        """The causes may share their times, or have their own."""
        each = np.broadcast_to(time, (len(self._bases), *time.shape[-2:]))
        pairs = zip(self._bases, each, strict=True)
        return block_diagonal([basis.at(times, stratum) for basis, times in pairs])


class CompetingHazards(HazardDesign):
    """The associations of each cause in turn, then their baselines, then their covariates."""

    def __init__(self, causes: Sequence[CauseDesign]) -> None:
        self._causes, first = list(causes), causes[0]
        self.grid, self.link, self.times = first.grid, first.link, first.times
        self.strata = first.strata
        bases = [cause.basis for cause in causes if cause.basis is not None]
        self.basis = _Bases(bases) if bases else None
        self.knots = [knot for cause in causes for knot in cause.knots]
        self.stratum_knots = [
            [knot for knots in by_cause for knot in knots]
            for by_cause in zip(*(cause.stratum_knots for cause in causes), strict=True)
        ]

        # `order` takes the coefficients from cause after cause to kind after kind.
        labels = [label for cause in causes for label in cause.labels]
        order = np.argsort([_KINDS.index(label.parameter) for label in labels], stable=True)
        ends = np.cumsum([len(cause.labels) for cause in causes])
        self._places = np.split(np.argsort(order), ends[:-1])
        placed = list(zip(causes, self._places, strict=True))
        self.labels = [labels[j] for j in order]
        self.features = [feature for cause in causes for feature in cause.features]
        self.associations = slice(0, len(self.features))
        baselines = sum(label.parameter == "baseline" for label in labels)
        self.baselines = slice(len(self.features), len(self.features) + baselines)

        for name in ("constant", "offset", "modifier", "varying"):
            setattr(self, name, np.concatenate([getattr(cause, name) for cause in causes])[order])
        for name in ("baseline", "level"):
            setattr(self, name, block_diagonal([getattr(cause, name) for cause in causes])[order])
        slots = np.concatenate([places[cause.loading.coefficient] for cause, places in placed])
        for name in ("mean_loading", "loading"):
            values = block_diagonal([getattr(cause, name).values for cause in causes])
            setattr(self, name, Loading(slots, values))
        others = np.concatenate([places[len(cause.features) :] for cause, places in placed])
        for name in ("to_user", "to_standard"):
            diagonals, rests = zip(*(getattr(cause, name) for cause in causes), strict=True)
            rest = block_diagonal(rests)[np.argsort(others)][:, order]
            setattr(self, name, Rescaling(np.concatenate(diagonals), rest))
        distinct = list(dict.fromkeys(tuple(row) for cause in causes for row in cause.multipliers))
        self.multipliers = np.array(distinct)
        self.multiplier = np.array([distinct.index(tuple(row)) for row in self.modifier])

    @property
    def causes(self) -> list[CauseDesign]:
        return self._causes

    @property
    def places(self) -> list[np.ndarray]:
        return self._places
