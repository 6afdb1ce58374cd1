"""Plots that set the fitted hazard against the events."""

from typing import Any

import numpy as np

from jc_jax.data.kaplan_meier import kaplan_meier
from jc_jax.data.study import Study
from jc_jax.design.hazard.carried import last_values
from jc_jax.errors import DataError
from jc_jax.guards.numbers import check_seed
from jc_jax.guards.text import listing, quote
from jc_jax.methods.base import generator
from jc_jax.numerics.uncertainty import wald_spread
from jc_jax.plots.arguments import check_fit
from jc_jax.plots.style import COLOURS, GREY, Axes, dots, label, name_axes, new_axes, series
from jc_jax.prediction.scoring.jackknife import jackknife
from jc_jax.prediction.scoring.scores import risk_groups
from jc_jax.results.printing.digits import percent
from jc_jax.results.result import Result

_BINS = 8
_FEWEST_AT_RISK = 5
"""The curve of the residuals ends where only so many are left, since the rest is mostly noise."""
_LOWEST = -3.0
"""The floor of the axis. Martingale residuals have a long lower tail that would hide the means."""


def expected_events(
    fit: Result,
    visits: Any = None,
    subjects: Any = None,
    *,
    groups: int = 3,
    cause: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the observed events of each interval and risk group on the range that the fit expects.

    Parameters
    ----------
    fit : Fit
    visits, subjects : DataFrame, optional
        Any subjects with their event columns. The default is the fitted data.
    groups : int
        The number of risk groups in each interval.
    cause : str, optional
        One of several causes. The default is an event of any.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "x1", id="id", time="time", event_time="event_time", event="event", grid=range(5)
    ... )
    >>> fit = model.fit(jc.simulate(markers=1), method="exact")
    >>> jc.plots.expected_events(fit).get_ylabel()
    'Events'
    """
    table = check_fit(fit).expected_events(visits, subjects, groups=groups, cause=cause)
    interval, names = table["interval"].factorize()
    size = table.groupby("interval")["group"].transform("size")
    x = interval + 0.8 * (table["group"] - (size + 1) / 2) / groups
    low, high = table["expected_low"], table["expected_high"]

    ax = new_axes(ax)
    band = f"{percent(fit.level)} range"
    ax.bar(x, high - low, 0.6 / groups, low, color=GREY, alpha=0.25, label=band)
    ax.use_sticky_edges = False
    ax.hlines(table["expected"], x - 0.3 / groups, x + 0.3 / groups, "black", label="expected")
    ax.plot(x, table["observed"], "o", color=COLOURS[0], markersize=5, label="observed")
    step = -(-len(names) // 20)
    crowded = len(names) * max(map(len, names)) > 60
    ax.set_xticks(range(0, len(names), step), names[::step], rotation=90 * crowded)
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return name_axes(
        ax, "Interval, and within it risk group from low to high", _with_cause("Events", cause)
    )


def cox_snell(
    fit: Result,
    visits: Any = None,
    subjects: Any = None,
    *,
    cause: str | None = None,
    seed: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the Kaplan–Meier curve of the Cox–Snell residuals on that of a unit exponential.

    Parameters
    ----------
    fit, visits, subjects, cause, ax
        As for `expected_events`.
    seed : int
        For an event in a window, or in a grid's interval, the residual is drawn within it.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status == 2"
    ... )
    >>> jc.plots.cox_snell(model.fit(jc.datasets.pbc())).get_xlabel()
    'Cox–Snell residual'
    """
    rng = generator(check_seed(seed), "residuals")
    study, residuals = _event_residuals(fit, visits, subjects, cause)
    drawn, weight = residuals.drawn(rng), study.weights
    known = np.isfinite(drawn)
    drawn, event, weight = drawn[known], residuals.event[known], weight[known]
    at = np.linspace(0, np.sort(drawn)[-_FEWEST_AT_RISK:][0], 400)
    # The weights are scaled to Kish's effective sample size, which Greenwood's variance needs.
    curve = kaplan_meier(drawn, event, at, weight=weight * weight.sum() / (weight**2).sum())
    variance, freedom = curve.variance, None

    def curves(samples: np.ndarray) -> np.ndarray:
        weights = weight * samples
        return np.array([kaplan_meier(drawn, event, at, weight=w).survival for w in weights])

    if study.cluster is not None:
        _, variance, freedom = jackknife(curves, study.cluster[known], weight)
    limits = wald_spread(curve.survival, np.sqrt(variance), [""], fit.level, freedom)
    low, high = limits.low.clip(0), limits.high.clip(max=1)

    ax = new_axes(ax)
    band = f"{percent(fit.level)} interval"
    ax.fill_between(at, low, high, step="post", fc=COLOURS[0], alpha=0.2, label=band)
    ax.step(at, curve.survival, where="post", color=COLOURS[0], label="Kaplan–Meier")
    ax.plot(at, np.exp(-at), "--", color="black", label="if the model is right")
    return name_axes(ax, _with_cause("Cox–Snell residual", cause), "Share above")


def martingale(
    fit: Result,
    visits: Any = None,
    subjects: Any = None,
    *,
    against: str | None = None,
    cause: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the martingale residuals against what was known at entry, with their means in bins.

    Means that follow a curve call for a transform of that marker or covariate.

    Parameters
    ----------
    fit, visits, subjects, cause, ax
        As for `expected_events`.
    against : str, optional
        A numeric covariate, or a marker for its value at entry. The default is the first marker
        that most subjects have at entry, or else the first covariate that is a number.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status == 2"
    ... )
    >>> jc.plots.martingale(model.fit(jc.datasets.pbc())).get_xlabel()
    'log(bili) at entry'
    """
    study, residuals = _event_residuals(fit, visits, subjects, cause)
    if (against := against or default_against(fit, study)) is None:
        raise DataError(
            "Most subjects have no value of any marker at entry, and no covariate is a number. "
            "Name a term with against=, or check the fit with plots.cox_snell."
        )
    name, x = _at_entry(fit, study, against)
    known = np.isfinite(x + residuals.martingale)
    if not known.any():
        raise DataError(f"No subject has a value of {name}. Choose another, with against=.")
    x, y, weight = x[known], residuals.martingale[known], study.weights[known]
    group = risk_groups(x, _BINS)
    total = np.bincount(group, weight)
    centre, mean = (np.bincount(group, weight * values) / total for values in (x, y))
    variance, freedom = np.bincount(group, (weight * (y - mean[group])) ** 2) / total**2, None
    if study.cluster is not None:
        cluster, bins = study.cluster[known], group == np.arange(len(total))[:, None]
        variance, freedom = np.transpose(
            [_jackknife_of_a_mean(y[inside], cluster[inside], weight[inside]) for inside in bins]
        )

    ax = new_axes(ax)
    look = dots(len(x))
    ax.plot(x[y >= _LOWEST], y[y >= _LOWEST], ".", label="subject", **look)
    if (below := y < _LOWEST).any():
        ax.plot(x[below], np.full(below.sum(), _LOWEST), "v", label="further below", **look)
    ax.axhline(0, color="black", linewidth=0.8)
    limits = wald_spread(mean, np.sqrt(variance), [""], fit.level, freedom)
    ax.vlines(centre, limits.low, limits.high, COLOURS[0])
    ax.plot(centre, mean, label=f"mean, {percent(fit.level)} interval", **series(0))
    lacking = f" ({(~known).sum():,} subjects have none)" if not known.all() else ""
    return name_axes(ax, label(name + lacking, 55), _with_cause("Martingale residual", cause))


def _jackknife_of_a_mean(
    values: np.ndarray, cluster: np.ndarray, weight: np.ndarray
) -> tuple[float, float]:
    """The variance of a weighted mean over clusters, and its degrees of freedom."""
    _, variance, freedom = jackknife(
        lambda kept: kept @ (weight * values) / (kept @ weight), cluster, weight
    )
    return float(variance), freedom


def _event_residuals(
    fit: Result, visits: Any, subjects: Any, cause: str | None
) -> tuple[Study, Any]:
    """The study and its `EventResiduals`. Any warnings of the prediction are raised here."""
    from jc_jax.prediction.residuals.event_residuals import EventResiduals

    forecaster, study = check_fit(fit)._forecaster(), fit._outcomes(visits, subjects)
    residuals = EventResiduals(forecaster, study, fit._cause(cause))
    forecaster.warn()
    return study, residuals


def default_against(fit: Result, study: Study) -> str | None:
    """The term against which `martingale` draws by default, or None if there is no good one."""
    for marker in fit.model.markers:
        if np.isfinite(_at_entry(fit, study, marker.expression)[1]).mean() >= 0.5:
            return marker.expression
    numbers = (covariate for covariate in study.coding.covariates if covariate.levels is None)
    return next((term for covariate in numbers for term in covariate.terms), None)


def _at_entry(fit: Result, study: Study, against: str) -> tuple[str, np.ndarray]:
    """The name of a marker or a covariate, and each subject's value of it at entry.

    A later value would betray who survived, and so curve the means even under a true model.
    """
    histories, markers = study.histories, fit.model.markers
    slack = 1e-9 * np.ptp(study.coding.grid)
    for marker, measured in zip(markers, histories.measurements, strict=True):
        if against == marker.expression:
            (values,) = last_values(measured, study.entry[None] + slack, len(study.event))
            return f"{marker.name} at entry", values
    terms = [term for covariate in study.coding.covariates for term in covariate.terms]
    if against not in terms:
        choices = [*(marker.expression for marker in markers), *terms]
        raise DataError(f"The model has no term {quote(against)}. Use {listing(choices, 10)}.")
    return against, histories.covariates[terms.index(against)]


def _with_cause(name: str, cause: str | None) -> str:
    """An axis's name, followed by the cause if one was chosen."""
    return name if cause is None else label(f"{name}: {cause}", 30)
