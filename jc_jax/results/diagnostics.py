"""How a fit's optimisations and replicates ended, and what else its method has to report."""

import copy
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jc_jax.guards.text import counted, listing
from jc_jax.numerics.status import Status
from jc_jax.results.concerns import concerns
from jc_jax.results.estimates.rows import EFFECTS, FitRows, ReplicateCounts
from jc_jax.results.printing.blocks import Block, Paragraph, Printable, TextTable
from jc_jax.results.printing.digits import MISSING, number, p_value
from jc_jax.results.printing.display import warning_section
from jc_jax.results.printing.glossary import GLOSSES, heading, words

_MOST_LINES = 25
_MOST_CHECKS = 36
_ASSUMPTIONS = ["assumption", "marker", "finding", "p_value", "verdict", "option"]


class Diagnostics(Printable):
    """The diagnostics of a fit, as `Fit.diagnostics` gives them. Print them for an overview.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status > 0", grid=4
    ... )
    >>> diagnostics = model.fit(jc.datasets.pbc(), method="observed", bootstrap=100).diagnostics
    >>> diagnostics.converged, diagnostics.replicate_counts.failed
    (True, 0)
    """

    def __init__(self, rows: FitRows, far_measurements: pd.DataFrame | None = None) -> None:
        self._rows, self._estimate, self._far = rows, rows.record.estimate, far_measurements

    @property
    def converged(self) -> bool:
        """Whether every optimisation behind the estimates converged, and they are all finite."""
        all_converged = all(run.status == Status.CONVERGED for run in self._estimate.optimisations)
        return all_converged and bool(np.isfinite(self._rows.estimate).all())

    @property
    def optimisations(self) -> pd.DataFrame:
        """Each optimisation's ``step``, ``part``, ``status`` and number of ``evaluations``."""
        runs = [
            (run.step, run.part, run.status.label, run.evaluations)
            for run in self._estimate.optimisations
        ]
        return pd.DataFrame(runs, columns=["step", "part", "status", "evaluations"])

    @property
    def estimates(self) -> pd.DataFrame:
        """For each row of `tidy`, its Monte Carlo error and its diverged and missing replicates."""
        rows, error = self._rows, self._rows.monte_carlo_error
        table = rows.frame(rows.level).loc[:, "parameter":"std_error"]
        return table.assign(
            monte_carlo_error=np.nan if error is None else error,
            diverged=rows.diverged,
            no_value=rows.unknown,
            note=rows.notes,
        )

    @property
    def replicate_counts(self) -> ReplicateCounts:
        """How many replicates were ``requested``, ``converged``, ``diverged`` and ``failed``."""
        return self._rows.replicates or ReplicateCounts(0, 0, 0, 0)

    @property
    def replicates(self) -> pd.DataFrame:
        """Each bootstrap ``replicate``, its ``status``, and the method's figures for it."""
        _, status, details = self._rows.record.replicates or (None, (), {})
        labels = [Status(code).label for code in status]
        numbers = np.arange(1, len(labels) + 1)
        return pd.DataFrame({"replicate": numbers, "status": labels, **details}, copy=True)

    @property
    def details(self) -> dict[str, Any]:
        """The findings that are particular to the method, such as the strata that it pooled."""
        return copy.deepcopy(self._estimate.details)

    @property
    def far_measurements(self) -> pd.DataFrame | None:
        """The values far from their subject's path, farthest first. A saved fit has None.

        Each has its ``row`` in the visits, ``id``, ``marker``, ``time`` and ``value``, the value
        ``expected`` from the subject's others, and the ``distance`` between the two in SDs.
        """
        return None if self._far is None else self._far.copy()

    @property
    def assumptions(self) -> pd.DataFrame:
        """The checks of the markers' model, if the method has one, and of the hazard's form.

        Each row has the ``assumption``, the ``marker`` or other term, the ``finding``, its
        ``p_value``, the ``verdict`` and the ``option`` that would mend it. The verdict is "holds",
        "small effect" if a fault is clear but too small to matter, or "fails", which a warning
        names. One that "follows from ties" is explained by a floor, or by values carried forward.
        One that "follows from another" would be gone once a clearer fault was mended.
        """
        return pd.DataFrame(self._estimate.details.get("assumptions", []), columns=_ASSUMPTIONS)

    def _assumption_section(self) -> list[Block]:
        """The table of assumptions. Of very many it keeps the failures and smallest p-values."""
        table = self.assumptions
        if table.empty:
            return []
        rest: list[Block] = []
        if len(table) > _MOST_CHECKS:
            rank = table["p_value"].where(table["verdict"] != "fails", -1)
            shown = rank.groupby(table["assumption"]).rank(method="first") <= _MOST_CHECKS // 6
            rest = [Paragraph(f"The clearest of {len(table):,}. diagnostics.assumptions has all.")]
            table = table[shown]
        names, body = self._rows.names.markers, []
        for assumption, checks in table.groupby("assumption", sort=False):
            body += [[heading(assumption)]] + [
                [str(names.get(marker, marker)), finding, p_value(p), verdict, option]
                for _, marker, finding, p, verdict, option in checks.itertuples(index=False)
            ]
        header = ["Assumptions", "finding", "p-value", "verdict", "mended by"]
        return [TextTable(header, body, "<<.<<").without_empty_columns(), *rest]

    def _far_section(self) -> list[Block]:
        """The table of `far_measurements`, if there are any."""
        if self._far is None or self._far.empty:
            return []
        names = self._rows.names.markers
        body = [
            [str(row), str(subject), names[marker], *map(number, figures)]
            for row, subject, marker, *figures in self._far.itertuples(index=False)
        ]
        header = ["Far measurements: row", *self._far.columns[1:-1], "SDs away"]
        return _shortened(TextTable(header, body, "<<<...."))

    def _sections(self) -> list[list[Block]]:
        return [
            [Paragraph(f"Diagnostics: {self._rows.record.method.describe()}", "title")],
            *self._findings(),
            self._far_section(),
            warning_section(concerns(self._rows)),
        ]

    def _findings(self) -> list[list[Block]]:
        """The sections that a report shows. None of them names a subject."""
        details = {name: x for name, x in self._estimate.details.items() if name != "assumptions"}
        return [
            self._optimisation_section(),
            self._replicate_section(),
            self._row_section(),
            self._assumption_section(),
            *_detail_sections(details),
        ]

    def _optimisation_section(self) -> list[Block]:
        """A line for each step of the method, which counts how its optimisations ended."""
        body = []
        for step, runs in self.optimisations.groupby("step", sort=False):
            ends = []
            for status, parts in runs.groupby("status", sort=False)["part"]:
                ends.append(f"{len(parts):,} {status}")
                if status != "converged" and any(parts):
                    ends[-1] += f" ({listing(parts, 3, str)})"
            name = f"step {step}" if str(step)[:1].isdigit() else str(step)
            body.append([name, f"{runs.evaluations.max():,}", ", ".join(ends)])
        header = ["Maximisation", "likelihood evaluations (max.)", "outcome"]
        return [TextTable(header, body, "<><")] if body else []

    def _replicate_section(self) -> list[Block]:
        """How the bootstrap replicates ended, and the range of each figure that they recorded."""
        counts, replicates = self.replicate_counts, self._rows.record.replicates
        if replicates is None:
            return []
        overview = Paragraph(
            f"Of {counted(counts.requested, 'bootstrap replicates')}, {counts.converged:,} "
            f"converged, {counts.diverged:,} diverged and {counts.failed:,} failed."
        )
        body = []
        for name, values in replicates.details.items():
            if (known := values[np.isfinite(values)].astype(float)).size:
                figures = [f"{x:.3g}" for x in np.quantile(known, [0, 0.5, 1])]
                body.append([words(name), *figures, f"{np.count_nonzero(known):,}"])
        header = ["Per bootstrap replicate", "min.", "median", "max.", "replicates above 0"]
        return [overview, *([TextTable(header, body, "<>>>>")] if body else [])]

    def _row_section(self) -> list[Block]:
        """The hazard's rows that have a note or a Monte Carlo error, and a tally of other notes."""
        rows, error = self._rows, self._rows.monte_carlo_error
        noted = np.array([bool(note) for note in rows.notes])
        effects = np.isin(rows.parameter, EFFECTS)
        # The table of estimates has a note on each row of the markers, where it is often the same.
        of_markers = ~effects & (rows.parameter != "baseline")
        counts = Counter(
            (words(rows.parameter[row]), rows.notes[row])
            for row in np.flatnonzero(noted & of_markers)
        )
        kinds: dict[str, list[str]] = {}
        for (kind, note), count in counts.items():
            kinds.setdefault(note, []).append(f"{kind} ({count:,})")
        summary: list[Block] = [
            Paragraph(f"Estimates marked '{note}': {', '.join(tally)}.")
            for note, tally in kinds.items()
        ]
        chosen = np.flatnonzero((noted & ~of_markers) | (effects & (error is not None)))
        body = []
        for row in chosen.tolist():
            share = rows.monte_carlo_share[row]
            name = f"{words(rows.labels[row].parameter)} {rows.prefix(row)}{rows.name(row)}"
            error_text = MISSING if error is None else number(error[row])
            share_text = f"{share:.0%}" if np.isfinite(share) else MISSING
            body.append([name, number(rows.estimate[row]), error_text, share_text, rows.notes[row]])
        header = ["Estimates", "estimate", "Monte Carlo error", "share of std. error", ""]
        table = _shortened(TextTable(header, body, "<..><").without_empty_columns()) if body else []
        return [*table, *summary]


def _detail_sections(details: dict[str, Any]) -> Iterator[list[Block]]:
    """Lay out a method's `details`: a list of dictionaries as a table, and all else as a line."""
    tables = {
        name: value
        for name, value in details.items()
        if isinstance(value, list | tuple) and value and all(isinstance(x, dict) for x in value)
    }
    yield [
        Paragraph(
            f"{heading(name)}: {_detail_text(value)}"
            + (f" ({GLOSSES[name]})" if name in GLOSSES else "")
        )
        for name, value in details.items()
        if name not in tables
    ]
    for name, table in tables.items():
        keys = list(dict.fromkeys(key for row in table for key in row))
        if len(keys) < 2:
            yield [Paragraph(f"{heading(name)}: {_detail_text(table)}")]
            continue
        body = [[_detail_text(row.get(key)) for key in keys] for row in table]
        sides = "".join(">" if isinstance(table[0].get(key), int | float) else "<" for key in keys)
        grid = TextTable([words(key) for key in keys], body, sides)
        yield [Paragraph(heading(name)), *_shortened(grid)]


def _shortened(grid: TextTable) -> list[Block]:
    """A table cut to `_MOST_LINES` rows, followed by a count of the rows that were cut."""
    if len(grid.rows) <= _MOST_LINES:
        return [grid]
    rest = Paragraph(f"... and {len(grid.rows) - _MOST_LINES:,} more.")
    return [grid._replace(rows=grid.rows[:_MOST_LINES]), rest]


def _detail_text(value: Any, depth: int = 0) -> str:
    """Write any JSON value as a phrase. Long lists and deep nesting are cut short."""
    if isinstance(value, dict | list | tuple):
        if depth > 3:
            return "..."
        items = value.items() if isinstance(value, dict) else [(None, item) for item in value]
        parts = [
            f"{words(key)}: " * (key is not None) + _detail_text(x, depth + 1) for key, x in items
        ]
        rest = [f"and {len(parts) - _MOST_LINES:,} more"] * (len(parts) > _MOST_LINES)
        separator = "; " if isinstance(value, dict) else ", "
        text = separator.join(parts[:_MOST_LINES] + rest) or "none"
        return f"[{text}]" if depth else text
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    return MISSING if value is None else str(value)
