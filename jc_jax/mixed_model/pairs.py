"""The fit of each pair of markers, and averages over the pairs of estimates and of influence."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import MixedParameters
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.visits import VisitsModel
from jc_jax.mixed_model.influence import MarkerData, PairSensitivity, influence, sensitivity
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads


class PairFit(NamedTuple):
    """The fit of two markers, or of the only one, on the standard scale."""

    members: np.ndarray
    """The positions of the pair's markers among all of them."""
    model: MixedParameters
    status: Status
    evaluations: int
    subjects: int
    """The number of subjects who have a value of both markers."""
    sensitivity: PairSensitivity

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum."""
        return self.status == Status.CONVERGED


def fit_pair(
    paths: PathDesign, everyone: MarkerData, members: np.ndarray, resources: Resources
) -> PairFit:
    """Maximise one pair's likelihood, and measure its curvature there."""
    selected = _select(everyone, members, slice(None))
    random, mean_maps = paths.random[members], paths.mean_maps[members]
    counts = np.ones((1, selected.columns.shape[1]), dtype=int)
    fitted, termination = VisitsModel(*selected, mean_maps, random).fit(counts, resources)
    fixed_effects, covariance, residual_variance = (array[0] for array in fitted)
    model = MixedParameters(fixed_effects, covariance[0], residual_variance)
    local = sensitivity(model, selected, mean_maps, random, resources)
    status = termination.status.item() if np.isfinite(local.log_likelihood) else Status.NOT_FINITE
    subjects = int(selected.data.count.all(axis=0).sum())
    return PairFit(members, model, Status(status), termination.evaluations.item(), subjects, local)


class PairFits:
    """The `fits` of all pairs of markers to `everyone`. They are made when this object is."""

    def __init__(self, paths: PathDesign, everyone: MarkerData, resources: Resources) -> None:
        self.paths, self.everyone, self.resources = paths, everyone, resources
        fit = partial(fit_pair, paths, everyone, resources=resources)
        self.fits = in_threads(fit, fitter.pairs_of(len(paths.markers)), resources.workers)

    def average(
        self, of_pair: Callable[[PairFit], MixedParameters | None], *last: int
    ) -> MixedParameters:
        """Average some quantity that has a value for each of a pair's parameters.

        It may be an estimate, a mark, or an influence with a `last` axis of subjects. A pair that
        gives None counts as zeros.
        """
        paths, markers = self.paths, len(self.paths.markers)
        shapes = (paths.terms, paths.columns), (paths.terms, paths.terms), (markers,)
        whole = MixedParameters(*(np.zeros((*shape, *last)) for shape in shapes))
        for pair in self.fits:
            if (value := of_pair(pair)) is not None:
                terms = fitter.terms_of(pair.members, paths.width)
                whole.fixed_effects[terms] += value.fixed_effects
                whole.covariance[terms[:, None], terms] += value.covariance
                whole.residual_variance[pair.members] += value.residual_variance
        # The parameters of one marker are in P − 1 pairs, and the covariances of two in one.
        within = np.kron(np.eye(markers), np.ones((paths.width,) * 2)) > 0
        times = max(markers - 1, 1)
        whole.covariance[within] /= times
        whole.fixed_effects[:] /= times
        whole.residual_variance[:] /= times
        return whole

    def influence(self, part: slice) -> MixedParameters:
        """How far each subject in `part`, on the last axis, moves the averaged estimate."""

        def moves(pair: PairFit) -> MixedParameters | None:
            # The rows of such a pair get no standard error, and its NaN would spread to the rest.
            if not pair.converged:
                return None
            selected = _select(self.everyone, pair.members, part)
            return influence(pair.model, selected, pair.sensitivity.response, self.resources)

        return self.average(moves, self.everyone.columns[:, part].shape[1])

    def table(self) -> pd.DataFrame:
        """The table that `MixedFit.pairs` gives, with log-likelihoods on the user's scale."""
        jacobian = self.everyone.data.count.sum(axis=1) * np.log(self.paths.marker_scale)
        return pd.DataFrame(
            {
                "markers": name,
                "status": pair.status.label,
                "evaluations": pair.evaluations,
                "subjects": pair.subjects,
                "random_effects": int(self.paths.random[pair.members].sum()),
                "covariance_rank": pair.sensitivity.rank,
                "log_likelihood": pair.sensitivity.log_likelihood - jacobian[pair.members].sum(),
            }
            for name, pair in zip(fitter.pair_names(self.paths.markers), self.fits, strict=True)
        )


def _select(everyone: MarkerData, members: np.ndarray, part: slice) -> MarkerData:
    """The data of the markers `members`, for the subjects in `part`."""
    data = Summaries(*(array[members, ..., part] for array in everyone.data))
    return MarkerData(data, everyone.columns[:, part])
