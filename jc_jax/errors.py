"""The one error and the two warnings that the package raises on purpose."""

import inspect
import sys
import threading
import warnings
from typing import Any

_notebook_cells: dict[str, int] = {}
"""For each warning of a result that this notebook has shown, the last cell that showed it."""


class DataError(ValueError):
    """A fault that the user can mend, in a table, a model, a saved fit or a checkpoint."""


class DataWarning(UserWarning):
    """The data could be used, but part of them was left out or looks suspect."""

    _can_wait = False
    """Whether a result's table is about to show this warning, so that the command need not."""


class ConvergenceWarning(UserWarning):
    """A fit finished, but some of its numbers should not be taken at face value."""


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Raise a warning that points to the user's line, however deep in the package it arose."""
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] == "jc_jax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_result(message: str, category: type[Warning], *, is_urgent: bool = False) -> None:
    """Raise a warning that a result also prints under its table, so that a reader meets it once.

    The command line leaves such a warning to the table, unless it `is_urgent`, which means that it
    is worth hearing before a long wait. A notebook shows it at once, and the table then only points
    to it: see `was_shown_in_notebook`.
    """
    warning = category(message)
    if isinstance(warning, DataWarning):
        warning._can_wait = not is_urgent
    # The hook below belongs to the whole process, so only one thread may replace it.
    if (cell := _running_cell()) is None or threading.current_thread() != threading.main_thread():
        warn(warning)
        return
    show = warnings.showwarning

    # Python calls this only if the user's filters let the warning through.
    def show_and_note(*arguments: Any, **options: Any) -> None:
        _notebook_cells[message] = cell
        show(*arguments, **options)

    warnings.showwarning = show_and_note
    try:
        warn(warning)
    finally:
        warnings.showwarning = show


def was_shown_in_notebook(message: str, *, by_this_cell: bool) -> bool:
    """Say whether this notebook, or its running cell, has shown a warning of `warn_of_result`."""
    if by_this_cell:
        return message in _notebook_cells and _notebook_cells[message] == _running_cell()
    return message in _notebook_cells


def _running_cell() -> int | None:
    """Give the number of the cell that IPython is running, or None outside IPython."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return None if shell is None else int(shell.execution_count)
