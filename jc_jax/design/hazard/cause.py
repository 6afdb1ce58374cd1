"""The design of one cause's hazard: equations 1 and 10 of Albert and Shih (2010).

`HazardDesign` says what the matrices mean. They are built here in six steps:

1. Choose the functions of time on which they are stored, and lay out each stratum's baseline.
2. List the coefficients: the associations, the baselines, and then the covariates.
3. Find the covariate, if any, by which each association is multiplied.
4. Write down what each of the user's coefficients multiplies, and divide that by its spread.
5. Centre it, so that the baseline is the hazard of an average subject.
6. Undo the mixing by which the functions of a shape, and a product, were kept apart in step 4.

The last three steps change the coefficients linearly, and `to_standard` records that change.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.data.study import Coding
from jc_jax.design.hazard import bases
from jc_jax.design.hazard.covariates import CovariateTerm, covariate_terms
from jc_jax.design.hazard.features import Feature, features_of, readers_of
from jc_jax.design.hazard.loading import Loading
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.hazard.nonlinear import parts_of
from jc_jax.design.hazard.rescaling import Rescaling
from jc_jax.design.hazard.strata import Strata, StratifiedBasis, stratum_baseline, stratum_groups
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.parameters import Label
from jc_jax.design.scaling import Scaling
from jc_jax.links import LINKS
from jc_jax.model.curves import Piecewise
from jc_jax.model.description import Description


class _StratumBaseline(NamedTuple):
    """The baseline coefficients of one stratum."""

    names: list[str]
    shapes: Float[np.ndarray, "names functions"]
    """The function of time that each multiplies, by interval or as coordinates on the basis."""
    intervals: Bool[np.ndarray, "names intervals"]
    """The intervals that each covers. Continuous time counts as one interval."""
    constant: Bool[np.ndarray, " names"]
    """The coefficients whose shapes add up to one. That is all of them but Weibull's shape."""


class CauseDesign(HazardDesign):
    """The hazard of one cause, which is the whole hazard unless causes compete.

    Parameters
    ----------
    cause : int
        The position of the cause among the model's.
    at_midpoints : bool
        Whether a grid stands for a proportional hazard that acts at every instant. Each interval
        then reads the paths at its midpoint, and has the complementary log-log link.
    cox : bool
        Whether the baseline is cut into the pieces of a Cox model, whatever the model asks for.

    Attributes
    ----------
    cause : str
        The name of the cause, which is empty if the model's event has none.
    baseline_names : list of lists of str
        For each stratum, the times at which each of its baseline coefficients applies.
    covariates : list of CovariateTerm
        What each coefficient of a covariate multiplies. They are the last coefficients.
    parts : list of PartDesign
        The associations that are not linear in the random effects.
    changing : list of CovariateTerm
        The coefficients of time-varying covariates whose effect changes with time. Each has a
        further column of `Cohort.varying`.
    """

    def __init__(
        self,
        model: Description,
        coding: Coding,
        scaling: Scaling,
        paths: PathDesign,
        cause: int,
        at_midpoints: bool,
        cox: bool,
    ) -> None:
        self.cause, options = list(model.causes.items())[cause]
        model, coding = model.of_cause(self.cause), coding.of_cause(cause)
        self.grid, self._paths, self._coding = np.array(coding.grid), paths, coding
        self._is_continuous = model.is_continuous
        self.link = LINKS["cloglog" if at_midpoints or model.link is None else model.link]
        self.features = features_of(model, coding, options.markers, self.cause, paths.are_modelled)
        self.covariates = covariate_terms(model, coding, self.cause)
        self.strata = Strata.of(model, coding, scaling)
        self.has_stratum_knots = coding.has_stratum_knots(cox)
        if model.is_continuous:
            self._lay_out_continuous_time(model, cox)
        else:
            self._lay_out_grid(model, at_midpoints)
        self._list_coefficients(model)
        self._find_multipliers(scaling)
        is_mixed = bool(coding.curves)
        mixing = np.eye(len(self.labels) * is_mixed)
        self.parts = parts_of(self.features, self.covariates, paths, scaling, mixing)
        self._centre(self._scale(scaling))
        self.to_user = self.to_standard.inverse()
        if is_mixed:
            self._unmix(mixing)

    def _lay_out_grid(self, model: Description, at_midpoints: bool) -> None:
        """Give each stratum a coefficient for each group of intervals that it reaches."""
        self.times = self.grid[:-1] + at_midpoints * np.diff(self.grid) / 2
        self.knots, self.stratum_knots, self._baselines = [], [], []
        groups = np.array(model.baseline_groups(len(self.times)))
        for s in range(len(self.strata.prefixes)):
            used, named = groups, np.ones(len(groups), dtype=bool)
            if self._coding.strata:
                stratum = self._coding.strata[0][s]
                used = stratum_groups(groups, self.grid, stratum)
                # An interval that only borrows a baseline is not named, unless someone is in it.
                named = (used == groups) | (np.diff(self.grid.clip(*stratum.follow_up)) > 0)
            members = np.unique(used)[:, None] == used
            names = [self._name_intervals(member & named) for member in members]
            self._baselines += [_StratumBaseline(names, members * 1.0, members, members.any(1))]

    def _lay_out_continuous_time(self, model: Description, cox: bool) -> None:
        """Find one basis for all the hazard's functions of time, and put each baseline on it."""
        coding, strata = self._coding, len(self.strata.prefixes)
        kind = Piecewise(coding.deciles) if cox else model.baseline
        self.is_singular = kind == "weibull"
        self.knots = bases.path_knots(model, coding)
        self.stratum_knots = [[] for _ in range(strata)]
        # If the strata have different knots, the constant is all that their baselines share.
        common = bases.continuous_baseline("constant" if self.has_stratum_knots else kind, coding)
        functions = partial(self._functions_of_time, common.functions)
        if self.has_stratum_knots:
            baselines = [stratum_baseline(kind, coding, s, cox) for s in coding.strata[0]]
            self.basis = basis = StratifiedBasis(functions, self.cuts(self.grid[-1]), baselines)
            self.stratum_knots = [list(baseline.knots) for baseline in baselines]
            shapes = [basis.baseline_coordinates(s) for s in range(strata)]
        else:
            baselines, self.knots = [common] * strata, [*common.knots, *self.knots]
            self.basis = bases.TimeBasis(functions, self.cuts(self.grid[-1]))
            shapes = [self.basis.coordinates(common.functions(self.basis.times)).T] * strata
        self.times = self.basis.times
        self._baselines = [
            _StratumBaseline(given.names, shape, np.ones((len(shape), 1), bool), given.constant)
            for given, shape in zip(baselines, shapes, strict=True)
        ]

    def _list_coefficients(self, model: Description) -> None:
        """Label the coefficients, and mark those of the baselines."""
        self.baseline_names = [baseline.names for baseline in self._baselines]
        self.labels = [feature.label for feature in self.features]
        for prefix, names in zip(self.strata.prefixes, self.baseline_names, strict=True):
            self.labels += [Label("baseline", prefix + name, cause=self.cause) for name in names]
        self.associations = slice(0, len(self.features))
        self.baselines = slice(len(self.features), len(self.labels))
        self.labels += [term.label for term in self.covariates]
        size = len(self.labels)
        self.places = [np.arange(size)]

        self.baseline = np.zeros((size, len(self.grid) - 1), dtype=bool)
        self.baseline[self.baselines] = np.concatenate([b.intervals for b in self._baselines])
        self.constant, self.offset = np.zeros(size), np.zeros(size)
        self.constant[self.baselines] = np.concatenate([b.constant for b in self._baselines])
        if model.is_continuous:
            # A hazard per span becomes one per unit of time, and Weibull's ρ − 1 its shape ρ.
            is_level = self.constant[self.baselines] == 1
            self.offset[self.baselines] = np.where(is_level, -np.log(self.span), 1)

    def _find_multipliers(self, scaling: Scaling) -> None:
        """List the covariates that multiply associations, each over its root mean square."""
        used = sorted({0, *(feature.column for feature in self.features)})
        columns = scaling.user_columns[used]
        self.multipliers = columns / np.linalg.norm(columns, axis=1, keepdims=True)
        self.multiplier = np.zeros(len(self.labels), dtype=int)
        self.multiplier[self.associations] = [used.index(f.column) for f in self.features]
        self.modifier = self.multipliers[self.multiplier]

    def _scale(self, scaling: Scaling) -> np.ndarray:
        """Build what each coefficient multiplies, over its spread, and return those spreads.

        A covariate's spread is its SD. An association's is the root mean square over time of the
        length of its loading, times the root mean square of any covariate that multiplies it.
        """
        size, count, user_columns = len(self.labels), len(self.features), scaling.user_columns
        always_one = self._baselines[0].constant @ self._baselines[0].shapes
        level, scale = np.zeros((size, len(always_one), self._paths.columns)), np.ones(size)
        level[self.baselines] = [
            shape[:, None] * indicator
            for indicator, baseline in zip(self.strata.indicators, self._baselines, strict=True)
            for shape in baseline.shapes
        ]
        self._lay_out_covariates(scaling, always_one, level, scale)

        loading, centres = self._user_loading(self.times)
        mean_squares = (self._stored_loading(loading).values ** 2).sum(axis=3).mean(axis=1)
        self._loading_scale = np.sqrt(loading.gathered(mean_squares, size))
        self._loading_scale[self._loading_scale == 0] = 1.0
        self.mean_loading, self.loading = map(self._stored_loading, self._standardised(loading))
        multipliers = user_columns[[feature.column for feature in self.features]]
        scale[:count] = self._loading_scale[:count]
        for part in self.parts:
            centres[part.places] = np.outer(part.centres, self.acts(part.feature, self.times))
            scale[part.places] = part.scales
        level[:count] = self._stored(centres[..., None]) * multipliers[:, None]
        scale[:count] *= np.linalg.norm(multipliers, axis=1)
        self.level = level / scale[:, None, None]
        return scale

    def _lay_out_covariates(
        self, scaling: Scaling, always_one: np.ndarray, level: np.ndarray, scale: np.ndarray
    ) -> None:
        """Fill in the covariates' `level` and `scale`, and say which columns vary with time."""
        unchanging, varying = ((0.0, 1.0), *scaling.moments(False)), scaling.moments(True)
        self.changing = [t for t in self.covariates if t.is_varying and t.changes_with_time]
        self.varying = np.zeros((len(level), len(varying) + len(self.changing)))
        further = iter(range(len(varying), self.varying.shape[1]))
        for j, term in enumerate(self.covariates, self.baselines.stop):
            acts = always_one
            if term.changes_with_time:
                acts = self._stored(self.acts(term, self.times)[:, None])[:, 0]
            centre, scale[j] = (varying if term.is_varying else unchanging)[term.column]
            level[j, :, 0] = centre * acts
            if term.is_varying:
                self.varying[j, next(further) if term.changes_with_time else term.column] = 1.0
            else:
                level[j, :, term.column] = scale[j] * acts

    def _centre(self, scale: Float[np.ndarray, " coefficients"]) -> None:
        """Take from each coefficient's `level` the part that other coefficients can absorb.

        The baseline absorbs the means of the covariates and of the markers. Then the covariates
        that do not change absorb what an interaction with a marker's mean adds to them. Each is a
        least-squares projection, whose weights go into `to_standard`.
        """
        size, count = len(self.labels), len(self.features)
        self.to_standard = Rescaling(scale[:count], np.eye(size - count, size, count) * scale)
        levels = self.level.reshape(size, -1)  # a view, so `level` changes with it
        covariates = self.baselines.stop + np.flatnonzero(
            [not t.is_varying for t in self.covariates]
        )
        by_baseline = np.flatnonzero(self.constant), np.flatnonzero(self.constant == 0)
        for absorbing, others in (by_baseline, (covariates, np.arange(count))):
            basis = levels[absorbing]
            weights = np.linalg.solve(basis @ basis.T, basis @ levels[others].T)
            # What is only rounding becomes an exact zero, here and in the residual.
            weights *= np.abs(weights) > 1e-12 * np.abs(weights).max(axis=0, initial=0)
            residual = levels[others] - weights.T @ basis
            is_real = np.abs(residual) > 1e-12 * np.abs(levels[others])
            levels[others] = np.where(is_real, residual, 0.0)
            self.to_standard.rest[np.ix_(absorbing - count, others)] += weights * scale[others]

    def _unmix(self, mixing: Float[np.ndarray, "coefficients coefficients"]) -> None:
        """Carry the maps on to the user's own regressors r, from the mixed ones g = `mixing`·r.

        Coefficients γ of the g are the coefficients β = mixing'·γ of the r. The rows of the
        covariates' shapes are filled in here.
        """
        families: dict[tuple, list[int]] = {}
        for j, term in enumerate(self.covariates, self.baselines.stop):
            if term.shape is not None:
                families.setdefault((term.shape, term.piece), []).append(j)
        for (shape, _), places in families.items():
            mixing[np.ix_(places, places)] = shape.mixing
        count = len(self.features)
        self.to_user = Rescaling.of(mixing.T @ self.to_user.matrix, count)
        self.to_standard = Rescaling.of(self.to_standard.matrix @ _inverse(mixing).T, count)

    @property
    def causes(self) -> list["CauseDesign"]:
        return [self]

    @property
    def terms(self) -> list[Feature | CovariateTerm]:
        """What each coefficient multiplies, but for the baselines."""
        return [*self.features, *self.covariates]

    def baselines_at(self, time: np.ndarray) -> list[Float[np.ndarray, "times functions"]]:
        """Evaluate the functions of each stratum's baseline. A grid gives them by interval."""
        shapes = [baseline.shapes.T for baseline in self._baselines]
        if self.basis is None:
            return shapes
        at_times = (self.basis.at(time[:, None], np.array([s]))[..., 0] for s in range(len(shapes)))
        return [basis @ shape for basis, shape in zip(at_times, shapes, strict=True)]

    def share_unfollowed(
        self, functions: Float[np.ndarray, "times functions"], time: np.ndarray
    ) -> float:
        """The largest share of any of some functions of time that the baseline misses, by SDs."""
        baseline, *_ = self.baselines_at(time)
        missed = functions - baseline @ np.linalg.lstsq(baseline, functions)[0]
        return float((missed.std(axis=0) / functions.std(axis=0).clip(1e-12)).max())

    def acts(self, term: Feature | CovariateTerm, time: np.ndarray) -> np.ndarray:
        """Return the weight of a coefficient at each time: 1, unless its effect changes.

        On a grid, a curve is read at the middle of the interval that starts at or before the time.
        """
        if (curve := term.over_time) is not None:
            if not self._is_continuous:
                time = (self.grid[:-1] + np.diff(self.grid) / 2)[self.interval_of(time)]
            return curve.basis(time, bases.ends_of(curve, self._coding))[..., term.piece]
        if term.interval is None:
            return np.ones(time.shape)
        return self.interval_of(time) == term.interval

    def loadings_at(self, time: np.ndarray) -> tuple[Loading, Loading]:
        """Return `mean_loading` and `loading` with a row for each of some times."""
        loading, _ = self._user_loading(time)
        return self._standardised(loading)

    def _user_loading(self, time: np.ndarray) -> tuple[Loading, np.ndarray]:
        """Write each feature, in the user's units, in terms of the paths' standard coefficients.

        The first result is its loading on those coefficients. The second is its value when they are
        all zero, which comes from the markers' centres.
        """
        paths, readers = self._paths, readers_of(self.features, len(self._paths.markers))
        loading = Loading.empty(readers, len(time), paths.width)
        centres = np.zeros((len(self.features), len(time)))
        for j, feature in enumerate(self.features):
            acts = self.acts(feature, time)
            for p in feature.markers if feature.is_line else ():
                weights = feature.association.loading(paths.markers[p].path, time, paths.span)
                weights = weights * acts[:, None] / len(feature.markers)
                slot = readers[p].index(j)
                loading.values[slot, :, p] = paths.marker_scale[p] * weights @ paths.rotations[p]
                if not feature.association.deviation_only:
                    centres[j] += paths.marker_centre[p] * weights[:, 0]
        return loading, centres

    def _standardised(self, loading: Loading) -> tuple[Loading, Loading]:
        """Scale a user's loading, and return its parts on the mean paths and the random effects.

        An association with a subject's deviation alone does not see the mean path.
        """
        loading, sees_mean = loading.scaled(1 / self._loading_scale), np.ones(len(self.labels))
        sees_mean[self.associations] = [
            not feature.association.deviation_only for feature in self.features
        ]
        return loading.scaled(sees_mean), loading.with_values(loading.values * self._paths.random)

    def _functions_of_time(self, baseline: bases.Functions, time: np.ndarray) -> np.ndarray:
        """Evaluate the baseline's functions and those of each distinct loading, a row a time."""
        paths = self._paths
        distinct: dict[tuple, np.ndarray] = {}
        for term in self.terms:
            if term.changes_with_time and not (isinstance(term, Feature) and term.is_line):
                distinct[term.over_time, term.piece] = self.acts(term, time)[:, None]
        for feature in (feature for feature in self.features if feature.is_line):
            for p in feature.markers:
                path, association = paths.markers[p].path, feature.association
                if (key := (path, association, feature.piece)) not in distinct:
                    weights = association.loading(path, time, paths.span)
                    distinct[key] = self.acts(feature, time)[:, None] * weights @ paths.rotations[p]
        return np.vstack([values.T for values in (baseline(time), *distinct.values())]).T

    def _stored(self, values: Float[np.ndarray, "... times any"]) -> np.ndarray:
        """Turn values at `times` into coordinates on the basis. A grid stores the values."""
        return values if self.basis is None else self.basis.coordinates(values)

    def _stored_loading(self, loading: Loading) -> Loading:
        """Turn a loading at `times` into the form in which the design stores it."""
        slots, times, markers, width = loading.values.shape
        values = self._stored(loading.values.reshape(slots, times, -1))
        return loading.with_values(values.reshape(slots, -1, markers, width))

    def _name_intervals(self, members: Bool[np.ndarray, " intervals"]) -> str:
        """Name a set of intervals, with neighbours joined, as in "(0, 2] and (4, 5]"."""
        edges = np.flatnonzero(np.diff(np.r_[0, members.astype(int), 0]))
        ends = self.grid[edges].reshape(-1, 2)
        return " and ".join(f"({start:.8g}, {end:.8g}]" for start, end in ends)


def _inverse(mixing: np.ndarray) -> np.ndarray:
    """Invert I + N for a nilpotent N, by the series I − N + N² − …, which keeps zeros exact."""
    power = inverse = identity = np.eye(len(mixing))
    step = (identity - mixing) * (1 - identity)
    while (power := power @ step).any():
        inverse = inverse + power
    return inverse
