"""A fit's draws as ArviZ objects. ArviZ 0.23 and 1.x differ, but both take xarray datasets."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jc_jax
from jc_jax.data.study import Study
from jc_jax.errors import DataError
from jc_jax.methods.base import Method
from jc_jax.results.estimates.rows import FitRows
from jc_jax.runtime.arviz_import import using_arviz

if TYPE_CHECKING:
    import xarray

_CHAIN_DIAGNOSTICS = ("mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat")
_SAMPLE = ("chain", "draw")


def has_subject_likelihood(rows: FitRows) -> bool:
    """Whether the draws are a posterior, by a method that has a likelihood for each subject."""
    function = type(rows.record.method).subject_log_likelihood
    return function is not Method.subject_log_likelihood and rows.source == "posterior"


def to_arviz(rows: FitRows, study: Study | None) -> Any:
    """The object of `Fit.to_arviz`. With a `study`, it includes each subject's log-likelihood."""
    import xarray

    record, values = rows.record, _chains(rows)
    if not values.size:
        raise DataError(
            "This fit has no replicates or draws to give to ArviZ. Fit with bootstrap=500."
        )
    variables, terms = {}, {}
    for parameter in dict.fromkeys(rows.parameter[~rows.withheld].tolist()):
        chosen = np.flatnonzero((rows.parameter == parameter) & ~rows.withheld)
        variables[parameter] = ((*_SAMPLE, f"{parameter}_term"), values[..., chosen])
        terms[f"{parameter}_term"] = [rows.labels[row].key for row in chosen]
    groups = {"posterior": _dataset(variables, terms)}
    groups["posterior"].attrs = {
        "inference_library": "jc-jax",
        "inference_library_version": jc_jax.__version__,
        "method": record.method.name,
        "draws": "normal approximation" if rows.source == "wald" else rows.source,
    }
    if _from_chains(rows):
        stats = record.estimate.sample_stats
        groups["sample_stats"] = _dataset({name: (_SAMPLE, a.copy()) for name, a in stats.items()})
    if study is not None and record.estimate.draws is not None:
        by_subject = record.method.subject_log_likelihood(
            record.design, study, record.estimate.draws
        )
        # A study's order depends on the model, and az.compare pairs subjects by position.
        ids = study.histories.ids.astype(str)
        order = np.argsort(ids, stable=True)
        joint = {"joint": ((*_SAMPLE, "subject"), by_subject[..., order])}
        groups["log_likelihood"] = _dataset(joint, {"subject": ids[order]})
    with using_arviz() as arviz:
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def summary(rows: FitRows) -> pd.DataFrame:
    """The table of `Fit.summary`.

    The mean and any diagnostics of chains are ArviZ's. The SD and the limits are the fit's, because
    those stay right when some draws are ±∞.
    """
    tail = 50 * (1 - rows.level)
    columns = {
        "estimate": rows.estimate,
        "mean": np.full(len(rows.labels), np.nan),
        "sd": rows.spread.std_error,
        f"eti_{tail:.10g}%": rows.spread.low,
        f"eti_{100 - tail:.10g}%": rows.spread.high,
        **rows.ratios(rows.spread),
    }
    if rows.source == "wald":
        columns["mean"] = rows.estimate
    elif len(rows.sample) > 1:
        columns |= _statistics(rows)
        blank = (rows.diverged > 0) | rows.too_few | rows.withheld
        columns["mean"] = np.where(blank, np.nan, columns["mean"])
    index = [f"{label.parameter}[{label.key}]" for label in rows.labels]
    return pd.DataFrame(columns, index=index, copy=True)


def _statistics(rows: FitRows) -> dict[str, np.ndarray]:
    """ArviZ's mean of each row and, for Markov chains, its diagnostics of convergence."""
    chains = _from_chains(rows)
    data = _dataset({"value": ((*_SAMPLE, "row"), _chains(rows))})
    kind = "all" if chains else "stats"
    # Infinite, missing and constant draws give NaN, as they should, with a warning a row.
    with using_arviz() as arviz, warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        statistics = arviz.summary(
            data, kind=kind, fmt="xarray", round_to="none", skipna=not chains
        )
    by_name = statistics["value"].transpose(..., "row").to_pandas()
    names = ("mean", *(_CHAIN_DIAGNOSTICS if chains else ()))
    return {name: by_name.loc[name].to_numpy() for name in names}


def _from_chains(rows: FitRows) -> bool:
    """Whether the draws come from Markov chains, for which R-hat has a meaning."""
    return rows.source == "posterior" and bool(rows.record.estimate.sample_stats)


def _chains(rows: FitRows) -> np.ndarray:
    """The draws as an array [chains, draws, rows]. Bootstrap replicates count as one chain."""
    draws = rows.record.estimate.draws
    if rows.source == "bootstrap" or draws is None:
        return rows.sample[None]
    return rows.record.design.table.values(draws)


def _dataset(variables: dict[str, Any], coords: dict[str, Any] | None = None) -> "xarray.Dataset":
    """An xarray dataset whose chains and draws are numbered from 0, as ArviZ expects."""
    import xarray

    data = xarray.Dataset(variables, coords)
    return data.assign_coords({name: np.arange(data.sizes[name]) for name in _SAMPLE})
