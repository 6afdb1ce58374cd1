"""The tables of a penalised fit, and the words that say what they mean."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jc_jax.errors import DataError
from jc_jax.guards.text import counted
from jc_jax.methods.base import PenaltyPath
from jc_jax.results.estimates.rows import FitRows
from jc_jax.results.printing.blocks import TextTable
from jc_jax.results.printing.digits import interval, number, percent, ratio_and_limits
from jc_jax.results.printing.effects import readable
from jc_jax.results.printing.ranking import association_sds, strongest_first
from jc_jax.results.printing.tables import Line


def penalised_table(rows: FitRows, heading: str, entries: Sequence[str | int]) -> TextTable:
    """A hazard's rows under a penalty. They have no standard error and no test."""
    path, scale = rows.record.estimate.path, association_sds(rows)

    def cells(line: Line) -> list[str]:
        row = len(scale) if line.row is None else line.row
        per_sd = line.estimate * scale[row] if row < len(scale) else np.nan
        share = path.frequency[row] if path is not None and row < len(scale) else np.nan
        has_ratio = bool(rows.ratio) and np.isfinite(per_sd)
        return [
            line.name,
            number(line.estimate) if line.estimate else "0",
            interval(line.low, line.high, None) if np.isfinite(line.low + line.high) else "",
            "" if np.isnan(per_sd) else f"{per_sd:z.3f}" if per_sd else "0",
            ratio_and_limits(per_sd, np.nan, np.nan)[0] if has_ratio else "",
            "" if np.isnan(share) else f"{share:.0%}",
            "" if line.row is None else rows.caveats[row],
        ]

    ratio = f"{(rows.ratio or '').replace('_', ' ')} per SD"
    limits = f"{percent(rows.level)} range"
    header = [heading, "penalised estimate", limits, "per SD", ratio, "selected in", ""]
    lines = readable(rows, entries, tests=False)
    body = [[line] if isinstance(line, str) else cells(line) for line in lines]
    return TextTable(header, body, "<.>..><").without_empty_columns()


def describe_penalty(rows: FitRows) -> list[str]:
    """The notes that give the penalty's strength and explain the columns of `penalised_table`."""
    record, path = rows.record, rows.record.estimate.path
    if path is None:
        return []
    penalty = record.method.to_dict()["penalty"]
    strength = record.estimate.details["penalty_strength"]
    chosen = f"chosen by cross-validation in {penalty['folds']} folds"
    how = "as given" if penalty["strength"] else chosen
    kept = np.count_nonzero(rows.estimate[: len(path.sd)])
    can_select = penalty["mixture"] > 0
    keeps = f" It keeps {kept:,} of {counted(len(path.sd), 'associations')}." if can_select else ""
    lines = [
        f"The penalty has the strength {strength:.4g}, {how}.{keeps} An SD is that of the true "
        "path between subjects."
    ]
    if np.isfinite(path.frequency).all():
        lines.append(
            f"'Selected in' is the share of {counted(penalty['resamples'], 'resamples')} of the "
            "subjects in which the estimate is not zero, at that strength and with the markers' "
            "model held. It is no p-value: a marker with no effect may often be selected."
        )
    return lines


def path_of(rows: FitRows) -> PenaltyPath:
    """The fit's estimates along the strengths of its penalty. A fit with no penalty is refused."""
    if (path := rows.record.estimate.path) is None:
        raise DataError("This fit has no penalty. Fit with method=jc.Exact(penalty='lasso').")
    return path


def selection(rows: FitRows) -> pd.DataFrame:
    """The table of `Fit.selection`: the associations of a penalised fit, the strongest first."""
    path, order = path_of(rows), strongest_first(rows)
    estimate = rows.estimate[order]
    columns = {"estimate": estimate, "per_sd": estimate * path.sd[order], "selected": estimate != 0}
    return pd.DataFrame({**rows.term_columns(order), **columns, "frequency": path.frequency[order]})


def path_table(rows: FitRows) -> pd.DataFrame:
    """The table of `Fit.penalty_path`: a row for each strength and association."""
    path = path_of(rows)
    step, association = np.indices(path.estimate.shape).reshape(2, -1)
    return pd.DataFrame(
        {
            "strength": path.strength[step],
            **rows.term_columns(association),
            "estimate": path.estimate.ravel(),
            "per_sd": (path.estimate * path.sd).ravel(),
            "deviance": path.deviance[step],
            "deviance_error": path.std_error[step],
            "chosen": path.strength[step] == rows.record.estimate.details["penalty_strength"],
        }
    )
