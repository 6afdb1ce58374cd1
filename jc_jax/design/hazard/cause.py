"""The design of one cause's hazard: equations 1 and 10 of Albert and Shih."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.data.study import Coding
from jc_jax.design.hazard.bases import (
    Functions,
    TimeBasis,
    continuous_baseline,
    ends_of,
    path_knots,
)
from jc_jax.design.hazard.features import Feature, features_of, readers_of
from jc_jax.design.hazard.loading import Loading
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.rescaling import Rescaling
from jc_jax.design.hazard.strata import Strata, StratifiedBasis, stratum_baseline, stratum_groups
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.parameters import Label
from jc_jax.design.scaling import Scaling, locate
from jc_jax.links import LINKS
from jc_jax.model.association import FORMS
from jc_jax.model.curves import Piecewise
from jc_jax.model.description import Description


class _Layout(NamedTuple):
    """The baseline coefficients of one stratum."""

    names: list[str]
    shapes: Float[np.ndarray, "names functions"]
    """What each multiplies, in each interval or on the `TimeBasis`."""
    members: Bool[np.ndarray, "names intervals"]
    flat: Bool[np.ndarray, " names"]
    """Whether each is among those whose shapes add up to one."""


class CauseDesign(HazardDesign):
    """The hazard of one cause, which is the whole of it unless causes compete.

    On a grid, a hazard `at_midpoints` is proportional and acts at every instant. Over one interval
    it is taken at the midpoint, with the complementary log-log link.

    Attributes
    ----------
    cause : str
        Its name, which is empty if the model's event has none.
    baseline_names : list of lists of str
        For each stratum, where each of its baseline coefficients applies.
    covariate_columns : list of int
        The user's column of each covariate that does not change.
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
        self.features = features_of(model, coding, own.markers, self.cause)
        self._cox = cox
        self.strata = strata = Strata.of(model, coding, scaling)
        self.basis, self.knots, self.stratum_knots = None, [], []
        if model.is_continuous:
            layouts = self._in_continuous_time(model)
        else:
            self.times = self.grid[:-1] + at_midpoints * np.diff(self.grid) / 2
            layouts = self._on_grid(model)
        self._layouts, self.baseline_names = layouts, [layout.names for layout in layouts]
        one = layouts[0].flat @ layouts[0].shapes
        flat = np.concatenate([layout.flat for layout in layouts])
        constant = locate(coding.covariates, model.covariates)
        changing = locate(coding.time_varying, model.time_varying, first=0)
        self.labels = [feature.label for feature in self.features]
        terms = [
            ("baseline", prefix + name)
            for prefix, names in zip(strata.prefixes, self.baseline_names, strict=True)
            for name in names
        ]
        terms += [("hazard_covariate", name) for _, name in constant + changing]
        self.labels += [Label(*term, cause=self.cause) for term in terms]
        self.covariate_columns = [column for column, _ in constant]
        size, first = len(self.labels), len(self.features)
        self.associations = slice(0, first)
        self.baselines = slice(first, first + len(flat))
        self.baseline = np.zeros((size, len(self.grid) - 1), dtype=bool)
        self.baseline[self.baselines] = np.concatenate([layout.members for layout in layouts])
        self.constant = np.zeros(size)
        self.constant[self.baselines] = flat
        self.offset = np.zeros(size)
        if model.is_continuous:
            # A hazard per span becomes one per unit of time, and Weibull's ρ − 1 its shape ρ.
            self.offset[self.baselines] = np.where(flat, -np.log(self.span), 1)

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
            shape[:, None] * indicator
            for indicator, layout in zip(strata.indicators, layouts, strict=True)
            for shape in layout.shapes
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

    def _in_continuous_time(self, model: Description) -> list[_Layout]:
        """Choose the basis for all functions of time, and lay out each stratum's baseline on it."""
        assert not isinstance(model.baseline, tuple)
        coding, cox, count = self._coding, self._cox, len(self.strata.prefixes)
        self._baseline = Piecewise(coding.deciles) if cox else model.baseline
        self.knots = path_knots(model, coding)
        self.stratum_knots = [[] for _ in range(count)]
        if coding.has_stratum_knots(cox):
            baselines = [stratum_baseline(self._baseline, coding, s, cox) for s in coding.strata[0]]
            constant = continuous_baseline("constant", coding).functions
            self.basis = basis = StratifiedBasis(
                partial(self._functions, constant), self.cuts(self.grid[-1]), baselines
            )
            self.stratum_knots = [list(baseline.knots) for baseline in baselines]
            shapes = [basis.baseline_coordinates(s) for s in range(count)]
        else:
            baselines = [common := continuous_baseline(self._baseline, coding)] * count
            self.knots = [*common.knots, *self.knots]
            self.basis = TimeBasis(
                partial(self._functions, common.functions), self.cuts(self.grid[-1])
            )
            shapes = [self.basis.coordinates(common.functions(self.basis.times)).T] * count
        self.times = self.basis.times
        return [
            _Layout(baseline.names, shape, np.ones((len(shape), 1), dtype=bool), baseline.constant)
            for baseline, shape in zip(baselines, shapes, strict=True)
        ]

    def _on_grid(self, model: Description) -> list[_Layout]:
        """Each stratum has a coefficient for each group of intervals that it reaches."""
        groups, layouts = np.array(model.baseline_groups(len(self.grid) - 1)), []
        for s in range(len(self.strata.prefixes)):
            used, named = groups, np.ones(len(groups), dtype=bool)
            if self._coding.strata:
                stratum = self._coding.strata[0][s]
                used = stratum_groups(groups, self.grid, stratum)
                named = (used == groups) | (np.diff(self.grid.clip(*stratum.follow_up)) > 0)
            members = np.unique(used)[:, None] == used
            names = [self.span_of(member & named) for member in members]
            layouts.append(_Layout(names, members * 1.0, members, np.ones(len(names), dtype=bool)))
        return layouts

    @property
    def causes(self) -> list["CauseDesign"]:
        return [self]

    @property
    def places(self) -> list[np.ndarray]:
        return [np.arange(len(self.labels))]

    @property
    def is_singular(self) -> bool:
        return self.basis is not None and self._baseline == "weibull"

    @property
    def has_stratum_knots(self) -> bool:
        return self._coding.has_stratum_knots(self._cox)

    def baselines_at(self, time: np.ndarray) -> list[Float[np.ndarray, "times functions"]]:
        """The functions of each stratum's baseline, for one cause. A grid gives its intervals."""
        shapes = [layout.shapes.T for layout in self._layouts]
        if self.basis is None:
            return shapes
        return [
            self.basis.at(time[:, None], np.array([s]))[..., 0] @ shape
            for s, shape in enumerate(shapes)
        ]

    def _functions(self, baseline: Functions, time: np.ndarray) -> np.ndarray:
        """The `baseline` and every other function of time in the hazard, with a row a time."""
        paths, found = self._paths, {}
        for feature in self.features:
            for p in feature.markers:
                marker, form = paths.markers[p], feature.association
                if (key := (marker.path, form, feature.piece)) not in found:
                    user = form.loading(marker.path, time, paths.span)
                    found[key] = self.acts(feature, time)[:, None] * user @ paths.rotations[p]
        return np.hstack([baseline(time), *found.values()])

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

    def span_of(self, members: np.ndarray) -> str:
        """Name a set of intervals, joining neighbours: "(0, 1]"."""
        edges = np.flatnonzero(np.diff(np.r_[0, members.astype(int), 0]))
        ends = self.grid[edges].reshape(-1, 2)
        return " and ".join(f"({start:.8g}, {end:.8g}]" for start, end in ends)

    def _user_loading(self, time: np.ndarray) -> tuple[Loading, np.ndarray]:
        """Each feature in the user's units, as a loading on the standard terms and an offset."""
        paths, readers = self._paths, readers_of(self.features, len(self._paths.markers))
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
