"""The hazard's linear predictor on the standard scale: equations 1 and 10 of Albert and Shih."""

from typing import NamedTuple

import numpy as np

from jc_jax.data.study import Coding
from jc_jax.design.parameters import Label
from jc_jax.design.paths import PathDesign
from jc_jax.design.scaling import Scaling, locate
from jc_jax.errors import DataError
from jc_jax.links import LINKS
from jc_jax.model.association import FORMS, Association
from jc_jax.model.description import Description


class Feature(NamedTuple):
    """What one association coefficient multiplies."""

    label: Label
    association: Association
    markers: tuple[int, ...]
    """The markers whose mean is taken: usually one."""
    interval: int | None
    """The only interval in which it acts, if there is one."""
    column: int
    """The user's covariate column that it is multiplied by; 0 is the constant."""


class HazardDesign:
    """The linear map from the standard coefficients θ to the linear predictor.

    For a subject with columns d, time-varying covariates v, mean coefficients m and random
    effects γ, the predictor in interval k is the sum over coefficients j of θⱼ times

        level[j, k]·d + varying[j]·vₖ + (modifier[j]·d) (mean_loading[j, k]·m + loading[j, k]·γ).

    The coefficients are the associations, then the baselines, the constant covariates and the
    time-varying ones.

    A `continuous` hazard is proportional and acts at every instant. Over one interval it is
    taken at the midpoint, which makes the link the complementary log-log.

    Attributes
    ----------
    link : Link
        The link to use, which need not be the model's.
    times : array [intervals]
        When each interval's hazard looks at the paths.
    to_user, to_standard : arrays [coefficients, coefficients]
        The change of scale and its inverse.
    baseline : bool array [coefficients, intervals]
        The intervals that each baseline covers; all false for any other coefficient.
    multipliers : array [multipliers, columns]
        The distinct rows of `modifier`, the constant first. `multiplier` gives each j's row.
    """

    def __init__(
        self,
        model: Description,
        coding: Coding,
        scaling: Scaling,
        paths: PathDesign,
        continuous: bool = False,
    ) -> None:
        self.grid = np.array(coding.grid)
        self.link = LINKS["cloglog" if continuous else model.link]
        self.times = self.grid[:-1] + continuous * np.diff(self.grid) / 2
        self._paths = paths
        intervals = len(self.grid) - 1
        self.features = _features(model, coding)
        groups = np.array(model.baseline_groups(intervals))
        members = np.arange(groups.max() + 1)[:, None] == groups
        constant = locate(coding.covariates, model.covariates)
        changing = locate(coding.time_varying, model.time_varying, first=0)
        self.labels = [feature.label for feature in self.features]
        self.labels += [Label("baseline", self.span_of(member)) for member in members]
        self.labels += [Label("hazard_covariate", name) for _, name in constant + changing]
        size, first = len(self.labels), len(self.features)
        self.associations = slice(0, first)
        self.baselines = slice(first, first + len(members))
        self.baseline = np.zeros((size, intervals), dtype=bool)
        self.baseline[self.baselines] = members

        user_columns = scaling.user_columns
        used = sorted({0, *(feature.column for feature in self.features)})
        spread = np.linalg.norm(user_columns[used], axis=1)
        self.multipliers = user_columns[used] / spread[:, None]
        self.multiplier = np.zeros(size, dtype=int)
        self.multiplier[:first] = [used.index(feature.column) for feature in self.features]
        self.modifier = self.multipliers[self.multiplier]

        # First the predictor in the user's coefficients, then the change of coefficients.
        level = np.zeros((size, intervals, paths.columns))
        level[self.baselines, :, 0] = members
        self.varying = np.zeros((size, len(changing)))
        scale = np.ones(size)
        for j, (column, _) in enumerate(constant, self.baselines.stop):
            level[j] = user_columns[column]
            scale[j] = user_columns[column, column]
        for j, (column, _) in enumerate(changing, size - len(changing)):
            level[j, :, 0], scale[j] = scaling.time_varying[column]
            self.varying[j, column] = 1.0
        loading, offset = self._user_loading(self.times)
        self._loading_scale = np.sqrt((loading**2).sum(axis=2).mean(axis=1))
        self._loading_scale[self._loading_scale == 0] = 1.0
        scale[:first] = self._loading_scale * spread[self.multiplier[:first]]
        level[:first] = offset[:, :, None] * user_columns[[f.column for f in self.features], None]
        self.to_standard = np.diag(scale)
        self.level = level / scale[:, None, None]
        self._centre(self.baselines, np.r_[0:first, self.baselines.stop : size])
        self._centre(slice(self.baselines.stop, size - len(changing)), np.arange(first))
        # The cube of `moved` is zero. Unlike a solver, this series keeps exact zeros exact.
        moved = self.to_standard / scale - np.eye(size)
        self.to_user = (np.eye(size) - moved + moved @ moved) / scale[:, None]
        self.mean_loading, self.loading = self.loadings_at(self.times)

    def loadings_at(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`mean_loading` and `loading`, each [coefficients, times, terms], at any times."""
        loading = np.zeros((len(self.labels), len(time), self._paths.terms))
        loading[self.associations] = self._user_loading(time)[0]
        loading[self.associations] /= self._loading_scale[:, None, None]
        sees_mean = np.ones(len(self.labels))
        sees_mean[self.associations] = [
            not FORMS[feature.association.form].deviation_only for feature in self.features
        ]
        return loading * sees_mean[:, None, None], loading * self._paths.random.ravel()

    def interval_of(self, time: np.ndarray) -> np.ndarray:
        """The interval that starts at, or last before, each time."""
        return np.clip(np.searchsorted(self.grid, time, "right") - 1, 0, len(self.grid) - 2)

    def span_of(self, members: np.ndarray) -> str:
        """Name a set of intervals, joining neighbours: "(0, 1]"."""
        edges = np.flatnonzero(np.diff(np.r_[0, members.astype(int), 0]))
        ends = self.grid[edges].reshape(-1, 2)
        return " and ".join(f"({start:.8g}, {end:.8g}]" for start, end in ends)

    def _user_loading(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each feature in the user's units, as a loading on the standard terms and an offset."""
        paths = self._paths
        interval = self.interval_of(time)
        loading = np.zeros((len(self.features), len(time), *paths.random.shape))
        offset = np.zeros(loading.shape[:2])
        for j, feature in enumerate(self.features):
            acts = np.ones(len(time)) if feature.interval is None else interval == feature.interval
            for p in feature.markers:
                user = feature.association.loading(paths.markers[p].path, time, paths.span)
                user = user * acts[:, None] / len(feature.markers)
                loading[j, :, p] = paths.marker_scale[p] * user @ paths.rotations[p]
                if not FORMS[feature.association.form].deviation_only:
                    offset[j] += paths.marker_centre[p] * user[:, 0]
        return loading.reshape(*offset.shape, paths.terms), offset

    def _centre(self, absorbing: slice, others: np.ndarray) -> None:
        """Move into the `absorbing` coefficients whatever part of the others' levels they span."""
        flat = self.level.reshape(len(self.level), -1)
        basis = flat[absorbing]
        weights = basis @ flat[others].T / (basis**2).sum(axis=1, keepdims=True)
        left = flat[others] - weights.T @ basis
        flat[others] = np.where(np.abs(left) > 1e-12 * np.abs(flat[others]), left, 0.0)
        self.to_standard[absorbing] += weights @ self.to_standard[others]


def _features(model: Description, coding: Coding) -> list[Feature]:
    """One feature for each association coefficient, in the model's order."""
    groups: dict[tuple[Association, int | None], list[int]] = {}
    for p, marker in enumerate(model.markers):
        for association in marker.associations:
            groups.setdefault((association, None if association.shared else p), []).append(p)
    features = []
    for (association, _), markers in groups.items():
        marker = model.markers[markers[0]]
        if association.shared and len(markers) == 1:
            raise DataError(
                f"Only {marker.expression!r} has this association with shared="
                f"{association.shared!r}. Give the same Association to each marker of the mean."
            )
        name = association.shared or marker.expression
        if len(marker.associations) > 1 and association.label != "value":
            name += f": {association.label}"
        columns = [(0, "")]
        if association.interaction:
            found = locate(coding.covariates, [association.interaction])
            columns = [(column, f" × {covariate}") for column, covariate in found]
        spans: list[tuple[int | None, str]] = [(None, "")]
        if association.by_interval:
            grid = coding.grid
            spans = [(k, f" in ({grid[k]:.8g}, {grid[k + 1]:.8g}]") for k in range(len(grid) - 1)]
        for column, times in columns:
            for interval, within in spans:
                label = Label("association", name + times + within, association.label)
                features.append(Feature(label, association, tuple(markers), interval, column))
    return features
