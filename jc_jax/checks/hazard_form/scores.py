"""Score tests of further terms in one cause's hazard, which need no new fit.

Let U be the sum of the subjects' scores for some added coefficients, and S that for the fitted
ones, with the information I. The efficient score U − I₁₀I₀₀⁻¹S allows for the fitted coefficients.
It does so whether or not they maximise this likelihood, so every method can be tested (Neyman's
C(α) test). The markers' parameters are taken as known, which errs a little toward caution.

Its variance is found twice: from the information, and from the squares of the subjects' or the
clusters' scores. The first fails if the model is wrong in another way, and the second if a few
events carry the test. A test takes whichever gives the smaller statistic.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.checks.hazard_form.posterior import AtNodes, PosteriorRows
from jc_jax.design.hazard.regressors import regressors
from jc_jax.design.parameters import Label
from jc_jax.numerics.chi_square import chi_square_p
from jc_jax.terms.base import Rows

_DETERMINED = 1e-11
"""A direction with less than this share of the information is one that the data do not see."""
_NEW = 1e-5
"""An added term must keep this share of its information, once the fitted ones have had theirs."""


class Column(NamedTuple):
    """A regressor r in one cause's rows. Both arrays are means given all of a subject's data."""

    mean: Rows
    score: Rows
    """The mean of r·∂ℓ/∂η."""

    def times(self, weight: np.ndarray | float) -> "Column":
        """Multiply the regressor by something that is known, such as a covariate."""
        return Column(self.mean * weight, self.score * weight)


class Added(NamedTuple):
    """What one step of Newton's method makes of some added coefficients."""

    estimate: Float[np.ndarray, " added"]
    covariance: Float[np.ndarray, "added added"]
    statistic: float
    freedom: int
    size: float
    """About the root mean square, over the events, of the change in the log hazard."""

    @property
    def p_value(self) -> float:
        """The p-value of the score test that they are all zero."""
        return chi_square_p(self.statistic, self.freedom)


class CauseRows:
    """One cause's part of some `PosteriorRows`, which turns regressors into columns."""

    def __init__(self, posterior: PosteriorRows, cause: int, weight: np.ndarray) -> None:
        self.posterior, self.cause, self.rows = posterior, cause, posterior.rows_of(cause)
        self.hazard, self.weight = posterior.design.hazard.causes[cause], weight / weight.mean()
        self.time, self._scores = posterior.time[self.rows], posterior.scores[:, self.rows]
        self.one = Column(np.ones(self.time.shape), self._scores.sum(axis=0))
        self.information = posterior.information[self.rows] * self.weight

    def column(self, values: AtNodes) -> Column:
        """Make the column of a regressor that depends on the random effects."""
        mean = np.einsum("di,dri->ri", self.posterior.chance, values)
        return Column(mean, np.einsum("dri,dri->ri", self._scores, values))

    def moments(self, values: np.ndarray) -> tuple[float, float]:
        """The mean and the SD of something, over the rows as the events are spread over them."""
        weight, values = self.information / self.information.sum(), values + 0 * self.information
        mean = float(np.vdot(weight, values))
        return mean, float(np.sqrt(np.vdot(weight, (values - mean) ** 2))) or 1.0


class ScoreTests:
    """The scores and the information of one cause's baseline and covariates, and of some columns.

    The `fitted` columns are those of the associations. The `added` ones are to be tested. A
    covariate's coefficient that they stand in for is named in `without`.
    """

    def __init__(
        self,
        rows: CauseRows,
        fitted: Sequence[Column],
        added: Sequence[Column],
        without: Collection[Label] = (),
    ) -> None:
        posterior, design, sample = rows.posterior, rows.posterior.design, rows.posterior.sample
        hazard, weight, columns = design.hazard, rows.weight, [*fitted, *added]
        first = len(hazard.features)
        places = hazard.places[rows.cause][len(rows.hazard.features) :]
        plain = [j - first for j in places if hazard.labels[j] not in without]
        fixed = effects = None
        if design.models_markers:
            fixed, effects = sample.at.mixed.fixed_effects, sample.effects.mean
        count, is_weighted = len(plain) + len(columns), np.ptp(weight) > 1e-9
        self._scores, informations = np.empty((count, len(weight))), np.zeros((2, count, count))
        self._scores[len(plain) :] = [column.score.sum(axis=0) for column in columns]
        tilt, root = posterior.tilt[rows.rows], np.sqrt(posterior.information[rows.rows])
        for who, x in regressors(hazard, sample.cohort, fixed, effects, first):
            x = np.concatenate([x[:, rows.rows, plain].T, [c.mean[:, who] for c in columns]])
            self._scores[: len(plain), who] = np.einsum(
                "jri,ri->ji", x[: len(plain)], rows.one.score[:, who]
            )
            # Louis's formula: what is unknown of the random effects takes some information away.
            unknown = np.einsum("jri,ri->ji", x, tilt[:, who])
            x *= root[:, who]
            # The second information, with the weights squared, is the variance of the weighted sum.
            for information in informations[: 1 + is_weighted]:
                x, unknown = x * np.sqrt(weight[who]), unknown * np.sqrt(weight[who])
                flat = x.reshape(count, -1)
                information += flat @ flat.T - unknown @ unknown.T
        self._information, self._variance = informations[0], informations[int(is_weighted)]
        self._scores *= weight
        if (cluster := posterior.study.cluster) is not None:
            self._scores = np.array([np.bincount(cluster, score) for score in self._scores])
        self._fitted = count - len(added)
        self._events = float(weight @ posterior.study.of_cause(rows.cause).is_case)
        self._efficient = self._beyond(np.eye(count)[self._fitted :], np.eye(count)[: self._fitted])

    def _beyond(self, terms: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Take from some combinations of the columns their regression on some `others`."""
        across = others @ self._information
        return terms - terms @ across.T @ _inverse(across @ others.T, _DETERMINED)[0] @ others

    def test(self, places: Sequence[int], besides: Sequence[int] = ()) -> Added | None:
        """Test the added columns at some `places`, as if those `besides` had been fitted too.

        The result is None if the hazard has all of them already, as far as the data can tell.
        """
        terms = self._efficient[list(places)]
        if besides:
            terms = self._beyond(terms, self._efficient[list(besides)])
        whole = np.diag(self._information)[self._fitted + np.array(places)]
        inverse, freedom = _inverse(terms @ self._information @ terms.T, _NEW, whole)
        if not freedom:
            return None
        scores = terms @ self._scores
        score, variances = scores.sum(axis=1), (terms @ self._variance @ terms.T, scores @ scores.T)
        statistics = [float(score @ _inverse(v, _NEW**2, whole)[0] @ score) for v in variances]
        gain = max(float(score @ inverse @ score) - freedom, 0.0)
        covariance = inverse @ variances[int(statistics[1] < statistics[0])] @ inverse
        return Added(
            inverse @ score, covariance, min(statistics), freedom, (gain / self._events) ** 0.5
        )


def _inverse(
    matrix: np.ndarray, least: float, scale: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """Invert a symmetric matrix within the directions that count, and give their number.

    A direction counts if it has the `least` share of the `scale`, which by default is the diagonal.
    """
    size = np.sqrt(np.abs(np.diag(matrix) if scale is None else scale)).clip(1e-150)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / np.outer(size, size)))
    vectors = vectors[:, values > least] / size[:, None]
    return vectors / values[values > least] @ vectors.T, vectors.shape[1]
