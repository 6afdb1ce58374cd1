"""The hazard's linear predictor on the standard scale: equations 1 and 10 of Albert and Shih."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jc_jax.data.study import Coding
from jc_jax.design.bases import TimeBasis, continuous_baseline, cuts_between, ends_of, path_knots
from jc_jax.design.loading import Loading
from jc_jax.design.parameters import Label
from jc_jax.design.paths import PathDesign
from jc_jax.design.rescaling import Rescaling
from jc_jax.design.scaling import Scaling, locate
from jc_jax.errors import DataError
from jc_jax.links import LINKS
from jc_jax.model.association import FORMS, Association
from jc_jax.model.curves import Piecewise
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
    piece: int | None = None
    """Its function of `Association.over_time`, if that is given."""
    whole: str = ""
    """If the association changes with time, its term without the times."""


class HazardDesign:
    """The linear map from the standard coefficients θ to the linear predictor.

    For a subject with columns d, time-varying covariates v, mean coefficients m and random
    effects γ, the predictor in interval k is the sum over coefficients j of θⱼ times

        level[j, k]·d + varying[j]·vₖ + (modifier[j]·d) (mean_loading[j, k]·m + loading[j, k]·γ).

    The coefficients are the associations, then the baselines, the constant covariates and the
    time-varying ones.

    In continuous time k counts the functions of a `TimeBasis`, and the hazard is per unit of the
    whole span of follow-up. On a grid, a hazard `at_midpoints` is proportional and acts at every
    instant. Over one interval it is taken at the midpoint, with the complementary log-log link.

    Attributes
    ----------
    link : Link
        The link to use, which need not be the model's. A continuous hazard, grouped into
        intervals, has the complementary log-log.
    times : array
        When each interval's hazard looks at the paths; in continuous time, many times.
    basis : TimeBasis or None
        None on a grid.
    knots : list of float
        Where a continuous hazard is not smooth.
    constant : array [coefficients]
        The θ for a predictor of one.
    offset : array [coefficients]
        What the user's coefficients have besides `to_user`·θ.
    to_user, to_standard : Rescaling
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
        at_midpoints: bool = False,
        cox: bool = False,
        cause: int = 0,
    ) -> None:
        """That of one `cause`. A `cox` model has pieces for its baseline, whatever it asks for."""
        self.cause, own = list(model.causes.items())[cause]
        model, coding = model.of_cause(self.cause), coding.of_cause(cause)
        self.grid, self._paths, self._coding = np.array(coding.grid), paths, coding
        self.link = LINKS["cloglog" if at_midpoints or model.link is None else model.link]
        self.features = _features(model, coding, own.markers, self.cause)
        intervals = len(self.grid) - 1
        groups = np.array(model.baseline_groups(intervals))
        members = np.arange(groups.max() + 1)[:, None] == groups
        self.basis: TimeBasis | None = None
        if model.grid is None:
            assert not isinstance(model.baseline, tuple)
            self._baseline = Piecewise(coding.deciles) if cox else model.baseline
            names, functions, flat, knots = continuous_baseline(self._baseline, coding)
            self.knots = [*knots, *path_knots(model, coding)]
            self.basis = TimeBasis(self._functions, self.cuts(self.grid[-1]))
            self.times, members = self.basis.times, np.ones((len(names), 1), dtype=bool)
            shapes = self.basis.coordinates(functions(self.times)).T
        else:
            self.times = self.grid[:-1] + at_midpoints * np.diff(self.grid) / 2
            names, shapes = [self.span_of(member) for member in members], members * 1.0
            flat = np.ones(len(names), dtype=bool)
        one, strata = flat @ shapes, _strata(model, coding, scaling)
        constant = locate(coding.covariates, model.covariates)
        changing = locate(coding.time_varying, model.time_varying, first=0)
        self.labels = [feature.label for feature in self.features]
        terms = [("baseline", level + name) for level in strata for name in names]
        terms += [("hazard_covariate", name) for _, name in constant + changing]
        self.labels += [Label(*term, cause=self.cause) for term in terms]
        self.covariate_columns = [column for column, _ in constant]
        size, first = len(self.labels), len(self.features)
        self.associations = slice(0, first)
        self.baselines = slice(first, first + len(strata) * len(names))
        self.baseline = np.zeros((size, intervals), dtype=bool)
        self.baseline[self.baselines] = np.tile(members, (len(strata), 1))
        self.constant = np.zeros(size)
        self.constant[self.baselines] = np.tile(flat, len(strata))
        self.offset = np.zeros(size)
        if model.grid is None:
            # A hazard per span becomes one per unit of time, and Weibull's ρ − 1 its shape ρ.
            self.offset[self.baselines] = np.tile(
                np.where(flat, -np.log(self.span), 1), len(strata)
            )

        user_columns = scaling.user_columns
        used = sorted({0, *(feature.column for feature in self.features)})
        spread = np.linalg.norm(user_columns[used], axis=1)
        self.multipliers = user_columns[used] / spread[:, None]
        self.multiplier = np.zeros(size, dtype=int)
        self.multiplier[:first] = [used.index(feature.column) for feature in self.features]
        self.modifier = self.multipliers[self.multiplier]

        # First the predictor in the user's coefficients, then the change of coefficients.
        level = np.zeros((size, len(one), paths.columns))
        level[self.baselines] = [
            shape[:, None] * own for own in strata.values() for shape in shapes
        ]
        self.varying = np.zeros((size, len(scaling.time_varying)))
        scale = np.ones(size)
        for j, (column, _) in enumerate(constant, self.baselines.stop):
            level[j] = one[:, None] * user_columns[column]
            scale[j] = user_columns[column, column]
        for j, (column, _) in enumerate(changing, size - len(changing)):
            centre, scale[j] = scaling.time_varying[column]
            level[j, :, 0] = centre * one
            self.varying[j, column] = 1.0
        loading, offset = self._user_loading(self.times)
        squares, offset = self._kept(loading).values ** 2, self._stored(offset[..., None])[..., 0]
        self._loading_scale = np.sqrt(loading.gathered(squares.sum(axis=3).mean(axis=1), size))
        self._loading_scale[self._loading_scale == 0] = 1.0
        scale[:first] = self._loading_scale[:first] * spread[self.multiplier[:first]]
        level[:first] = offset[:, :, None] * user_columns[[f.column for f in self.features], None]
        self.to_standard = Rescaling(scale[:first], np.eye(size - first, size, first) * scale)
        self.level = level / scale[:, None, None]
        self._centre(np.flatnonzero(self.constant), np.flatnonzero(self.constant == 0), scale)
        self._centre(np.arange(self.baselines.stop, size - len(changing)), np.arange(first), scale)
        self.to_user = self.to_standard.inverse()
        self.mean_loading, self.loading = map(self._kept, self._standard(loading))

    @property
    def causes(self) -> list["HazardDesign"]:
        """The design of each cause."""
        return [self]

    @property
    def places(self) -> list[np.ndarray]:
        """Where the coefficients of each cause stand among all."""
        return [np.arange(len(self.labels))]

    @property
    def span(self) -> float:
        """The length of the grid, or of follow-up."""
        return float(self.grid[-1] - self.grid[0])

    @property
    def is_singular(self) -> bool:
        """Whether the hazard may be infinite at time zero, as Weibull's is for a shape below 1."""
        return self.basis is not None and any(own._baseline == "weibull" for own in self.causes)

    def cuts(self, end: float) -> np.ndarray:
        """Times from the start to at least `end`, between which a continuous hazard is smooth."""
        within = cuts_between(self.knots, self.grid[0], self.grid[-1], self.span)
        beyond = cuts_between(self.knots, self.grid[-1], max(end, self.grid[-1]), self.span)
        return np.append(within, beyond[1:])

    def _functions(self, time: np.ndarray) -> np.ndarray:
        """Every function of time in a continuous hazard, with a row for each time."""
        paths, found = self._paths, {}
        for feature in self.features:
            for p in feature.markers:
                marker, form = paths.markers[p], feature.association
                if (key := (marker.path, form, feature.piece)) not in found:
                    user = form.loading(marker.path, time, paths.span)
                    found[key] = self.acts(feature, time)[:, None] * user @ paths.rotations[p]
        baseline = continuous_baseline(self._baseline, self._coding)
        return np.hstack([baseline.functions(time), *found.values()])

    def _stored(self, values: np.ndarray) -> np.ndarray:
        """Functions as the design keeps them, from their values at `times`."""
        return values if self.basis is None else self.basis.coordinates(values)

    def _kept(self, loading: Loading) -> Loading:
        """`_stored`, for a loading."""
        slots, times, *terms = loading.values.shape
        values = self._stored(loading.values.reshape(slots, times, -1))
        return loading.with_values(values.reshape(slots, -1, *terms))

    def acts(self, feature: Feature, time: np.ndarray) -> np.ndarray:
        """The weight that a coefficient has at each time."""
        if (curve := feature.association.over_time) is not None:
            return curve.basis(time, ends_of(curve, self._coding))[:, feature.piece]
        if feature.interval is None:
            return np.ones(len(time))
        return self.interval_of(time) == feature.interval

    def loadings_at(self, time: np.ndarray) -> tuple[Loading, Loading]:
        """`mean_loading` and `loading` at any times."""
        return self._standard(self._user_loading(time)[0])

    def _standard(self, loading: Loading) -> tuple[Loading, Loading]:
        loading = loading.scaled(1 / self._loading_scale)
        sees_mean = np.ones(len(self.labels))
        sees_mean[self.associations] = [
            not FORMS[feature.association.form].deviation_only for feature in self.features
        ]
        return loading.scaled(sees_mean), loading.with_values(loading.values * self._paths.random)

    def interval_of(self, time: np.ndarray) -> np.ndarray:
        """The interval that starts at, or last before, each time."""
        return np.clip(np.searchsorted(self.grid, time, "right") - 1, 0, len(self.grid) - 2)

    def span_of(self, members: np.ndarray) -> str:
        """Name a set of intervals, joining neighbours: "(0, 1]"."""
        edges = np.flatnonzero(np.diff(np.r_[0, members.astype(int), 0]))
        ends = self.grid[edges].reshape(-1, 2)
        return " and ".join(f"({start:.8g}, {end:.8g}]" for start, end in ends)

    def _user_loading(self, time: np.ndarray) -> tuple[Loading, np.ndarray]:
        """Each feature in the user's units, as a loading on the standard terms and an offset."""
        paths, readers = self._paths, _readers(self.features, len(self._paths.markers))
        loading = Loading.empty(readers, len(time), paths.width)
        offset = np.zeros((len(self.features), len(time)))
        for j, feature in enumerate(self.features):
            acts = self.acts(feature, time)
            for p in feature.markers:
                user = feature.association.loading(paths.markers[p].path, time, paths.span)
                user = user * acts[:, None] / len(feature.markers)
                slot = readers[p].index(j)
                loading.values[slot, :, p] = paths.marker_scale[p] * user @ paths.rotations[p]
                if not FORMS[feature.association.form].deviation_only:
                    offset[j] += paths.marker_centre[p] * user[:, 0]
        return loading, offset

    def _centre(self, absorbing: np.ndarray, others: np.ndarray, scale: np.ndarray) -> None:
        """Move into the `absorbing` coefficients whatever part of the others' levels they span."""
        flat = self.level.reshape(len(self.level), -1)
        basis = flat[absorbing]
        weights = np.linalg.solve(basis @ basis.T, basis @ flat[others].T)
        weights *= np.abs(weights) > 1e-12 * np.abs(weights).max(axis=0, initial=0)
        left = flat[others] - weights.T @ basis
        flat[others] = np.where(np.abs(left) > 1e-12 * np.abs(flat[others]), left, 0.0)
        rows = absorbing - len(self.features)
        self.to_standard.rest[np.ix_(rows, others)] += weights * scale[others]


def _readers(features: Sequence[Feature], markers: int) -> list[list[int]]:
    """The coefficients that need a slot in each marker.

    `reduce_rank` may mix the markers of a mean whose coefficient changes with time. So those
    markers share all their slots.
    """
    group = np.arange(markers)
    for feature in features:
        if len(feature.markers) > 1 and (feature.interval, feature.piece) != (None, None):
            group[np.isin(group, group[list(feature.markers)])] = group[feature.markers[0]]
    readers: list[list[int]] = [[] for _ in group]
    for j, feature in enumerate(features):
        for own in set(group[list(feature.markers)]):
            readers[own].append(j)
    return [readers[own] for own in group]


def _strata(model: Description, coding: Coding, scaling: Scaling) -> dict[str, np.ndarray]:
    """The prefix of each stratum's baselines, and its indicator in the standard columns."""
    columns = scaling.user_columns
    if model.strata is None:
        return {"": columns[0]}
    levels = coding.covariates[-1].levels or ()
    others = columns[len(columns) - len(levels) + 1 :]
    indicators = zip(levels, [columns[0] - others.sum(axis=0), *others], strict=True)
    return {f"{model.strata}[{level}]: ": own for level, own in indicators}


def _features(
    model: Description, coding: Coding, chosen: Sequence[str] | None, cause: str
) -> list[Feature]:
    """One feature for each association coefficient, in the model's order."""
    groups: dict[tuple[Association, int | None], list[int]] = {}
    for p, marker in enumerate(model.markers):
        for association in marker.associations * (chosen is None or marker.expression in chosen):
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
        spans: list[tuple[int | None, int | None, str]] = [(None, None, "")]
        if association.by_interval:
            grid = enumerate(pairwise(coding.grid))
            spans = [(k, None, f" in ({a:.8g}, {b:.8g}]") for k, (a, b) in grid]
        if curve := association.over_time:
            places = enumerate(curve.names(ends_of(curve, coding)))
            spans = [(None, k, f"{' in' * isinstance(curve, Piecewise)} {at}") for k, at in places]
        for column, times in columns:
            for interval, piece, within in spans:
                label = Label("association", name + times + within, association.label, cause)
                features.append(
                    Feature(
                        label,
                        association,
                        tuple(markers),
                        interval,
                        column,
                        piece,
                        (name + times) * bool(within),
                    )
                )
    return features
