"""The result of fitting a `MixedModel`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jc_jax.data.study import Omission
from jc_jax.guards.text import counted, listing
from jc_jax.mixed_model import MixedModel
from jc_jax.mixed_model.rows import MixedTable
from jc_jax.model.options import check_level
from jc_jax.results.estimates.names import factor_references
from jc_jax.results.printing import display
from jc_jax.results.printing.blocks import Block, Paragraph, Printable
from jc_jax.results.printing.marker_tables import marker_sections


@dataclass(frozen=True)
class MixedUsage:
    """Counts of what a fit used and left out."""

    subjects: int
    visits: int
    measurements: tuple[int, ...]
    """The number of values used of each marker."""
    left_out: tuple[Omission, ...]


class MixedEstimates(NamedTuple):
    """All that was estimated, on the user's scale."""

    rows: MixedTable
    fixed_covariance: np.ndarray
    random_labels: list[tuple[str, str]]
    random_covariance: np.ndarray
    pairs: pd.DataFrame
    projection: dict[str, float]
    warnings: tuple[str, ...]


Estimates = MixedEstimates
"""The name by which earlier releases pickled that class."""


class MixedFit(Printable):
    """A fitted mixed model, as `MixedModel.fit` returns it. Print it for a table.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.MixedModel(["log(bili)", "log(albumin)"], id="id", time="day / 365.25")
    >>> fit = model.fit(jc.datasets.pbc())
    >>> fit.usage.subjects, fit.pairs.status.tolist()
    (312, ['converged'])
    >>> list(fit.random_covariance.index[:2])
    [('log(bili)', 'intercept'), ('log(bili)', 'slope')]
    >>> fit.fixed_covariance.loc["slope", "slope"].shape
    (2, 2)
    """

    def __init__(
        self,
        model: MixedModel,
        usage: MixedUsage,
        data_warnings: tuple[str, ...],
        estimates: MixedEstimates,
    ) -> None:
        self._model, self._usage = model, usage
        rows = replace(estimates.rows, markers=model.markers)
        self._data_warnings, self._estimates = data_warnings, estimates._replace(rows=rows)

    @property
    def model(self) -> MixedModel:
        """The model that was fitted."""
        return self._model

    @property
    def level(self) -> float:
        """The coverage of the intervals."""
        return self._estimates.rows.level

    @property
    def usage(self) -> MixedUsage:
        """Counts of the ``subjects``, ``visits`` and ``measurements`` used, and ``left_out``."""
        return self._usage

    @property
    def log_likelihood(self) -> float | None:
        """The log-likelihood with all constants, on the user's scale; None beyond two markers."""
        pairs = self._estimates.pairs
        return float(pairs.log_likelihood.item()) if len(pairs) == 1 else None

    @property
    def random_covariance(self) -> pd.DataFrame:
        """The covariance of the random effects, labelled by ``marker`` and ``effect``."""
        index = pd.MultiIndex.from_tuples(self._estimates.random_labels, names=["marker", "effect"])
        return pd.DataFrame(self._estimates.random_covariance, index, index, copy=True)

    @property
    def fixed_covariance(self) -> pd.DataFrame:
        """The sandwich covariance of the fixed effects, labelled by ``parameter`` and ``term``.

        They are the first rows of `tidy`. One that has no standard error has NaN here.
        """
        rows, covariance = self._estimates.rows, self._estimates.fixed_covariance
        labels = [label[:2] for label in rows.labels[: len(covariance)]]
        index = pd.MultiIndex.from_tuples(labels, names=["parameter", "term"])
        unknown = np.isnan(rows.std_error[: len(covariance)])
        return pd.DataFrame(np.where(unknown[:, None] | unknown, np.nan, covariance), index, index)

    @property
    def pairs(self) -> pd.DataFrame:
        """How the fit of each pair ended.

        The columns are ``markers``, ``status``, ``evaluations``, the ``subjects`` who have both,
        the number of ``random_effects``, their ``covariance_rank``, and ``log_likelihood``.
        """
        return self._estimates.pairs.copy()

    @property
    def projection(self) -> dict[str, float]:
        """What it took to make the averaged covariance positive semidefinite.

        A negative ``smallest_eigenvalue`` of the correlation matrix called for a projection, whose
        size is the ``largest_change_in_a_correlation``.
        """
        return dict(self._estimates.projection)

    @property
    def data_warnings(self) -> tuple[str, ...]:
        """The text of each `DataWarning`."""
        return self._data_warnings

    @property
    def convergence_warnings(self) -> tuple[str, ...]:
        """The text of each `ConvergenceWarning`."""
        return self._estimates.warnings

    def tidy(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the estimates as a table, with the markers' rows of `Fit.tidy`.

        Parameters
        ----------
        level : float, optional
            The coverage of the intervals. The default is that of the fit.

        Returns
        -------
        DataFrame
            Its ``p_value`` is from a Wald test. A ``note`` column follows if any row should not be
            taken at face value.
        """
        level = self.level if level is None else check_level(level)
        return replace(self._estimates.rows, level=level).frame()

    def _sections(self) -> list[list[Block]]:
        markers = self.model.markers
        how = "maximum likelihood" + " by pairs, averaged" * (len(markers) > 2)
        return [
            [Paragraph(f"Mixed model of {counted(len(markers), 'markers')}: {how}", "title")],
            [Paragraph(line) for line in self._data_lines()],
            *marker_sections(self._estimates.rows, markers, brief=True),
            [Paragraph(line) for line in self._notes()],
            display.warning_section([*self.data_warnings, *self.convergence_warnings]),
        ]

    def _data_lines(self) -> Iterator[str]:
        """The printed lines that say which data were used and left out."""
        model, usage = self.model, self.usage
        yield f"Time: {model.time}{f', in {model.unit}' if model.unit else ''}."
        yield f"Used {counted(usage.subjects, 'subjects')} and {counted(usage.visits, 'visits')}."
        for omission in usage.left_out:
            yield f"Left out {counted(omission.count, omission.what)}: {omission.reason}."
        gaps = [
            f"{usage.visits - count:,} of {marker.name}"
            for marker, count in zip(model.markers, usage.measurements, strict=True)
            if count < usage.visits
        ]
        if gaps:
            yield f"Values missing at the visits used: {listing(gaps, 6, str)}."

    def _notes(self) -> Iterator[str]:
        """The printed lines below the tables, on the intervals and on how the fit went."""
        yield from factor_references(self._estimates.rows.coding)
        yield (
            "Standard errors are from the sandwich. Intervals are Wald intervals, on the log "
            "scale for variances and SDs and on Fisher's for correlations. P-values are from "
            "two-sided Wald tests of zero."
        )
        if self.log_likelihood is not None:
            yield f"Log-likelihood {self.log_likelihood:.2f}."
        else:
            status = self._estimates.pairs.status
            yield f"{(status == 'converged').sum():,} of {len(status):,} pairs converged."
        if change := self.projection["largest_change_in_a_correlation"]:
            yield (
                "The averaged covariance was made positive semidefinite, which changed no "
                f"correlation by more than {change:.2g}."
            )
        yield "If subjects drop out because of their markers, this fit is biased: use JointModel."
