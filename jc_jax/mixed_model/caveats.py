"""The rows that should not be taken at face value, and those that get no interval."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jc_jax.design.parameters import MixedParameters
from jc_jax.design.table import ParameterTable
from jc_jax.guards.text import listing
from jc_jax.methods.flags import RowFlags
from jc_jax.methods.two_stage.pairwise.fitter import pair_names
from jc_jax.mixed_model.pairs import PairFit, PairFits
from jc_jax.mixed_model.rows import along_table
from jc_jax.mixed_model.support import effective_subjects

_FEW, _TOO_FEW = 20, 5
"""With this many subjects, the 95% interval of a plain mean covers 93% and 85% of the time."""
_FOR_A_VARIANCE = 3
"""A square is skewed, so its mean needs about this many times the subjects for that coverage."""
_MOVED = 0.5
"""A projection is reported if it moves an estimate by more than this many standard errors."""


class MixedCaveats(RowFlags):
    """The flags and warnings of one fit, which are worked out when it is made."""

    def __init__(self, pairs: PairFits, table: ParameterTable) -> None:
        super().__init__(table.labels, most_named=3)
        self._pairs, self._paths, self._table = pairs, pairs.paths, table
        self._unconverged()
        self._flat()
        self._singular()
        self._noiseless()
        self._few_subjects()

    def projection(self, change: np.ndarray, std_error: np.ndarray) -> None:
        """Flag the rows that moved far, by `change`, when the covariance was made semidefinite."""
        if (rows := (np.abs(change) > _MOVED * std_error) & ~self.no_error).any():
            self._flag(rows, "projected")
            self.warnings.append(
                "The pairs' covariances do not fit together into a valid matrix, and mending it "
                f"moved {self._names(rows)} by more than {_MOVED} standard errors. Do not rely on "
                "those intervals. Use fewer markers or random terms."
            )

    def _unconverged(self) -> None:
        """Withhold the intervals of all that depends on a pair whose fit did not converge."""
        failed = [not pair.converged for pair in self._pairs.fits]
        if any(failed):
            rows = self._share(lambda pair: MixedParameters(*[not pair.converged] * 3)) > 0
            self._flag(rows, "not converged", withhold=rows)
            self.warnings.append(
                f"The fit of {self._pair_names(failed)} did not converge, so the estimates marked "
                "'not converged' are not maxima and have no interval. Look for a marker that has "
                "no measurement error or gross outliers, or use fewer random terms."
            )

    def _flat(self) -> None:
        """Withhold the intervals of parameters in which a pair's likelihood is flat."""
        rows = self._share(lambda pair: pair.sensitivity.flat if pair.converged else None) > 0
        if rows.any():
            self._flag(rows, "not identified", withhold=rows)
            self.warnings.append(
                f"The likelihood is flat in {self._names(rows)}, so other values may fit as well "
                "and no interval is given. Subjects need more visits than a marker has random "
                "terms, and two markers need subjects who have both. Simplify the model, as by "
                "random='intercept'."
            )

    def _singular(self) -> None:
        """Flag the variances and correlations of pairs whose covariance is singular."""

        def is_singular(pair: PairFit) -> bool:
            return pair.converged and pair.sensitivity.rank < self._paths.random[pair.members].sum()

        def marks(pair: PairFit) -> MixedParameters:
            return MixedParameters(False, is_singular(pair), is_singular(pair))

        if any(singular := [is_singular(pair) for pair in self._pairs.fits]):
            # An average over mostly regular pairs is still nearly normal.
            withheld = self._share(marks) > 0.5
            self._flag((self._share(marks, spread=False) > 0) | withheld, "boundary", withheld)
            self.warnings.append(
                f"The covariance of the random effects is singular for {self._pair_names(singular)}"
                ": some combination of them does not vary. The fixed effects keep their intervals. "
                "A row marked 'boundary' has a rough one, or none if most of its pairs are "
                "singular. Use random='intercept' for a marker whose slopes hardly vary."
            )

    def _noiseless(self) -> None:
        """Withhold the intervals of the variances of a marker whose noise is estimated as zero."""

        def marks(pair: PairFit) -> MixedParameters:
            noiseless = pair.sensitivity.noiseless & pair.converged
            terms = np.repeat(noiseless, self._paths.width)
            return MixedParameters(False, terms[:, None] & terms, noiseless)

        if (rows := self._share(marks) > 0).any():
            self._flag(rows, "no measurement error", withhold=rows)
            self.warnings.append(
                f"The maximum has zero for {self._names(rows & (self._kind == 'residual_sd'))}, so "
                "such a marker's variances and correlations have no interval. It may have too few "
                "values a subject to tell noise from random effects: try random='intercept'."
            )

    def _few_subjects(self) -> None:
        """Flag the rows that few subjects inform, since a sandwich is too narrow for them."""
        everyone = self._pairs.everyone
        repeated = (everyone.data.count > 1).sum(axis=1)
        both = np.minimum.outer(repeated, repeated)
        for pair in self._pairs.fits:
            place = pair.members, pair.members[::-1]
            both[place] = np.minimum(both[place], pair.subjects)
        # The margin keeps rounding from putting exactly five subjects below five.
        fixed = effective_subjects(self._paths, everyone) + 1e-6
        support = self._by_marker(fixed, both / _FOR_A_VARIANCE, repeated / _FOR_A_VARIANCE)
        if (rows := (support < _FEW) & ~self.no_error).any():
            self._flag(rows, "few subjects", withhold=rows & (support < _TOO_FEW))
            self.warnings.append(
                f"Few subjects inform {self._names(rows)}. A sandwich interval is then too "
                "narrow, and with very few subjects none is given. Merge rare levels of a "
                "covariate, put knots where there are visits, or read those intervals as rough."
            )

    def _share(self, marks: Callable[[PairFit], Any], spread: bool = True) -> np.ndarray:
        """For each row, the share of its pairs that mark it.

        `marks` gives booleans that broadcast to a pair's fixed effects, covariance and noise.
        The user's scale mixes the terms of a marker, so a mark on one counts for all. With
        `spread`, a correlation is also marked through the variances that divide it.
        """
        paths, markers = self._paths, len(self._paths.markers)
        path, covariance, noise = self._pairs.average(marks)
        blocks = covariance.reshape(markers, paths.width, markers, paths.width).max(axis=(1, 3))
        if spread:
            blocks = np.maximum(blocks, np.maximum.outer(*[np.diag(blocks)] * 2))
        sizes = paths.mean_maps.any(axis=1).sum(axis=1)
        fixed = np.repeat(path.reshape(markers, -1).max(axis=1), sizes)
        return self._by_marker(fixed, blocks, noise)

    def _by_marker(self, fixed: np.ndarray, blocks: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Lay out along the table a number for each fixed effect, pair of markers and noise.

        `blocks[p, q]` goes to every variance or correlation that involves the markers p and q.
        """
        owner = np.nonzero(self._paths.random)[0]
        square = blocks[np.ix_(owner, owner)]
        rows = along_table(self._table, fixed, square, noise)
        upper = square[np.triu_indices(len(owner), 1)]
        rows[self._kind == "correlation"] = upper
        return rows

    def _pair_names(self, chosen: list[bool]) -> str:
        names = pair_names(self._paths.markers)
        return listing([names[i] for i in np.flatnonzero(chosen)], 3)
