"""A panel: many markers that are named at once, and become a `Marker` each when data are seen."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_MARKERS
from jc_jax.guards.numbers import whole_number
from jc_jax.guards.text import listing, quote
from jc_jax.model.expression import check_text
from jc_jax.model.marker import Marker
from jc_jax.model.options import as_tuple

_NOT_SHARED = ("expression", "label", "below", "above")
SHARED = tuple(field.name for field in fields(Marker) if field.name not in _NOT_SHARED)
"""The options of `Marker` that all markers of a panel can have alike."""


@dataclass(frozen=True, init=False, repr=False)
class Panel(Marker):
    """Markers named by a list, a pattern or all columns. It stands among a model's markers.

    A fit sets aside those that cannot be used, with a count and a reason, and its ``model`` has
    the rest. A column that the model uses in another way is never part of a panel.

    Parameters
    ----------
    columns : str or list of str
        Columns of the visits, expressions, or patterns such as ``"lab_*"``, in which ``*`` is any
        text and ``?`` any character. The default is every column.
    exclude : str or list of str
        Columns or patterns to leave out.
    log : bool
        Take the logarithm of each column that is positive and skewed to the right.
    least_subjects : int
        A marker that fewer subjects have is set aside.
    **options
        Options of `Marker` that every marker of the panel gets, such as ``random="intercept"``.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     jc.Panel(["bili", "a*"], exclude="ascites", log=True),
    ...     id="id",
    ...     time="day",
    ...     event_time="futime",
    ...     event="status == 2",
    ... )
    >>> model.check(jc.datasets.pbc()).set_aside
    {'age': 'the same at all visits of a subject'}
    """

    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    log: bool = False
    least_subjects: int = 10

    def __init__(
        self,
        columns: str | Sequence[str] = "*",
        *,
        exclude: str | Sequence[str] = (),
        log: bool = False,
        least_subjects: int = 10,
        **options: Any,
    ) -> None:
        named, left_out = _patterns(columns, "columns"), _patterns(exclude, "exclude")
        if not named:
            raise DataError("A panel needs a column or a pattern, as in Panel('lab_*').")
        if not isinstance(log, bool):
            raise DataError(f"A panel's log must be true or false, not {quote(log)}.")
        if unknown := [name for name in options if name not in SHARED]:
            raise DataError(
                f"A panel has no option {listing(unknown)}. It has exclude, log, least_subjects, "
                f"{', '.join(SHARED)}. List a Marker beside it for one that needs more."
            )
        vars(self).update(
            vars(Marker(f"the panel of {listing(named, 3, str)}", **options)),
            columns=named,
            exclude=left_out,
            log=log,
            least_subjects=whole_number(least_subjects, "least_subjects", 2, 10**9),
        )

    def marker(self, expression: str) -> Marker:
        """The marker for one of the panel's columns, with the options that they all share."""
        return Marker(expression, **{name: getattr(self, name) for name in SHARED})

    def __repr__(self) -> str:
        default = Panel()
        options = "".join(
            f", {name}={getattr(self, name)!r}"
            for name in ("exclude", "log", "least_subjects", *SHARED)
            if getattr(self, name) != getattr(default, name)
        )
        return f"Panel({list(self.columns)!r}{options})"


def _patterns(given: object, option: str) -> tuple[str, ...]:
    """Check one column or pattern, or a list of them, and give them as a tuple."""
    items = as_tuple(given, option, MAX_MARKERS)
    return tuple(check_text(item, f"Each of a panel's {option}") for item in items)
