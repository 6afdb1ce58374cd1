"""Marking the rows of a table that should not be taken at face value."""

import numpy as np

from jc_jax.design.parameters import Label
from jc_jax.guards.text import listing, quote


class RowFlags:
    """The flags and warnings that are gathered about one fit.

    Attributes
    ----------
    flags : dict
        A few words for each row that is not sound.
    no_error : bool array [rows]
        The rows for which a standard error has no meaning.
    warnings : list of str
        Each names a cause and a remedy.
    """

    def __init__(self, labels: list[Label], most_named: int) -> None:
        self._labels, self._most_named = labels, most_named
        self._kind = np.array([label.parameter for label in labels])
        self.flags: dict[int, str] = {}
        self.no_error = np.zeros(len(labels), dtype=bool)
        self.warnings: list[str] = []

    def _flag(self, rows: np.ndarray, words: str, withhold: np.ndarray | bool = False) -> None:
        """Add words to the flags of some rows. Those in `withhold` lose their standard error."""
        self.no_error |= withhold
        for row in np.flatnonzero(rows).tolist():
            self.flags[row] = f"{self.flags[row]}; {words}" if row in self.flags else words

    def _names(self, rows: np.ndarray) -> str:
        """Name the first few of some rows, as in "the slope of 'albumin'"."""
        labels = [self._labels[row] for row in np.flatnonzero(rows)]
        names = [f"the {label.parameter} of {quote(label.key)}" for label in labels]
        return listing(names, self._most_named, str)
