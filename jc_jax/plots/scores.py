"""Plots of the accuracy of predictions, for one model or several."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.errors import DataError
from jc_jax.model.options import check_choice
from jc_jax.plots.style import GREY, Axes, label, name_axes, new_axes, series
from jc_jax.prediction.accuracy import Accuracy

_TITLES = {"auc": "AUC (higher is better)", "brier": "Brier score (lower is better)"}


def accuracy(
    results: Accuracy | Mapping[str, Accuracy], *, metric: str = "auc", ax: "Axes | None" = None
) -> "Axes":
    """Draw a score with its interval for each landmark and horizon, beside that of no model.

    Parameters
    ----------
    results : Accuracy, or a dict of them by name
    metric : {"auc", "brier"}
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> risk, time, event = [0.8, 0.3, 0.4, 0.1], [1, 2, 5, 5], [1, 1, 0, 0]
    >>> scores = jc.score_risks(risk, time, event, landmark=0, horizon=2)
    >>> jc.plots.accuracy({"mine": scores}, metric="brier").get_ylabel()
    'Brier score (lower is better)'
    """
    check_choice(metric, "metric", _TITLES)
    tables = {name: result.scores for name, result in _named(results).items()}
    spans = pd.Index(np.concatenate([_spans(table) for table in tables.values()])).unique()

    ax = new_axes(ax)
    for number, (name, table) in enumerate(tables.items()):
        rows, look = table[table["metric"] == metric], series(number, linestyle="")
        x = spans.get_indexer(_spans(rows)) + 0.6 * (number - (len(tables) - 1) / 2) / len(tables)
        ax.vlines(x, rows["conf_low"], rows["conf_high"], color=look["color"])
        ax.plot(x, rows["estimate"], label=label(name) or "model", **look)
    null = pd.concat(tables.values()).query("metric == 'brier_null'")
    x, y = spans.get_indexer(_spans(null)), null["estimate"] if metric == "brier" else 0.5
    ax.hlines(np.broadcast_to(y, len(x)), x - 0.4, x + 0.4, GREY, ":", label="no model")
    ax.set_xticks(range(len(spans)), spans, rotation=90 * (len(spans) > 6))
    return name_axes(ax, "From landmark to horizon", _TITLES[metric])


def calibration(results: Accuracy | Mapping[str, Accuracy], *, ax: "Axes | None" = None) -> "Axes":
    """Draw each risk group's observed risk, with its interval, against its predicted risk.

    Parameters
    ----------
    results : Accuracy, or a dict of them by name
        Each landmark and horizon of each has a curve.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import jc_jax as jc
    >>> risk, time, event = [0.8, 0.3, 0.4, 0.1], [1, 2, 5, 5], [1, 1, 0, 0]
    >>> scores = jc.score_risks(risk, time, event, landmark=0, horizon=2, groups=2)
    >>> jc.plots.calibration(scores).get_xlabel()
    'Predicted risk'
    """
    curves = [
        (", ".join(filter(None, [name, span])), groups)
        for name, result in _named(results).items()
        for span, groups in result.calibration.groupby(_spans(result.calibration), sort=False)
    ]
    ax = new_axes(ax, (6.4, 4.6))
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, label="perfect")
    for number, (name, groups) in enumerate(curves):
        look = series(number)
        ax.vlines(
            groups["predicted"], groups["conf_low"], groups["conf_high"], look["color"], lw=0.8
        )
        ax.plot(groups["predicted"], groups["observed"], label=label(name), markersize=5, **look)
    return name_axes(ax, "Predicted risk", "Observed risk")


def _named(results: Any) -> dict[str, Accuracy]:
    """The results by name. A single result gets an empty name."""
    named = results if isinstance(results, Mapping) else {"": results}
    if not named or not all(isinstance(result, Accuracy) for result in named.values()):
        raise DataError(
            "results must come from fit.accuracy, jc.cross_validate or jc.score_risks, or be a "
            "dict of such results by name."
        )
    return {str(name): result for name, result in named.items()}


def _spans(table: pd.DataFrame) -> np.ndarray:
    """Each row's landmark and horizon as text, such as "1 to 5"."""
    pairs = zip(table["landmark"], table["horizon"], strict=True)
    return np.array([f"{landmark:g} to {horizon:g}" for landmark, horizon in pairs])
