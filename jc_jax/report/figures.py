"""The plots that a report and an export hold, drawn without pyplot and so without a window."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from jc_jax import plots
from jc_jax.data.study import Study
from jc_jax.errors import ConvergenceWarning, DataError, DataWarning
from jc_jax.plots.estimates import STRONGEST
from jc_jax.plots.event_checks import default_against
from jc_jax.plots.hazard_ratios import shaped_terms
from jc_jax.plots.style import OURS
from jc_jax.prediction.dynamic.sharing import sharing
from jc_jax.results.estimates import units
from jc_jax.results.printing.ranking import strongest_first, strongest_markers
from jc_jax.results.result import Result

NAMES = (
    *("forest", "forest-per-sd", "penalty-path", "penalty-choice"),
    *("distributions", "correlations", "mean-paths"),
    *("baseline", "associations-over-time", "hazard-ratios", "hazard-form"),
    *("expected-events", "event-residuals"),
    *("simulated", "residuals", "random-effects"),
)
"""The name of every figure that an export may hold."""
_MOST_PANELS = 6
_DPI = 130
_CAVEATS = (DataWarning, ConvergenceWarning)


class Picture(NamedTuple):
    """A finished plot."""

    name: str
    caption: str
    png: bytes | None
    """None if it could not be drawn, and then the caption says why."""


class _Drawing(NamedTuple):
    """A `Picture` that is drawn, but not yet compressed."""

    name: str
    caption: str
    pixels: np.ndarray | None


class _FigurePlan(NamedTuple):
    """A figure that is yet to be drawn. Each panel is a function that draws on a given `ax`."""

    name: str
    caption: str
    panels: Sequence[Callable[..., Any]]
    size: tuple[float, float]
    """The size of one panel, in inches. A plot with many or long names enlarges it."""
    columns: int = 1


def pictures(fit: Result) -> list[Picture]:
    """Draw every figure that suits the fit. Those of the data need a fit that holds its study."""
    plans = [*_estimate_plans(fit), *(() if fit._study is None else _data_plans(fit, fit._study))]
    # Compression releases the GIL, so each figure is compressed while the next one is drawn.
    with sharing(), ThreadPoolExecutor(1) as compressor:
        drawings = (_draw(plan, fit.convergence_warnings) for plan in plans)
        return list(compressor.map(_compress, drawings))


def _estimate_plans(fit: Result) -> Iterator[_FigurePlan]:
    """Plan the figures that need only the estimates, and so suit a loaded fit too."""
    rows = fit._rows
    order = strongest_first(rows)
    terms = [rows.labels[j].key for j in (order if len(order) > _MOST_PANELS else sorted(order))]
    design, size = rows.record.design, (7.5, 1.4)
    forest = partial(plots.forest, fit, ratio=bool(rows.ratio))
    per_unit = dict.fromkeys(units.unit(design, feature) for feature in design.hazard.features)
    yield _FigurePlan("forest", f"The associations, {'; or '.join(per_unit)}.", [forest], size)
    start = "the start of follow-up" if fit.usage.median_entry is None else "the median entry"
    spread = (
        f"of the true values between subjects: for a level at {start}, and for a slope throughout"
        if design.models_markers
        else "of the measurements"
    )
    caption = f"The associations, per standard deviation (SD) {spread}. It follows each interval."
    if (path := rows.record.estimate.path) is not None:
        caption = "The associations, per standard deviation (SD) of the true path, as penalised."
    yield _FigurePlan("forest-per-sd", caption, [partial(forest, per_sd=True)], size)
    if path is not None:
        caption = "The associations as the penalty weakens, with the markers' model held as fitted."
        yield _FigurePlan("penalty-path", caption, [partial(plots.penalty_path, fit)], (7.5, 4.2))
    if path is not None and np.isfinite(path.deviance).all():
        caption = "The cross-validation by which the penalty's strength was chosen."
        panels = [partial(plots.penalty_choice, fit)]
        yield _FigurePlan("penalty-choice", caption, panels, (7.5, 3.4))
    if design.model.is_continuous:
        caption = (
            "The baseline hazard, for a subject whose markers and covariates stay at their means."
        )
        yield _FigurePlan("baseline", caption, [partial(plots.baseline, fit)], (7.5, 3.6))
    lines = (f for f in design.hazard.features if not f.association.is_curved)
    if changing := list(dict.fromkeys(f.term_without_times for f in lines if f.term_without_times)):
        caption = "The associations that change with time."
        panels = [partial(plots.association, fit, term) for term in changing[:_MOST_PANELS]]
        yield _FigurePlan("associations-over-time", caption, panels, (7.5, 3.2))
    # An association that only changes with time has the figure above.
    if shaped := [term for term in shaped_terms(rows) if term not in changing]:
        caption = "The effects that are curved, change with time, or depend on another term."
        panels = [partial(plots.hazard_ratio, fit, term) for term in shaped[:_MOST_PANELS]]
        yield _FigurePlan("hazard-ratios", caption, panels, (7.5, 3.2))
    if len(rows.sample):
        caption = f"The {rows.source} distribution of {_which(terms, 'association')}."
        panels = [partial(plots.distribution, fit, term) for term in terms[:_MOST_PANELS]]
        yield _FigurePlan("distributions", caption, panels, (4.8, 3.0), 2)
    if "correlation" in rows.parameter or not design.table.has_all_pairs:
        whose = "" if design.table.has_all_pairs else f" of the {STRONGEST} strongest markers"
        caption = f"The correlations of the random effects{whose}."
        yield _FigurePlan("correlations", caption, [partial(plots.correlations, fit)], (4.0, 3.0))


def _data_plans(fit: Result, study: Study) -> Iterator[_FigurePlan]:
    """Plan the figures that set the fit against its study."""
    markers = [marker.expression for marker in strongest_markers(fit._rows, _MOST_PANELS)]
    some, size = _which(fit.model.markers, "marker"), (7.5, 2.9)

    def by_marker(plot: Callable[..., Any]) -> list[partial[Any]]:
        return [partial(plot, fit, marker=marker) for marker in markers]

    def by_cause(plot: Callable[..., Any]) -> list[partial[Any]]:
        causes = list(fit.model.causes) if fit.model.competes else [None]
        return [partial(plot, fit, cause=cause) for cause in causes]

    by = "cause" if fit.model.competes else "interval"
    caption = f"The mean measured value of {some}, by the {by} of the event."
    yield _FigurePlan("mean-paths", caption, by_marker(plots.mean_paths), size)
    caption = "Observed and expected events. A point far outside its range suggests a poor fit."
    yield _FigurePlan("expected-events", caption, by_cause(plots.expected_events), (7.5, 3.6))
    if fit.model.is_continuous:
        caption = "Residuals of the event. The Cox–Snell curve should follow the dashed one."
        residuals = by_cause(plots.cox_snell)
        if default_against(fit, study) is not None:
            caption += " The martingale means should stay near zero."
            residuals += by_cause(plots.martingale)
        yield _FigurePlan("event-residuals", caption, residuals, size)
    checks = fit._record.estimate.details.get("assumptions", ())
    if faults := [row["plot"] for row in checks if "plot" in row]:
        caption = "The effects whose form fails its test, each as it would be if it were set free."
        panels = [partial(plots.hazard_form, fit, **fault) for fault in faults[:_MOST_PANELS]]
        yield _FigurePlan("hazard-form", caption, panels, (7.5, 3.2))
    if not fit.method.models_markers:
        return
    # A large study gets fewer replicates, to bound the time that they take.
    cost = fit.usage.visits * max(len(fit.model.markers) // 10, 1)
    count = int(np.clip(10**6 // cost, 40, 100))
    simulated = partial(plots.simulated, replicates=count, seed=fit.seed)
    curve = "Aalen–Johansen curves" if fit.model.competes else "Kaplan–Meier curve"
    caption = f"The {curve} and {some}, beside {count} studies simulated from the fit."
    yield _FigurePlan("simulated", caption, [*by_cause(simulated), *by_marker(simulated)], size)
    caption = f"The residuals of {some}. Their mean should stay near zero."
    yield _FigurePlan("residuals", caption, by_marker(plots.residuals), size)
    together = len(fit.model.markers) <= _MOST_PANELS
    qq = plots.random_effects_qq
    panels = [partial(qq, fit)] if together else by_marker(qq)
    caption = f"The random effects of {some}. Normal ones lie near the line."
    yield _FigurePlan("random-effects", caption, panels, (7.5, 4.2) if together else size)


def _which(names: Sized, noun: str) -> str:
    """Say which of some markers or associations have a panel: each, or only the strongest."""
    if len(names) <= _MOST_PANELS:
        return f"each {noun}"
    return f"the {_MOST_PANELS} strongest of the {len(names):,} {noun}s"


def _draw(plan: _FigurePlan, known: tuple[str, ...]) -> _Drawing:
    """Draw a figure, and add its warnings to its caption unless they are already `known`."""
    with warnings.catch_warnings(record=True) as caught:
        for category in _CAVEATS:
            warnings.simplefilter("always", category)
        pixels, remarks = _render(plan)
    for warning in caught:
        if warning.category in _CAVEATS:
            remarks.append(str(warning.message))
        elif "missing from font" in str(warning.message):
            remarks.append("The plot's font lacks some characters of the names.")
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    new = [remark for remark in dict.fromkeys(remarks) if remark not in known]
    return _Drawing(plan.name, " ".join([plan.caption, *new]), pixels)


def _render(plan: _FigurePlan) -> tuple[np.ndarray | None, list[str]]:
    """Give the pixels of the panels that can be drawn, and why the first of the rest cannot."""
    columns = min(plan.columns, len(plan.panels))
    rows = -(-len(plan.panels) // columns)
    figure = Figure((plan.size[0] * columns, plan.size[1] * rows), dpi=_DPI, layout="constrained")
    figure.set_gid(OURS)
    canvas = FigureCanvasAgg(figure)
    drawn, refusals = [], []
    for position, panel in enumerate(plan.panels, 1):
        ax = figure.add_subplot(rows, columns, position)
        ax.spines[["top", "right"]].set_visible(False)
        # The labels lie beyond the spines, so measuring those would only take time.
        ax.spines[:].set_in_layout(False)
        try:
            panel(ax=ax)
            drawn.append(panel)
        except DataError as error:
            refusals.append(f"Not drawn: {error}")
    if refusals:
        # Laid out again, the other panels leave no blank where this one would have stood.
        return _render(plan._replace(panels=drawn))[0] if drawn else None, refusals[:1]
    # This draws the figure once, where `savefig` would rehearse it first.
    canvas.draw()
    return np.asarray(canvas.buffer_rgba()), []


def _compress(drawing: _Drawing) -> Picture:
    """Turn a drawing's pixels into a PNG."""
    name, caption, pixels = drawing
    if pixels is None:
        return Picture(name, caption, None)
    content = io.BytesIO()
    metadata: dict[str, Any] = {"Software": None}  # None leaves matplotlib's entry out.
    imsave(content, pixels, format="png", origin="upper", dpi=_DPI, metadata=metadata)
    return Picture(name, caption, content.getvalue())
