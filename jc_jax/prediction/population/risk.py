"""The mean cumulative incidence of a population, with a covariate set to each of its levels.

Let F(a, b) be the mean risk with the covariate at a in the hazard and at b in the markers' mean
paths. Against the reference level r,

    total = F(a, a) − F(r, r),    direct = F(a, r) − F(r, r),    indirect = F(a, a) − F(a, r).

The mean is over the subjects and over the prior of the random effects, by quasi-Monte Carlo.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

from jc_jax.data.intervals import elapsed, tolerance
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.predictor import SharedPredictor
from jc_jax.design.hazard.rows import part_bases
from jc_jax.design.hazard.time_scale import ContinuousTime, rows_between
from jc_jax.design.markers.covariance import Factored, between, root_of
from jc_jax.errors import ConvergenceWarning, DataError, DataWarning
from jc_jax.guards.text import counted
from jc_jax.likelihood.divergence import FAR
from jc_jax.numerics.uncertainty import percentile_spread
from jc_jax.prediction.dynamic import time_rule
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.landmark import time_list
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.prediction.population.routes import ASSUMED, Routes
from jc_jax.prediction.population.scenarios import Scenarios
from jc_jax.prediction.times import default_times
from jc_jax.runtime.arrays import Array, Float, map_arrays, namespace
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.settings import jax_settings
from jc_jax.runtime.threads import in_threads
from jc_jax.terms.continuous import ROWS_AHEAD
from jc_jax.terms.event import EventTerm
from jc_jax.terms.nonlinear import PathBasis

_POINTS = 2**16
"""The pairs of a subject and random effects behind an estimate. Its error is about 0.0002."""
_BLOCK = 2**9
"""The pairs in one call, which are all that a draw gets. Only a draw's distance from the estimate
at the same pairs is used, so most of their error cancels."""
_FEWEST_POINTS = 16
"""If each subject cannot have this many points, subjects are sampled by their weights."""


class _Draw(NamedTuple):
    """One set of parameters, evaluated at the rows of the hazard."""

    shared: SharedPredictor
    """Its level multiplies the columns that the hazard sees, then those that the paths see."""
    offset: Float[Array, " rows"]
    """The log of each row's weight in continuous time. On a grid it sets any pinned interval."""
    root: Float[Array, "terms terms"]
    """A square root of the covariance of the random effects."""
    event_parameters: Float[Array, " parameters"]
    path_means: Float[Array, "read columns"]
    """Times the columns that the paths see, the mean coefficients of those that a part reads."""
    path_root: Float[Array, "read terms"]
    """Times z, the random effects of the same paths."""


class _Points(NamedTuple):
    """The points over which the mean is taken. Each is a subject with standard normal effects."""

    columns: Float[Array, "2*columns points"]
    z: Float[Array, "terms points"]
    weight: Float[Array, " points"]
    path_bases: tuple[PathBasis, ...] = ()


def population_table(
    forecaster: Forecaster, scenarios: Scenarios, given: Any, intervals: bool
) -> pd.DataFrame:
    """Return the table of `Fit.population_risk`: a row for each cause, time, quantity and level.

    The times are those `given`, or else the default ones. The limits are percentiles over the fit's
    draws.
    """
    design = forecaster.design
    times = default_times(design) if given is None else np.unique(time_list(given, "times"))
    forecaster.check_times(times)
    forecaster.check_strata(scenarios.strata, forecaster.grid[0], times[-1])
    if times[0] <= forecaster.grid[0] + tolerance(forecaster.grid):
        raise DataError(f"times must come after {forecaster.grid[0]:g}, when follow-up starts.")
    if forecaster.point.undetermined.any():
        raise DataError(
            "The fit has a coefficient about which its data say nothing. Fit again without it, or "
            "end any grid while subjects are still at risk."
        )
    labels, contrasts, pairs = _quantities(scenarios.levels)
    parts = _parts_needed(forecaster, scenarios, times, pairs)

    def quantities(draws: Draws, points: int) -> Float[np.ndarray, "draws causes times rows"]:
        means = _MeanRisk(draws, scenarios, times, points, parts)
        return np.stack(in_threads(means, pairs, Resources.of().workers), axis=-1) @ contrasts.T

    estimate = quantities(forecaster.point, _POINTS)[0]
    cause, time, row = np.indices(estimate.shape).reshape(3, -1)
    table = pd.DataFrame(labels, columns=["quantity", "level"]).iloc[row].reset_index(drop=True)
    table.insert(0, "time", times[time])
    table.insert(0, "cause", np.array([name or "event" for name in design.model.causes])[cause])
    routes = Routes(design, scenarios)
    notes = np.array([routes.note(*label) for label in labels])[row]
    table["estimate"] = np.where(notes == ASSUMED, 0.0, estimate.ravel())
    if intervals:
        sample = np.empty((0, estimate.size))
        if (draws := forecaster.draws()) is not None:
            sample = quantities(draws, _BLOCK) - quantities(forecaster.point, _BLOCK) + estimate
            sample = sample.reshape(draws.count, -1)[~draws.undetermined.any(axis=1)]
            if lacking := draws.count - len(sample):
                forecaster.caveats[
                    f"The limits leave out {counted(lacking, 'draws')} of {draws.count:,}, whose "
                    "resamples say nothing about a coefficient."
                ] = ConvergenceWarning
        _, *limits = percentile_spread(sample, forecaster.record.level)
        clipped = np.clip(limits, np.where(table["quantity"] == "risk", 0, -1), 1)
        table["conf_low"], table["conf_high"] = np.where(notes == ASSUMED, np.nan, clipped)
    if warning := routes.warning():
        forecaster.caveats[warning] = DataWarning
        table["note"] = notes
    return table


def _quantities(levels: list[Any]) -> tuple[list[tuple], np.ndarray, list[tuple[int, int]]]:
    """Define the table's quantities as sums and differences of some F(a, b).

    Return each row's quantity and level, a matrix with each row's weights on the F(a, b), and the
    pairs (a, b) as positions of levels.
    """
    count = len(levels)
    pairs = [(a, a) for a in range(count)] + [(a, 0) for a in range(1, count)]
    mean = dict(zip(pairs, np.eye(len(pairs)), strict=True))
    rows = [("risk", level, mean[a, a]) for a, level in enumerate(levels)]
    for a, level in enumerate(levels[1:], 1):
        rows.append(("total", level, mean[a, a] - mean[0, 0]))
        rows.append(("direct", level, mean[a, 0] - mean[0, 0]))
        rows.append(("indirect", level, mean[a, a] - mean[a, 0]))
    names, of_levels, weights = zip(*rows, strict=True)
    return list(zip(names, of_levels, strict=True)), np.array(weights), pairs


def _parts_needed(
    forecaster: Forecaster, scenarios: Scenarios, times: np.ndarray, pairs: list[tuple[int, int]]
) -> int:
    """Say into how many parts each stretch of continuous time must be cut. See `time_rule`."""
    if not forecaster.design.model.is_continuous:
        return 1

    def risks(parts: int) -> Float[np.ndarray, "causes times pairs"]:
        means = _MeanRisk(forecaster.point, scenarios, times, _BLOCK, parts)
        return np.stack([means.in_numpy(pair) for pair in pairs], axis=-1)

    for parts in time_rule.PARTS:
        error = time_rule.relative_error(risks(parts), risks(2 * parts)).max()
        if not error > time_rule.TOLERANCE:
            break
    if error > time_rule.UNSETTLED:
        forecaster.caveats[time_rule.warning("the population", error)] = ConvergenceWarning
    return parts


def _on_rows(
    draws: Draws, times: np.ndarray, parts: int
) -> tuple[_Draw, Float[np.ndarray, " edges"], Float[np.ndarray, "rows 1"]]:
    """Evaluate the predictor at rows that all share. Return its steps' edges and its rows' times.

    The predictor's level is split in two. One part is what the covariates add to the hazard
    directly, and the other is what they add through the markers' mean paths.
    """
    assert draws.markers is not None
    hazard, covariance = draws.design.hazard, draws.markers.covariance
    level, varying, slopes, combinations, _ = draws.shared
    direct = draws.design.predictor.at(draws.theta, None).level
    if not isinstance(scale := draws.design.time_scale, ContinuousTime):
        edges, offset, is_free = hazard.grid, FAR * draws.pinned, draws.pinned == 0
        level, time = np.concatenate([direct, level - direct], axis=-1), hazard.times[:, None]
        level, slopes = (part * is_free[:, None, :, None] for part in (level, slopes))
    else:
        edges = np.unique([*hazard.cuts(times[-1]).clip(max=times[-1]), *times])
        edges = time_rule.divided(hazard, edges[:, None], parts)[:, 0]
        time, weight = rows_between(hazard, edges[:, None], ROWS_AHEAD)
        # The strata differ in their baselines alone, so the first one's basis serves the paths.
        basis = scale.basis.at(time, np.zeros(1, int))[..., 0]
        level = np.concatenate([hazard.level_at(time[:, 0], direct), basis @ (level - direct)], -1)
        slopes = basis @ slopes
        offset = np.tile(np.log(weight.T.clip(1e-300)), (draws.count, len(hazard.causes)))
    paths, read = draws.design.paths, [part for p in draws.design.term.parts for part in p.reads]
    terms = [path.marker * paths.width + k for path in read for k in range(path.size)]
    of_paths = (np.array(terms, int)[:, None] == np.arange(paths.terms)) * 1.0
    path_means = of_paths @ draws.markers.fixed_effects
    if isinstance(covariance, Factored):
        # The effects are very many, so only the combinations that the hazard sees are drawn.
        count, multipliers, rank, _ = combinations.shape
        seen = combinations.reshape(count, -1, paths.terms), np.tile(of_paths, (count, 1, 1))
        covariance = between(covariance, np.concatenate(seen, axis=1))
        of_hazard, of_paths = np.split(np.eye(covariance.shape[-1]), [multipliers * rank])
        combinations = np.tile(of_hazard.reshape(multipliers, rank, -1), (count, 1, 1, 1))
    shared, root = SharedPredictor(level, varying, slopes, combinations), root_of(covariance)
    draw = _Draw(shared, offset, root, draws.event_parameters(1).T, path_means, of_paths @ root)
    return draw, edges, np.tile(time, (len(hazard.causes), 1))


class _MeanRisk:
    """The mean risk F(a, b) under each set of parameters.

    Every pair of levels gets the same points, so most of the integral's error cancels from their
    differences.
    """

    def __init__(
        self, draws: Draws, scenarios: Scenarios, times: np.ndarray, points: int, parts: int
    ) -> None:
        draws.design.require_linear_hazard("A population's risk", "Use predict_risk.")
        self._design, (self._draws, edges, self._time) = draws.design, _on_rows(draws, times, parts)
        self._passed, self._term = elapsed(edges, times), draws.design.term
        multipliers, weight = draws.design.hazard.multipliers, scenarios.weight
        self._multipliers = np.hstack([multipliers, 0 * multipliers])
        if (run := points // len(weight)) >= _FEWEST_POINTS:
            who = np.arange(len(weight)).repeat(run)
            share = weight[who]
        else:
            evenly = (np.arange(points) + 0.5) / points * weight.sum()
            who, share = np.searchsorted(weight.cumsum(), evenly), np.ones(points)
        self._columns = scenarios.columns[:, :, np.resize(who, points)]
        self._weight = np.pad(share / share.sum(), (0, points - len(who)))
        normal = qmc.MultivariateNormalQMC(np.zeros(self._draws.root.shape[-1]), rng=0)
        self._z = normal.random(points).T

    def __call__(self, pair: tuple[int, int]) -> Float[np.ndarray, "draws causes times"]:
        """Return F(a, b), for the positions a and b of two levels."""
        whole = np.concatenate(self._columns[list(pair)]), self._z, self._weight
        blocks = map(
            self._points, *(np.split(a, len(self._weight) // _BLOCK, axis=-1) for a in whole)
        )
        shared = ((block, self._multipliers) for block in blocks)
        steps = (_mean_steps(self._draws, Resources(), data, term=self._term) for data in shared)
        return sum(steps) @ self._passed

    def _points(self, columns: np.ndarray, z: np.ndarray, weight: np.ndarray) -> _Points:
        """Add the bases of any nonlinear parts, whose multipliers are columns of the hazard."""
        unvarying = np.zeros((0, *self._time.shape))
        bases = part_bases(self._design, self._time, np.split(columns, 2)[0], unvarying)
        return _Points(columns, z, weight, tuple(bases))

    def in_numpy(self, pair: tuple[int, int]) -> Float[np.ndarray, "causes times"]:
        """Return F(a, b) under the first set of parameters, without compiling."""
        points = self._points(np.concatenate(self._columns[list(pair)]), self._z, self._weight)
        first = map_arrays(lambda array: array[0], self._draws)
        with jax_settings():
            return np.asarray(_steps(first, points, self._multipliers, self._term)) @ self._passed


def _steps(draw: _Draw, points: _Points, multipliers: Array, term: EventTerm) -> Array:
    """Return each cause's risk in each step of time, as a weighted sum over some points.

    For the conditional survival qₖ through step k, it is q₁…qₖ₋₁·(1 − qₖ) times the cause's share.
    """
    xp = namespace(draw.offset)
    cohort = Cohort(points.columns, xp.zeros((0, len(draw.offset), len(points.weight))), None)
    eta = draw.shared.of(cohort, multipliers).given(draw.root @ points.z) + draw.offset[:, None]
    paths = draw.path_means @ xp.split(points.columns, 2)[1] + draw.path_root @ points.z
    blocks = xp.split(paths, np.cumsum([block.size for block in term.blocks], dtype=int))[:-1]
    eta = term.eta([eta, *blocks], draw.event_parameters[:, None], points.path_bases)
    survival = term.conditional_survival(eta, draw.event_parameters[:, None], None)
    before = xp.concatenate([xp.ones_like(survival[:1]), survival[:-1]]).cumprod(axis=0)
    return (before * (1 - survival) * term.shares(eta)) @ points.weight


_mean_steps = Kernel(_steps)
