"""A sample of a study's subjects, with the hazard's linear predictor given their measurements."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.parameters import Mixed, Parameters
from jc_jax.design.predictor import Cohort, regressors
from jc_jax.prediction.landmark import Known

_MOST_SUBJECTS = 4000
"""Their mean risk is within about 0.003 of that of a whole study."""
_FEWEST_SUBJECTS = 250
_NUMBERS = 2**21
"""In the subjects' matrices that are held at once. A sample fills at most 16 such blocks."""
_UNROUNDED = np.array([1e-9, 1 - 1e-9])
"""Between these hazards, h(1 − h) keeps enough digits to be divided by."""


class Effects(NamedTuple):
    """The random effects given the measurements: γ = mean + root z, for a standard normal z."""

    mean: Float[np.ndarray, "terms subjects"]
    root: Float[np.ndarray, "subjects terms terms"]


class Sample:
    """Some subjects under a fitted model, on the standard scale of `HazardDesign`."""

    def __init__(self, design: Design, parameters: Parameters, known: Known) -> None:
        self.design, standard = design, design.to_standard(parameters)
        self.theta, self._markers = standard.hazard, standard.markers
        self._cohort = Cohort.of(design, known.histories)
        if self._markers is not None:
            self._effects = _condition(self._markers, self._cohort)

    def regressors(self, k: int) -> Float[np.ndarray, "coefficients subjects"]:
        """The mean of what each coefficient multiplies in interval k."""
        random = () if self._markers is None else (self._markers.path, self._effects.mean)
        return regressors(self.design.hazard, self._cohort, k, *random)

    def hazard(self, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In interval k, the `regressors` r, and the hazard h and its derivative h′ at η = θ·r."""
        rows, step = self.regressors(k), 1e-4
        link = self.design.hazard.link
        eta = (self.theta @ rows).clip(*link.quantile(_UNROUNDED))
        below, above = link.hazard(eta + np.array([[-step], [step]]))
        return rows, (above + below) / 2, (above - below) / (2 * step)

    def predictor(self) -> tuple[np.ndarray, np.ndarray]:
        """η = mean + root z, as [subjects, intervals] and [subjects, intervals, terms]."""
        hazard = self.design.hazard
        mean = np.column_stack([self.theta @ self.regressors(k) for k in range(len(hazard.times))])
        if self._markers is None:
            return mean, np.zeros((*mean.shape, 0))
        loading = np.tensordot(
            (hazard.modifier @ self._cohort.columns).T * self.theta, hazard.loading, 1
        )
        return mean, loading @ self._effects.root


def _condition(markers: Mixed, cohort: Cohort) -> Effects:
    """With Σ = LL' and the precision P = B'B / σ² of a subject's measurements x,

        Var(γ | x) = L (I + L'PL)⁻¹ L',    E(γ | x) = Var(γ | x) B'(x − B path) / σ²,

    which holds for a singular Σ too. `numerics.conditioning` would have to be compiled first, and
    that takes several times as long as a whole fit.
    """
    data, path = cohort.data, markers.path @ cohort.columns
    count, width = data.projection.shape[:2]
    noise_sd = np.sqrt(markers.residual_variance)[:, None, None, None]
    basis = np.moveaxis(data.root / noise_sd, -1, 0)
    residual = np.moveaxis(data.projection[:, :, None] / noise_sd, -1, 0)
    residual = residual - basis @ path.T.reshape(-1, count, width, 1)
    variances, axes = np.linalg.eigh(markers.covariance)
    factor = axes * np.sqrt(variances.clip(0)) @ axes.T
    seen = (basis @ factor.reshape(count, width, -1)).reshape(-1, *factor.shape)
    inverse = np.linalg.inv(np.linalg.cholesky(np.eye(len(factor)) + seen.mT @ seen))
    root = factor @ inverse.mT
    mean = root @ (inverse @ (seen.mT @ residual.reshape(len(seen), -1, 1)))
    return Effects(mean[..., 0].T, root)


def is_finite(parameters: Parameters) -> bool:
    """Whether a `Sample` can be made. A coefficient that diverged has a finite stand-in."""
    parts = parameters.hazard, *parameters[2:]
    return all(part is None or np.isfinite(part).all() for part in parts)


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` positions among `count`, evenly spaced."""
    return np.arange(min(count, most)) * count // min(count, most)


def sample(design: Design, study: Study) -> np.ndarray:
    """The positions of some subjects who are ever at risk.

    A study is in order of event time, so evenly spaced subjects are a stratified sample.
    """
    entered = np.flatnonzero(study.at_risk.any(axis=0))
    size = int(np.clip(16 * _block(design), _FEWEST_SUBJECTS, _MOST_SUBJECTS))
    return entered[evenly(len(entered), size)]


def cohorts(
    design: Design, parameters: Parameters, study: Study, who: np.ndarray, landmark: float = np.inf
) -> Iterator[tuple[np.ndarray, Sample]]:
    """The subjects at some ascending positions, in blocks, as they are known at a landmark."""
    known = Known(study.histories, np.zeros(len(study.event)))
    known = known.only(np.isin(np.arange(len(study.event)), who))
    known = Known.cut(known.histories, design.hazard.grid, landmark)
    for own in np.split(who, range(_block(design), len(who), _block(design))):
        yield own, Sample(design, parameters, known.only(np.isin(who, own)))


def _block(design: Design) -> int:
    terms = design.paths.terms
    return max(1, _NUMBERS // (terms * (terms + len(design.hazard.times))))


def covariance(design: Design, parameters: Parameters, study: Study) -> np.ndarray:
    """Of the standard coefficients θ, taking each subject's estimated path as known.

    It is the inverse of Σ w h′² / (h (1 − h)) r r', over person-periods of exposure w.
    """
    who, information = sample(design, study), np.zeros((len(parameters.hazard),) * 2)
    for own, cohort in cohorts(design, parameters, study, who):
        for k, exposure in enumerate(study.exposure[:, own]):
            rows, h, slope = cohort.hazard(k)
            information += (rows * exposure * slope**2 / (h * (1 - h))) @ rows.T
    information *= study.at_risk.any(axis=0).sum() / len(who)
    return np.linalg.pinv(information, hermitian=True)


def scores(
    design: Design, parameters: Parameters, study: Study, who: np.ndarray
) -> Float[np.ndarray, "coefficients subjects"]:
    """Each subject's score for θ in the same model: Σ w (y − h) h′ / (h (1 − h)) r."""
    parts = []
    for own, cohort in cohorts(design, parameters, study, who):
        parts.append(np.zeros((len(cohort.theta), len(own))))
        for k, exposure in enumerate(study.exposure[:, own]):
            rows, h, slope = cohort.hazard(k)
            parts[-1] += rows * exposure * (study.failed[k, own] - h) * slope / (h * (1 - h))
    return np.hstack(parts)
