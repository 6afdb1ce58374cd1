"""Plots of the parts of a hazard that change with time: the baseline, and an association."""

from typing import cast

import numpy as np

from jc_jax.design.hazard.bases import TimeBasis
from jc_jax.design.hazard.features import Feature
from jc_jax.design.hazard.matrices import HazardDesign
from jc_jax.design.markers.working import FittedMeasurement
from jc_jax.design.shapes import FittedShape
from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.methods.record import Record
from jc_jax.model.association import FORMS
from jc_jax.numerics.uncertainty import percentile_spread
from jc_jax.plots.arguments import check_fit
from jc_jax.plots.style import GREY, Axes, label, log_axis, name_axes, new_axes, series, time_label
from jc_jax.prediction.times import event_deciles
from jc_jax.results.printing.digits import percent
from jc_jax.results.printing.sampling import strata_levels
from jc_jax.results.result import Result

_MOST_CURVES = 8


def baseline(fit: Result, *, cause: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the baseline hazard with its band, for each cause and over each stratum's follow-up.

    It is the hazard of a subject whose markers and covariates stay at their means in the data.
    The table gives it at zero, which may be far from any subject. A true value that the data do not
    show directly, such as a log odds, stays at its fitted mean at the median time of the events.

    Parameters
    ----------
    fit : Fit
    cause : str, optional
        The only one to draw, of several.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status == 2"
    ... )
    >>> jc.plots.baseline(model.fit(jc.datasets.pbc())).get_ylabel()
    'Hazard at the means'
    """
    design, chosen = check_fit(fit)._record.design, fit._cause(cause)
    model, time, curves = design.model, _times(design.hazard), {}
    shifts = _shifts_to_means(fit._record)
    for c, hazard in enumerate(design.hazard.causes):
        for s, level in enumerate(strata_levels(design) or [""] if chosen in (None, c) else []):
            weights = _weights_at_means(fit._record, c, s, time, shifts)
            name = ", ".join(filter(None, [hazard.cause, level and f"{model.strata} = {level}"]))
            curves[name or "estimate"] = _band(fit, design.hazard.places[c], weights, hazard.offset)
    if len(curves) > _MOST_CURVES:
        raise DataError(f"{len(curves)} baselines are too many to draw. See them in fit.tidy().")
    with np.errstate(over="ignore"):
        if model.is_continuous:
            # On the standard scale, the unit of time is the whole span of follow-up.
            scale = "Hazard"
            curves = {name: np.exp(eta) / design.hazard.span for name, eta in curves.items()}
        elif model.competes:
            scale = "Rate or odds in an interval,"
            curves = {name: np.exp(eta) for name, eta in curves.items()}
        else:
            scale = "Chance in an interval,"
            curves = {name: design.hazard.link.hazard(eta) for name, eta in curves.items()}
    ax = _draw(fit, ax, time, curves)
    log_axis(ax)
    return name_axes(ax, time_label(model), label(f"{scale} at the means", 28))


def association(
    fit: Result, term: str | None = None, *, cause: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw an association that changes with time, with its band.

    Parameters
    ----------
    fit : Fit
        With an association that has ``over_time`` or ``by_interval``.
    term : str, optional
        As in the tidy table, without its times. The default is the first that changes.
    cause, ax
        As for `baseline`.

    Examples
    --------
    >>> import jc_jax as jc
    >>> marker = jc.Marker("log(bili)", association=jc.Association(over_time=jc.Spline([1500])))
    >>> model = jc.JointModel(marker, id="id", time="day", event_time="futime", event="status == 2")
    >>> jc.plots.association(model.fit(jc.datasets.pbc())).get_ylabel()
    'log(bili) (log hazard)'
    """
    whole, chosen = check_fit(fit)._record.design.hazard, fit._cause(cause)
    terms = list(
        dict.fromkeys(
            feature.term_without_times for feature in whole.features if feature.term_without_times
        )
    )
    if not terms:
        raise DataError(
            "No association of this fit changes with time. Fit one with "
            "Association(over_time=Spline([3])), or on a grid with by_interval=True."
        )
    if (term := terms[0] if term is None else term) not in terms:
        raise DataError(f"{quote(term)} does not change with time. Use {listing(terms, 10)}.")
    time, curves = _times(whole), {}
    for c, (hazard, place) in enumerate(zip(whole.causes, whole.places, strict=True)):
        rows = [
            j for j, feature in enumerate(hazard.features) if feature.term_without_times == term
        ]
        if rows and chosen in (None, c):
            weights = np.array([hazard.acts(hazard.features[j], time) for j in rows])
            curves[hazard.cause or "estimate"] = _band(fit, place[rows], weights, 0.0)
    ax = _draw(fit, ax, time, curves)
    ax.axhline(0, color=GREY, linewidth=0.8)
    name = fit._rows.names.of(whole.labels[0]._replace(term=term, form=""))
    return name_axes(ax, time_label(fit.model), label(f"{name} ({whole.link.scale})", 28))


def _weights_at_means(
    record: Record, cause: int, stratum: int, time: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """The weights w(t) [coefficients, times] for which the predictor is (β − offset)·w(t).

    β holds one cause's coefficients on the user's scale. The subject is in the `stratum`, has the
    mean covariates, and has constant markers that lie `shifts` from the centres of their standard
    scales. The weights are NaN outside the stratum's follow-up.
    """
    design = record.design
    hazard, levels = design.hazard.causes[cause], strata_levels(design)
    columns = design.scaling.user_columns[:, 0].copy()
    # The indicators of the strata are the tables' last columns.
    last = 1 + len(design.scaling.covariates)
    columns[last - len(levels[1:]) : last] = np.arange(1, len(levels)) == stratum
    at_means = hazard.level @ np.linalg.inv(design.scaling.user_columns) @ columns
    if design.model.is_continuous:
        basis = cast(TimeBasis, hazard.basis).at(time[:, None], np.array([stratum]))
        weights = at_means @ basis[..., 0].T
    else:
        weights = at_means[:, hazard.interval_of(time)]
    weights = hazard.to_standard.transposed(weights)
    for j, feature in enumerate(hazard.features):
        # Any other form is zero for a constant path with no random effect.
        if not feature.is_line:
            at_mean = _nonlinear_at_means(record, feature, shifts) * columns[feature.column]
            weights[j] = at_mean * hazard.acts(feature, time)
        elif FORMS[feature.association.form].measures == "level":
            shift = shifts[list(feature.markers)].mean() * columns[feature.column]
            weights[j] += shift * hazard.acts(feature, time)
    for j, term in enumerate(hazard.covariates, hazard.baselines.stop):
        if (shape := term.shape) and not term.is_line:  # The curve at the mean, and not its mean.
            mean, _ = design.scaling.moments(term.is_varying)[shape.curve.column or 0]
            at_mean = shape.values(np.array(mean), shape.user)[term.function]
            weights[j] = at_mean * hazard.acts(term, time)
    if design.coding.strata:
        start, end = design.coding.strata[cause][stratum].follow_up
        weights[:, (time < start) | (time > end)] = np.nan
    return weights


def _nonlinear_at_means(record: Record, feature: Feature, shifts: np.ndarray) -> float:
    """What a curved association or a product multiplies, for constant markers at their means."""
    design, (p,), shape = record.design, feature.markers, cast(FittedShape, feature.shape)
    means = design.paths.marker_centre + shifts
    x = np.array(means[p] * (FORMS[feature.association.form].measures == "level"))
    if not shape.has_line:
        fitted = FittedMeasurement(design, design.to_standard(record.estimate.parameters), p)
        scores = design.measurement.scores(p)
        return float(fitted.family.mean(x, fitted.parameters, scores))
    other = 1.0 if feature.partner is None else means[feature.partner]
    if feature.varying is not None:
        other, _ = design.scaling.time_varying[feature.varying]
    return float(shape.values(x, shape.user)[feature.function] * other)


def _shifts_to_means(record: Record) -> np.ndarray:
    """How far each marker's mean true value lies from the centre of its standard scale.

    That centre comes from the mean of the measurements. It is not the mean of the true values if
    these are on a latent scale, or if limits or visit covariates come between the two.
    """
    design, usage, paths = record.design, record.usage, record.design.paths
    shifts = np.zeros(len(paths.markers))
    if (fitted := design.to_standard(record.estimate.parameters).markers) is None:
        return shifts
    if design.model.is_continuous:
        median = np.median(event_deciles(design.coding) or design.coding.knots)
    else:
        median = np.median(np.repeat(design.hazard.times, usage.interval_events))
    # The standard covariates are centred, so the first column is the path at their means.
    mean_paths = fitted.fixed_effects[:, 0].reshape(len(shifts), paths.width)
    for p, marker in enumerate(paths.markers):
        is_censored = usage.beyond_limits and any(usage.beyond_limits[p])
        if marker.distribution.scale or marker.visit_covariates or is_censored:
            shifts[p] = paths.marker_scale[p] * paths.basis(p, np.array(median)) @ mean_paths[p]
    return shifts


def _times(hazard: HazardDesign) -> np.ndarray:
    """The times to draw. They lie inside follow-up, as Weibull's hazard may be infinite at 0."""
    return hazard.grid[0] + hazard.span * (np.arange(600) + 0.5) / 600


def _band(
    fit: Result, rows: np.ndarray, weights: np.ndarray, offset: np.ndarray | float
) -> np.ndarray:
    """The estimate and percentile limits [3, times] of (β − offset)·weights, for some `rows`."""
    record = fit._record
    draws = np.empty((0, len(rows))) if record.draws is None else record.draws.hazard[:, rows]
    _, *limits = percentile_spread((draws - offset) @ weights, fit.level)
    return np.array([(record.estimate.parameters.hazard[rows] - offset) @ weights, *limits])


def _draw(
    fit: Result, ax: "Axes | None", time: np.ndarray, curves: dict[str, np.ndarray]
) -> "Axes":
    """Draw each named curve from `_band` as a line within its band."""
    ax = new_axes(ax)
    for number, (name, (estimate, low, high)) in enumerate(curves.items()):
        look = series(number, marker="")
        ax.plot(time, estimate, label=label(name), **look)
        ax.fill_between(time, low, high, fc=look["color"], alpha=0.18)
    if fit._record.draws is not None:
        ax.fill_between([], [], [], fc=GREY, alpha=0.25, label=f"{percent(fit.level)} interval")
    return ax
