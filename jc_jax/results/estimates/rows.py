"""Each row's estimate, uncertainty and caveats: the source of every table and forest plot."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from jc_jax.methods.base import NO_INTERVAL, Optimisation
from jc_jax.methods.record import Record
from jc_jax.numerics.status import Status
from jc_jax.numerics.uncertainty import (
    Spread,
    percentile_floor,
    percentile_p,
    percentile_spread,
    wald_spread,
    widened,
)
from jc_jax.results.estimates.names import Names, references
from jc_jax.results.estimates.p_values import has_test, wald_p
from jc_jax.results.estimates.variables import HazardVariables
from jc_jax.results.printing.digits import LARGEST_LOG

IntervalSource = Literal["bootstrap", "wald", "posterior", "none"]
"""Where a fit's standard errors and intervals come from."""

EFFECTS = ("association", "hazard_covariate")
"""The parameters whose exponential is a ratio, if the link has one."""


@dataclass(frozen=True)
class ReplicateCounts:
    """What became of the bootstrap replicates."""

    requested: int
    converged: int
    diverged: int
    """Replicates with no finite maximum. They count in the percentiles, as ±∞ in some rows."""
    failed: int
    """Replicates whose optimisation failed. They are left out of the percentiles."""


class FitRows:
    """The estimates of a fit with their uncertainty, as arrays along the rows of the tidy table.

    The rows are those of `Design.table`. The associations come first, so that association j of the
    hazard is row j.
    """

    def __init__(self, record: Record) -> None:
        self.record, self.level = record, record.level
        self.labels = record.design.table.labels
        self.parameter = np.array([label.parameter for label in self.labels])
        self.estimate = record.design.table.values(record.estimate.parameters)
        flags = record.estimate.flags
        self.withheld = np.array([flags.get(row) == NO_INTERVAL for row in range(len(self.labels))])
        """The rows for which the method says that its draws do not measure the uncertainty."""
        self.freedom = record.estimate.freedom
        """Each row's degrees of freedom, if the fit has weights or clusters."""
        if self.freedom is None and (shared := record.estimate.details.get("degrees_of_freedom")):
            self.freedom = np.full(len(self.labels), shared)
        self.limits = "range" if record.method.is_penalised else "interval"
        """What a reader should call each row's two limits."""
        self.ratio = record.design.hazard.link.ratio
        """The name of the ratio that exp(coefficient) is, if the link has one."""
        self.names = Names(record.design.model.markers, record.design.model.covariate_labels)
        self.source: IntervalSource = "none"
        self.replicates = None
        if record.replicates is not None:
            self.source, status = "bootstrap", record.replicates.status
            self.replicates = ReplicateCounts(
                requested=len(status),
                converged=int(np.sum(status == Status.CONVERGED)),
                diverged=int(np.sum(status == Status.DIVERGED)),
                failed=int(np.sum(status > Status.DIVERGED)),
            )
        elif record.estimate.std_error is not None:
            self.source = "wald"
        elif record.estimate.draws is not None:
            self.source = "posterior"

    @cached_property
    def hazards(self) -> list[HazardVariables]:
        """Each cause's hazard, as a function of named variables."""
        design = self.record.design
        return [HazardVariables(design, cause) for cause in range(len(design.hazard.causes))]

    @cached_property
    def sample(self) -> np.ndarray:
        """The replicates or draws [draws, rows] that set the intervals. Wald's have none."""
        draws = None if self.source == "wald" else self.record.sample
        if draws is None:
            return np.empty((0, len(self.labels)))
        return self.record.design.table.values(draws)

    def for_percentiles(self, sample: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """Widen a `sample` of some `rows` to Student's tails, if it resampled clusters."""
        freedom, clusters = self.record.estimate.freedom, self.record.usage.clusters
        if freedom is None or clusters is None:
            return sample
        return widened(sample, freedom[rows], clusters, self.parameter[rows].tolist())

    @cached_property
    def _percentile_sample(self) -> np.ndarray:
        return self.for_percentiles(self.sample, slice(None))

    @cached_property
    def diverged(self) -> np.ndarray:
        """For each row, the number of values in `sample` that are ±∞."""
        return np.isinf(self.sample).sum(axis=0)

    @cached_property
    def unknown(self) -> np.ndarray:
        """For each row, the number of values in `sample` that are missing."""
        return np.isnan(self.sample).sum(axis=0)

    @cached_property
    def too_few(self) -> np.ndarray:
        """Whether each row lost over half its sample. The rest are too selected for an interval."""
        requested = self.replicates.requested if self.replicates else len(self.sample)
        return 2 * (len(self.sample) - self.unknown) < requested

    @cached_property
    def unconverged(self) -> list[Optimisation]:
        """The optimisations that did not converge, apart from those that an infinity explains."""
        worst_explained = Status.CONVERGED if np.isfinite(self.estimate).all() else Status.DIVERGED
        return [run for run in self.record.estimate.optimisations if run.status > worst_explained]

    @cached_property
    def monte_carlo_error(self) -> np.ndarray | None:
        """Each finite estimate's Monte Carlo error, or None if the method reports none."""
        error = self.record.estimate.monte_carlo_error
        return None if error is None else np.where(np.isfinite(self.estimate), error, np.nan)

    @cached_property
    def monte_carlo_share(self) -> np.ndarray:
        """The Monte Carlo error as a share of the standard error, or NaN if either is lacking."""
        error = np.nan if self.monte_carlo_error is None else self.monte_carlo_error
        return error / np.where(self.spread.std_error > 0, self.spread.std_error, np.nan)

    @cached_property
    def spread(self) -> Spread:
        """Each row's standard error and limits, at the level that was given to the fit."""
        return self._spread_at(self.level)

    def _spread_at(self, level: float) -> Spread:
        """Each row's standard error and Wald or percentile limits, with the coverage `level`."""
        wald = self.record.estimate.std_error
        if self.source == "wald" and wald is not None:
            spread = wald_spread(self.estimate, wald, self.parameter.tolist(), level, self.freedom)
        else:
            spread = percentile_spread(self.sample, level, self._percentile_sample)
        blank = self.too_few | self.withheld | np.isnan(self.estimate)
        std_error, low, high = np.where(blank, np.nan, spread)
        return Spread(np.where(np.isinf(self.estimate), np.nan, std_error), low, high)

    @cached_property
    def p_value(self) -> np.ndarray:
        """Each row's p-value for a test of zero that agrees with its interval, or else NaN."""
        if self.source == "wald":
            p_values = wald_p(self.estimate, self.spread.std_error, self.parameter, self.freedom)
        elif self.source == "bootstrap" and not self.record.method.is_penalised:
            p_values = percentile_p(self._percentile_sample)
        else:
            return np.full(len(self.labels), np.nan)
        bounded = np.isfinite(self.spread.low) | np.isfinite(self.spread.high)
        is_tested = has_test(self.parameter, self.notes) & np.isfinite(self.estimate) & bounded
        return np.where(is_tested, p_values, np.nan)

    @cached_property
    def p_floor(self) -> np.ndarray:
        """The least p-value that each row's replicates can show; zero without them."""
        return percentile_floor(self.sample) * (self.source == "bootstrap")

    @cached_property
    def references(self) -> list[str]:
        """For each row of a factor's level, the level that it is compared with."""
        design = self.record.design
        return references(self.labels, design.model.markers, design.coding)

    @cached_property
    def notes(self) -> list[str]:
        """For each row, any reason not to take it at face value. Most rows have ""."""
        if not self.record.method.is_penalised:
            return self.caveats
        words = "penalised" + ": the range is no confidence interval" * (self.source == "bootstrap")
        marks = [words if parameter in EFFECTS else "" for parameter in self.parameter]
        return ["; ".join(filter(None, both)) for both in zip(marks, self.caveats, strict=True)]

    @cached_property
    def caveats(self) -> list[str]:
        """The `notes`, without the one that a penalty puts on every effect."""
        return ["; ".join(self._caveats(row)) for row in range(len(self.labels))]

    def _caveats(self, row: int) -> list[str]:
        flags = self.record.estimate.flags
        caveats = [flags[row]] if row in flags else []
        if not np.isfinite(self.estimate[row]):
            state = "diverged" if np.isinf(self.estimate[row]) else "not determined"
            return list(dict.fromkeys([state, *caveats]))
        if self.source == "wald" and np.isnan(self.spread.std_error[row]) and not caveats:
            caveats.append("no standard error")
        if self.ratio and self.parameter[row] in EFFECTS:
            logs = self.estimate[row], self.spread.low[row], self.spread.high[row]
            if any(LARGEST_LOG < abs(log) < np.inf for log in logs):
                caveats.append("ratio out of numeric range")
        if self.unconverged:
            caveats.append("not converged")
        if self.diverged[row]:
            caveats.append(f"diverged in {self.diverged[row]:,}")
        if self.unknown[row]:
            caveats.append(f"no value in {self.unknown[row]:,}")
        if self.diverged[row] or self.unknown[row]:
            caveats[-1] += f" of {len(self.sample):,}"
        if self.too_few[row]:
            caveats.append("too few left for an interval")
        return caveats

    def name(self, row: int) -> str:
        """What a reader calls the row, under the heading of its cause."""
        return self.names.of(self.labels[row])

    def prefix(self, row: int) -> str:
        """The row's cause and a colon, for lists in which rows of several causes stand together."""
        return f"{self.labels[row].cause}: " if self.labels[row].cause else ""

    def ratios(self, spread: Spread) -> dict[str, np.ndarray]:
        """The columns of odds or hazard ratios and their limits, if the link has any."""
        if not self.ratio:
            return {}
        logs = np.array([self.estimate, spread.low, spread.high])
        logs = np.where(np.isin(self.parameter, EFFECTS), logs, np.nan)
        names = (self.ratio, f"{self.ratio}_low", f"{self.ratio}_high")
        with np.errstate(over="ignore"):
            return dict(zip(names, np.exp(logs), strict=True))

    def term_columns(self, rows: Iterable[int]) -> dict[str, list[str]]:
        """The column ``term`` for some rows, and the column ``cause`` if the causes have names."""
        labels = [self.labels[row] for row in rows]
        terms, causes = [label.term for label in labels], [label.cause for label in labels]
        return {"term": terms, "cause": causes} if any(causes) else {"term": terms}

    def frame(self, level: float) -> pd.DataFrame:
        """The table of `Fit.tidy`. An optional column appears only if it applies to the fit."""
        spread = self.spread if level == self.level else self._spread_at(level)
        columns = {
            "parameter": [label.parameter for label in self.labels],
            **self.term_columns(range(len(self.labels))),
            "estimate": self.estimate,
            **spread.columns(),
            **self.ratios(spread),
        }
        if self.source in ("wald", "bootstrap") and not self.record.method.is_penalised:
            columns["p_value"] = self.p_value
            if self.record.estimate.freedom is not None:
                columns["df"] = self.record.estimate.freedom
        if (path := self.record.estimate.path) is not None and np.isfinite(path.frequency).all():
            others = len(self.labels) - len(path.frequency)
            columns["selection_frequency"] = np.r_[path.frequency, np.full(others, np.nan)]
        if self.monte_carlo_error is not None:
            columns["monte_carlo_error"] = self.monte_carlo_error
        if any(label.form not in ("", "value") for label in self.labels):
            columns["form"] = [label.form for label in self.labels]
        if any(self.references):
            columns["reference"] = self.references
        if any(self.notes):
            columns["note"] = self.notes
        return pd.DataFrame(columns, copy=True)
