"""The likelihood-ratio test between nested fits."""

import math
from dataclasses import dataclass

from jc_jax.errors import ConvergenceWarning, DataError, warn
from jc_jax.guards.text import listing, printable, quote
from jc_jax.numerics.chi_square import chi_square_p
from jc_jax.results.estimates.criteria import sampling_features
from jc_jax.results.nesting import obstacles
from jc_jax.results.result import Result
from jc_jax.results.storage.provenance import RESPONSE, WHOLE

_SLACK = 0.01
"""How far below zero the errors of the optimiser and the quadrature may leave the statistic."""


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest:
    """The result of `likelihood_ratio_test`."""

    statistic: float
    """Twice the gain in log-likelihood from the smaller model to the larger."""
    df: int
    """The number of free parameters that the larger model adds."""
    p_value: float
    """The upper tail of the chi-squared distribution with `df` degrees of freedom."""
    boundary: bool
    """Whether the smaller model sets variances to zero, which makes the p-value too large."""

    def __repr__(self) -> str:
        return (
            f"Likelihood-ratio test: chi-squared {self.statistic:.2f} on {self.df} df, "
            f"p = {self.p_value:.3g}"
        ) + " (conservative, since a variance of zero lies on the boundary)" * self.boundary


def likelihood_ratio_test(first: Result, second: Result, /) -> LikelihoodRatioTest:
    """Test a model against a larger one that contains it.

    Parameters
    ----------
    first, second : Fit
        In either order; both by ``"exact"`` or both by ``"observed"``. They may have been loaded.

    Returns
    -------
    LikelihoodRatioTest
        With ``statistic``, ``df``, ``p_value`` and ``boundary``.

    Raises
    ------
    DataError
        If the fits are of different data, or neither model is a special case of the other.

    Examples
    --------
    >>> import jc_jax as jc
    >>> columns = {"id": "id", "time": "day", "event_time": "futime", "event": "status > 0"}
    >>> models = [
    ...     jc.JointModel("log(bili)", **columns, grid=4, covariates=covariates)
    ...     for covariates in ([], ["age"])
    ... ]
    >>> fits = [model.fit(jc.datasets.pbc(), method="observed", bootstrap=0) for model in models]
    >>> test = jc.likelihood_ratio_test(*fits)
    >>> test.df, test.p_value < 0.001
    (1, True)
    """
    (small_size, small_maximum, small), (large_size, large_maximum, large) = sorted(
        map(_size_and_maximum, (first, second)), key=lambda entry: entry[0]
    )
    _check_same_kind(small, large)
    _check_same_data(small, large)
    designs = small._record.design, large._record.design
    if lacking := list(dict.fromkeys(obstacles(*designs, small.method.models_markers))):
        raise DataError(
            f"The models are not nested: the larger lacks {listing(lacking, 4, str)}. Write the "
            "terms that they share in the same way, or compare the fits by their aic."
        )
    if small_size == large_size:
        raise DataError("The two fits are of the same model. Drop a term from one of them.")

    statistic = 2 * (large_maximum - small_maximum)
    if statistic < -_SLACK:
        p_value = math.nan
        _warn_untrustworthy(
            "The larger model has the lower likelihood, so its fit missed the maximum"
        )
    else:
        statistic = max(statistic, 0.0)
        p_value = chi_square_p(statistic, large_size - small_size)
        if not (small.diagnostics.converged and large.diagnostics.converged):
            _warn_untrustworthy("One of the fits did not reach a finite maximum")
    effects = {len(design.paths.random_labels) for design in designs}
    markers = small.model.markers, large.model.markers
    families = {frozenset((m.expression, m.family) for m in of_fit) for of_fit in markers}
    factors = {fit.model.factors for fit in (small, large)}
    boundary = small.method.models_markers and max(len(effects), len(families), len(factors)) > 1
    return LikelihoodRatioTest(statistic, large_size - small_size, p_value, boundary)


def _size_and_maximum(fit: Result) -> tuple[int, float, Result]:
    """A fit's number of free parameters, its maximised log-likelihood, and the fit itself.

    A fit is refused if twice a difference of its log-likelihoods would not be chi-squared.
    """
    if not isinstance(fit, Result):
        raise DataError(f"A likelihood-ratio test takes two fits, not {quote(fit)}.")
    if reason := sampling_features(fit.model):
        raise DataError(
            f"With {reason}, twice the gain in log-likelihood is not chi-squared. Use the Wald "
            "tests in the table, whose standard errors are robust."
        )
    if fit.method.is_penalised:
        raise DataError(
            "A penalised fit is not at the likelihood's maximum, so the test would be wrong. "
            "Compare such fits by cross_validate."
        )
    size = fit._record.estimate.free_parameters
    if fit.log_likelihood is None or size is None:
        raise DataError(
            f"A fit by {quote(fit.method.name)} has no maximised likelihood. "
            "Fit both models with method='exact'."
        )
    return size, fit.log_likelihood, fit


def _check_same_kind(small: Result, large: Result) -> None:
    """Refuse two fits whose likelihoods are of different kinds, whatever terms they have."""
    is_partial = small.model.is_continuous and not small.method.models_markers
    if is_partial and small.model.strata != large.model.strata:
        raise DataError("Partial likelihoods with other strata cannot be compared. Use the same.")
    truncations = (fit.model.truncation * fit.method.models_markers for fit in (small, large))
    for what, of_small, of_large in (
        ("methods", small.method.name, large.method.name),
        ("links", small.model.link, large.model.link),
        ("grids", small.grid, large.grid),
        ("kinds of truncation", *truncations),
        ("numbers of causes", len(small.model.causes), len(large.model.causes)),
        ("rules for censored_inside", small.model.censored_inside, large.model.censored_inside),
    ):
        if of_small != of_large:
            raise DataError(
                f"The fits have different {what}, {quote(of_small)} and {quote(of_large)}, so "
                "neither is a special case of the other. Use the same in both."
            )


def _check_same_data(small: Result, large: Result) -> None:
    """Refuse two fits whose likelihoods are densities of different observations."""
    in_small, in_large = ({m.expression for m in fit.model.markers} for fit in (small, large))
    if small.method.models_markers and (in_one := sorted(in_small ^ in_large)):
        raise DataError(
            f"The fits are of different data: only one has {listing(in_one)}, and "
            "a joint likelihood includes the markers' values. To judge a marker, use the "
            "interval of its association."
        )
    digests = small._provenance.digests, large._provenance.digests
    shared = sorted(digests[0].keys() & digests[1].keys() - {WHOLE})
    if differ := [name for name in shared if digests[0][name] != digests[1][name]]:
        columns = listing(differ, 3, printable)
        what = "subjects, events or measurements" if RESPONSE in differ else columns
        raise DataError(
            f"The fits are of different data: they differ in the {what}. "
            "Fit both to the same tables."
        )
    if not math.isclose(small.usage.person_time or 0, large.usage.person_time or 0):
        raise DataError(
            "The fits are of different data: they used different stretches of follow-up. Keep only "
            "the subjects who have a value of every marker at entry."
        )
    if small.usage.person_periods != large.usage.person_periods:
        raise DataError(
            f"The fits are of different data: one used {small.usage.person_periods:,} "
            f"person-periods and the other {large.usage.person_periods:,}. Keep only the subjects "
            "who have a value of every marker at the start of the grid."
        )


def _warn_untrustworthy(reason: str) -> None:
    """Warn that the test cannot be trusted, for a `reason` that begins the sentence."""
    message = f"{reason}, and the test cannot be trusted. See the fits' diagnostics."
    warn(message, ConvergenceWarning)
