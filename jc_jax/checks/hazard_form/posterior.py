"""Each row's residual at a few values of a subject's random effects, given all their data.

Suppose that η had one more term, δ·r(γ, t). At δ = 0 a subject's score for δ is

    E[ Σ r · (∂ℓ/∂η) | measurements, outcomes ],

where the sum is over their rows. In continuous time that is the mean of r's integral against the
martingale of the events. The mean is taken at a few nodes, which serve every r at once.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.checks.sample import ROWS_OF_A_STRETCH, Sample, evenly
from jc_jax.data.intervals import tolerance
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.cohort import Cohort
from jc_jax.design.hazard.carried import carried_features, last_values, visit_times
from jc_jax.design.hazard.timeline import hazard_start
from jc_jax.design.parameters import StandardParameters
from jc_jax.model.association import Association
from jc_jax.runtime.arrays import contract, map_arrays
from jc_jax.terms.base import Rows

_MOST_VISITS = 32
"""Carried values change at each visit. The rows are cut at so many of a subject's visits."""

AtNodes = Float[np.ndarray, "nodes rows subjects"]


def case_cohort(study: Study, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose at `most` so many subjects, and give each a weight for those whom they stand for.

    The events carry the information, so they fill half of the sample if there are enough.
    """
    entered = study.at_risk.any(axis=0)
    cases, others = np.flatnonzero(study.is_case), np.flatnonzero(entered & ~study.is_case)
    of_cases = max(most // 2, most - len(others))
    cases_taken = cases[evenly(len(cases), of_cases)]
    others_taken = others[evenly(len(others), most - len(cases_taken))] if len(others) else others
    weight = np.zeros(len(study.event))
    for group, taken in ((cases, cases_taken), (others, others_taken)):
        weight[taken] = len(group) / max(len(taken), 1)
    who = np.flatnonzero(weight)
    return who, weight[who] * study.weights[who]


class Reading(NamedTuple):
    """Something that is read from the paths, in one cause's rows."""

    at_nodes: AtNodes
    """Its mean given the measurements and each node."""
    left: Rows | float
    """The variance that is left about that mean. The outcomes say nothing of it."""


class PosteriorRows:
    """The rows of some subjects' hazard, with their residuals at each node.

    Attributes
    ----------
    time : array [rows, subjects]
        When each row is read. On a grid it is the start of the interval.
    chance : array [nodes, subjects]
        The weight of each node, given the subject's outcomes too.
    scores : array [nodes, rows, subjects]
        ∂ℓ/∂η at each node, times its chance.
    information : array [rows, subjects]
        The mean of −∂²ℓ/∂η².
    tilt : array [rows, subjects]
        The covariance of ∂ℓ/∂η with the standardised steepest axis of z.
    """

    def __init__(self, design: Design, at: StandardParameters, study: Study) -> None:
        self.design, self.study = design, study
        scale, histories = design.time_scale, study.histories
        begin = hazard_start(design, histories)
        episodes = study.episodes(len(design.hazard.causes), begin)
        time, seen = scale.timeline(histories, episodes, ROWS_OF_A_STRETCH, True, self._marks())
        self.sample = sample = Sample(design, at, Cohort.of(design, histories, time))
        self.time = scale.row_times(histories, time)
        seen = map_arrays(lambda rows: rows * 1.0, seen)
        # Survival up to entry weights the nodes, but it was certain to be seen and has no score.
        counts = self.time >= study.entry - tolerance(study.coding.grid)
        if not design.models_markers:
            counts &= ~np.isnan(carried_features(design, histories, time)).any(axis=0)

        (self.z, _, along), etas, self.chance = sample.given_outcomes(seen)
        self.scores, self.information = np.empty((len(etas), *counts.shape)), np.zeros(counts.shape)
        for node, (eta, chance) in enumerate(zip(etas, self.chance, strict=True)):
            (score, information), weight = sample.residuals(eta, seen), chance * counts
            self.scores[node] = weight * score
            self.information += weight * information
        centred = along[:, None] - along @ self.chance
        sd = np.sqrt((self.chance * centred**2).sum(axis=0)).clip(1e-12)
        self.tilt = np.einsum("dri,di->ri", self.scores, centred / sd)

    def _marks(self) -> list[np.ndarray]:
        """The further times at which rows are cut: entry, and each change of a carried value."""
        design, study = self.design, self.study
        if design.models_markers or not design.model.is_continuous:
            return [study.entry] * design.model.is_marginal
        visits = visit_times(study.histories)
        seen = np.isfinite(visits).sum(axis=0)
        most = int(min(np.quantile(seen, 0.99), _MOST_VISITS))
        kept = np.arange(most)[:, None] * np.maximum(seen, most) // max(most, 1)
        lags = {form.lag for feature in design.hazard.features for _, form in feature.readings}
        return [row + lag for lag in lags for row in np.take_along_axis(visits, kept, axis=0)]

    def rows_of(self, cause: int) -> slice:
        """The rows of one cause."""
        count = len(self.time) // len(self.design.hazard.causes)
        return slice(cause * count, (cause + 1) * count)

    def read(self, cause: int, markers: tuple[int, ...], form: Association) -> Reading:
        """Return a form of a marker, or its mean over several, in the user's units."""
        time, histories = self.time[self.rows_of(cause)], self.study.histories
        if self.design.models_markers:
            readings = [self._of_path(p, form, time) for p in markers]
            mean, left = (reduce(np.add, part) for part in zip(*readings, strict=True))
            return Reading(mean / len(markers), left / len(markers) ** 2)
        slack = tolerance(self.study.coding.grid) * (-1 if self.design.model.is_continuous else 1)
        series = (histories.measurements[p] for p in markers)
        values = np.mean(
            [last_values(s, time + slack - form.lag, time.shape[1]) for s in series], 0
        )
        return Reading(
            np.nan_to_num(values, nan=self.design.paths.marker_centre[markers[0]])[None], 0.0
        )

    def _of_path(self, p: int, form: Association, time: Rows) -> Reading:
        sample, paths = self.sample, self.design.paths
        basis = paths.reading_basis(p, form, time)
        terms = slice(p * paths.width, p * paths.width + basis.shape[1] - 1)
        by_z, mean = sample.effects_by_z[terms], sample.effects.mean[terms]
        left = sample.within[p, : len(mean), : len(mean)] - np.einsum("aki,bki->abi", by_z, by_z)
        if not form.deviation_only:
            mean = mean + sample.at.mixed.fixed_effects[terms] @ sample.cohort.columns
        at_nodes = mean + np.einsum("aki,dki->dai", by_z, self.z)
        values = np.einsum("rai,dai->dri", basis[:, 1:], at_nodes)
        values += basis[:, 0] * (not form.deviation_only)
        half = contract(basis[:, 1:, None], left[None], 1)
        return Reading(values, contract(half, basis[:, 1:], 1).clip(0))
