"""The mean cumulative incidence of a population, with a covariate set to each of its levels.

Let F(a, b) be the mean risk with the covariate at a in the hazard and at b in the markers' mean
paths. Against the reference level r,

    total = F(a, a) − F(r, r),    direct = F(a, r) − F(r, r),    indirect = F(a, a) − F(a, r).

The mean is over the subjects and over the prior of the random effects, by quasi-Monte Carlo.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import qmc

from jc_jax.data.intervals import elapsed, tolerance
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.predictor import SharedPredictor
from jc_jax.design.hazard.time_scale import rows_between
from jc_jax.design.markers.covariance import Factored, between, root_of
from jc_jax.errors import ConvergenceWarning, DataError, DataWarning
from jc_jax.guards.text import counted
from jc_jax.likelihood.divergence import FAR
from jc_jax.numerics.uncertainty import percentile_spread
from jc_jax.prediction.dynamic.forecast import Forecaster
from jc_jax.prediction.dynamic.landmark import time_list
from jc_jax.prediction.dynamic.predictor import Draws
from jc_jax.prediction.population.routes import ASSUMED, Routes
from jc_jax.prediction.population.scenarios import Scenarios
from jc_jax.prediction.times import default_times
from jc_jax.runtime.arrays import Array, Float
from jc_jax.runtime.kernel import Kernel
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads
from jc_jax.terms.continuous import ROWS_AHEAD
from jc_jax.terms.event import EventTerm

_POINTS = 2**16
"""Pairs of a subject and random effects behind an estimate. Its error is about 0.0002."""
_BLOCK = 2**9
"""Those behind each draw. Only its distance from the estimate counts, so their error cancels."""


class _Draw(NamedTuple):
    """One set of parameters, on the rows of the hazard."""

    shared: SharedPredictor
    """Its level takes the hazard's columns, then those of the mean paths."""
    offset: Float[Array, " rows"]
    root: Float[Array, "terms terms"]
    own: Float[Array, " own"]


class _Points(NamedTuple):
    columns: Float[Array, "2*columns points"]
    z: Float[Array, "terms points"]
    weight: Float[Array, " points"]


def population_table(
    forecaster: Forecaster, scenarios: Scenarios, given: Any, intervals: bool = True
) -> pd.DataFrame:
    """A row for each cause, time, quantity and level, with limits if `intervals` asks for them."""
    design = forecaster.design
    times = default_times(design) if given is None else np.unique(time_list(given, "times"))
    forecaster.check_times(times)
    forecaster.check_strata(scenarios.strata, forecaster.grid[0], times[-1])
    if times[0] <= forecaster.grid[0] + tolerance(forecaster.grid):
        raise DataError(f"times must come after {forecaster.grid[0]:g}, when follow-up starts.")
    if np.isnan(forecaster.record.estimate.parameters.limit).any():
        raise DataError(
            "The fit has a coefficient about which its data say nothing. Fit again without it, or "
            "end any grid while subjects are still at risk."
        )
    labels, contrasts, pairs = _quantities(scenarios.levels)

    def quantities(
        source: Draws, points: int
    ) -> Float[np.ndarray, "draws causes times quantities"]:
        means = _MeanRisk(source, scenarios, times, points)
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
        spread = np.empty((0, estimate.size))
        if (draws := forecaster.draws) is not None:
            spread = quantities(draws, _BLOCK) - quantities(forecaster.point, _BLOCK) + estimate
            spread = spread.reshape(draws.count, -1)[draws.is_determined]
            if lacking := draws.count - len(spread):
                forecaster.caveats[
                    f"The limits leave out {counted(lacking, 'draws')} of {draws.count:,}, whose "
                    "resamples say nothing about a coefficient."
                ] = ConvergenceWarning
        _, *limits = percentile_spread(spread, forecaster.record.level)
        clipped = np.clip(limits, np.where(table["quantity"] == "risk", 0, -1), 1)
        table["conf_low"], table["conf_high"] = np.where(notes == ASSUMED, np.nan, clipped)
    if warning := routes.warning():
        forecaster.caveats[warning] = DataWarning
        table["note"] = notes
    return table


def _quantities(
    levels: list[Any],
) -> tuple[list[tuple[str, Any]], np.ndarray, list[tuple[int, int]]]:
    """Each row's name, its weights on some F(a, b), and those pairs."""
    count = len(levels)
    pairs = [(a, a) for a in range(count)] + [(a, 0) for a in range(1, count)]
    mean = dict(zip(pairs, np.eye(len(pairs)), strict=True))
    rows = [("risk", level, mean[a, a]) for a, level in enumerate(levels)]
    for a, level in enumerate(levels[1:], 1):
        rows += [
            ("total", level, mean[a, a] - mean[0, 0]),
            ("direct", level, mean[a, 0] - mean[0, 0]),
            ("indirect", level, mean[a, a] - mean[a, 0]),
        ]
    return [row[:2] for row in rows], np.array([row[2] for row in rows]), pairs


class _MeanRisk:
    """F(a, b) under each set of parameters, with the same points for every pair."""

    def __init__(self, source: Draws, scenarios: Scenarios, times: np.ndarray, points: int) -> None:
        source.design.require_linear_hazard("A population's risk", "Use predict_risk.")
        assert source.markers is not None
        hazard, weight, markers = source.design.hazard, scenarios.weight, source.markers
        level, varying, left, right = source.shared
        alone = source.design.predictor.at(source.theta, None).level
        through_paths = level - alone
        if hazard.basis is None:
            level = np.concatenate([alone, through_paths], axis=-1)
            edges, offset = hazard.grid, FAR * source.pinned
            level, left = (part * (source.pinned == 0)[:, None, :, None] for part in (level, left))
        else:
            edges = np.unique([*hazard.cuts(times[-1]).clip(max=times[-1]), *times])
            time, share = rows_between(hazard, edges[:, None], ROWS_AHEAD)
            # The strata differ in their baselines alone, so the first one's basis serves the paths.
            basis = hazard.basis.at(time, np.zeros(1, int))[..., 0]
            level = np.concatenate([hazard.level_at(time[:, 0], alone), basis @ through_paths], -1)
            left = basis @ left
            offset = np.tile(np.log(share.T.clip(1e-300)), (source.count, len(hazard.causes)))
        if isinstance(markers.covariance, Factored):  # only what the hazard sees is drawn
            root = root_of(
                between(markers.covariance, right.reshape(len(right), -1, right.shape[-1]))
            )
            right = np.eye(root.shape[1]).reshape(*right.shape[1:3], -1) * np.ones_like(
                right[..., :1]
            )
        else:
            root = root_of(markers.covariance)
        self._draws = _Draw(
            SharedPredictor(level, varying, left, right), offset, root, source.event_parameters(1).T
        )
        self._passed, self._term = elapsed(edges, times), source.design.term
        self._multipliers = np.hstack([hazard.multipliers, 0 * hazard.multipliers])

        # Each subject has a run of points. With too few to go round, they are picked by weight.
        each = points // len(weight)
        spaced = np.searchsorted(weight.cumsum(), (np.arange(points) + 0.5) / points * weight.sum())
        who = np.arange(len(weight)).repeat(each) if each >= 16 else spaced
        share = weight[who] if each >= 16 else np.ones(points)
        self._columns = scenarios.columns[:, :, np.resize(who, points)]
        self._weight = np.pad(share / share.sum(), (0, points - len(who)))
        self._z = qmc.MultivariateNormalQMC(np.zeros(root.shape[-1]), rng=0).random(points).T

    def __call__(self, pair: tuple[int, int]) -> Float[np.ndarray, "draws causes times"]:
        whole = np.concatenate(self._columns[list(pair)]), self._z, self._weight
        blocks = zip(
            *(np.split(a, len(self._weight) // _BLOCK, axis=-1) for a in whole), strict=True
        )
        steps = sum(
            _mean_steps(
                self._draws, Resources(), (_Points(*block), self._multipliers), term=self._term
            )
            for block in blocks
        )
        return steps @ self._passed


def _steps(
    draw: _Draw, points: _Points, multipliers: Array, term: EventTerm
) -> Float[Array, "causes steps"]:
    """Each cause's mean risk from one time to the next: S(before)·(1 − pass)·share."""
    cohort = Cohort(points.columns, jnp.zeros((0, len(draw.offset), len(points.weight))), None)
    eta = draw.shared.of(cohort, multipliers).given(draw.root @ points.z) + draw.offset[:, None]
    conditional_survival = term.conditional_survival(eta, draw.own[:, None], None)
    before = jnp.concatenate(
        [jnp.ones_like(conditional_survival[:1]), conditional_survival[:-1]]
    ).cumprod(axis=0)
    return (before * (1 - conditional_survival) * term.shares(eta)) @ points.weight


_mean_steps = Kernel(_steps)
