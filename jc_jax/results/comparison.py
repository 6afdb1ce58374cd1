"""The likelihood-ratio test between nested fits."""

import math
from dataclasses import dataclass

from jc_jax.errors import ConvergenceWarning, DataError, warn
from jc_jax.guards.text import listing, printable, quote
from jc_jax.results.nesting import obstacles
from jc_jax.results.printing.sampling import dependence
from jc_jax.results.result import Result
from jc_jax.results.storage.provenance import RESPONSE, WHOLE

_SLACK = 0.01
"""By how much the optimiser and the quadrature may leave the statistic below zero."""


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest:
    """What `likelihood_ratio_test` returns."""

    statistic: float
    """Twice the gain in log-likelihood."""
    df: int
    """The number of parameters gained."""
    p_value: float
    """From the chi-squared distribution."""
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
    from scipy.special import chdtrc

    (few, low, small), (many, high, large) = sorted(
        map(_maximum, (first, second)), key=lambda m: m[0]
    )
    _check_comparable(small, large)
    designs = small._record.design, large._record.design
    if found := list(dict.fromkeys(obstacles(*designs, small.method.models_markers))):
        raise DataError(
            f"The models are not nested: the larger lacks {listing(found, 4, str)}. Write the "
            "terms that they share in the same way, or compare the fits by their aic."
        )
    if few == many:
        raise DataError("The two fits are of the same model. Drop a term from one of them.")

    statistic = 2 * (high - low)
    if statistic < -_SLACK:
        p_value = math.nan
        _warn("The larger model has the lower likelihood, so its fit missed the maximum")
    else:
        statistic = max(statistic, 0.0)
        p_value = float(chdtrc(many - few, statistic))
        if not (small.diagnostics.converged and large.diagnostics.converged):
            _warn("One of the fits did not reach a finite maximum")
    effects = {len(design.paths.random_labels) for design in designs}
    families = {
        frozenset((m.expression, m.family) for m in fit.model.markers) for fit in (small, large)
    }
    factors = {fit.model.factors for fit in (small, large)}
    boundary = small.method.models_markers and max(len(effects), len(families), len(factors)) > 1
    return LikelihoodRatioTest(statistic, many - few, p_value, boundary)


def _maximum(fit: Result) -> tuple[int, float, Result]:
    if not isinstance(fit, Result):
        raise DataError(f"A likelihood-ratio test takes two fits, not {quote(fit)}.")
    if reason := dependence(fit.model):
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


def _check_comparable(small: Result, large: Result) -> None:
    both = small, large
    if (
        not small.method.models_markers
        and not small.grid
        and small.model.strata != large.model.strata
    ):
        raise DataError("Partial likelihoods with other strata cannot be compared. Use the same.")
    for what, one, other in (
        ("methods", small.method.name, large.method.name),
        ("links", small.model.link, large.model.link),
        ("grids", small.grid, large.grid),
        (
            "kinds of truncation",
            *(fit.model.truncation * fit.method.models_markers for fit in both),
        ),
        ("numbers of causes", len(small.model.causes), len(large.model.causes)),
        ("rules for censored_inside", small.model.censored_inside, large.model.censored_inside),
    ):
        if one != other:
            raise DataError(
                f"The fits have different {what}, {quote(one)} and {quote(other)}, so neither is "
                "a special case of the other. Use the same in both."
            )
    mine, theirs = ({marker.expression for marker in fit.model.markers} for fit in (small, large))
    if small.method.models_markers and mine != theirs:
        raise DataError(
            f"The fits are of different data: only one has {listing(sorted(mine ^ theirs))}, and "
            "a joint likelihood includes the markers' values. To judge a marker, use the "
            "interval of its association."
        )
    own, others = small._provenance.digests, large._provenance.digests
    shared = sorted(own.keys() & others.keys() - {WHOLE})
    if differ := [name for name in shared if own[name] != others[name]]:
        what = (
            "subjects, events or measurements"
            if RESPONSE in differ
            else listing(differ, 3, printable)
        )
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


def _warn(reason: str) -> None:
    message = f"{reason}, and the test cannot be trusted. See the fits' diagnostics."
    warn(message, ConvergenceWarning)
