"""Each pair's own maximum, and the average over pairs of estimates and of subjects' influence."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.markers.summaries import Summaries
from jc_jax.design.parameters import MixedParameters
from jc_jax.methods.two_stage.pairwise import fitter
from jc_jax.methods.two_stage.pairwise.visits import VisitsModel
from jc_jax.mixed_model.influence import Sensitivity, Subjects, influence, sensitivity
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources


class Pair(NamedTuple):
    """The fit of two markers, or of the only one, on the standard scale."""

    members: np.ndarray
    model: MixedParameters
    status: Status
    evaluations: int
    subjects: int
    """Those who have a value of each member."""
    sensitivity: Sensitivity


def fit_pair(
    paths: PathDesign, everyone: Subjects, members: np.ndarray, resources: Resources
) -> Pair:
    """Maximise one pair's likelihood, and measure its curvature there."""
    own = _select(everyone, members, slice(None))
    random, mean_maps = paths.random[members], paths.mean_maps[members]
    counts = np.ones((1, own.columns.shape[1]), dtype=int)
    found, progress = VisitsModel(*own, mean_maps, random).fit(counts, resources)
    model = MixedParameters(
        found.fixed_effects[0], found.covariance[0, 0], found.residual_variance[0]
    )
    local = sensitivity(model, own, mean_maps, random, resources)
    return Pair(
        members,
        model,
        Status(progress.status.item()) if np.isfinite(local.log_likelihood) else Status.NOT_FINITE,
        progress.evaluations.item(),
        int(own.data.count.all(axis=0).sum()),
        local,
    )


def average(
    paths: PathDesign, pairs: list[Pair], values: Iterable[MixedParameters], *last: int
) -> MixedParameters:
    """Average over the pairs a value of their parameters, which may have a `last` axis."""
    markers = len(paths.markers)
    shapes = (paths.terms, paths.columns), (paths.terms, paths.terms), (markers,)
    whole = MixedParameters(*(np.zeros((*shape, *last)) for shape in shapes))
    for pair, value in zip(pairs, values, strict=True):
        terms = fitter.terms_of(pair.members[None], paths.width)[0]
        whole.fixed_effects[terms] += value.fixed_effects
        whole.covariance[terms[:, None], terms] += value.covariance
        whole.residual_variance[pair.members] += value.residual_variance
    # A marker's own parameters are in P − 1 pairs, and the covariances of two markers in one.
    own, times = np.kron(np.eye(markers), np.ones((paths.width,) * 2)) > 0, max(markers - 1, 1)
    whole.covariance[own] /= times
    return MixedParameters(
        whole.fixed_effects / times, whole.covariance, whole.residual_variance / times
    )


def average_influence(
    paths: PathDesign, pairs: list[Pair], everyone: Subjects, part: slice, resources: Resources
) -> MixedParameters:
    """How far each of some subjects, on the last axis, moves the averaged estimate."""

    def moves(pair: Pair) -> MixedParameters:
        own = _select(everyone, pair.members, part)
        return influence(pair.model, own, pair.sensitivity.response, resources)

    # The rows of any other pair get no standard error, and its NaN would spread to the rest.
    sound = [pair for pair in pairs if pair.status == Status.CONVERGED]
    return average(paths, sound, map(moves, sound), everyone.columns[:, part].shape[1])


def pair_table(paths: PathDesign, pairs: list[Pair], everyone: Subjects) -> pd.DataFrame:
    """See `MixedFit.pairs`."""
    jacobian = everyone.data.count.sum(axis=1) * np.log(paths.marker_scale)
    return pd.DataFrame(
        {
            "markers": name,
            "status": pair.status.label,
            "evaluations": pair.evaluations,
            "subjects": pair.subjects,
            "random_effects": int(paths.random[pair.members].sum()),
            "covariance_rank": pair.sensitivity.rank,
            "log_likelihood": pair.sensitivity.log_likelihood - jacobian[pair.members].sum(),
        }
        for name, pair in zip(fitter.pair_names(paths.markers), pairs, strict=True)
    )


def _select(everyone: Subjects, members: np.ndarray, part: slice) -> Subjects:
    data = Summaries(*(array[members, ..., part] for array in everyone.data))
    return Subjects(data, everyone.columns[:, part])
