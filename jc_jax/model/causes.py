"""Competing causes: events of which a subject can have only the first."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_CAUSES, MAX_INTERVALS, MAX_MARKERS
from jc_jax.guards.text import listing, quote
from jc_jax.model.covariate import Covariate, covariate_list
from jc_jax.model.curves import TimeCurve
from jc_jax.model.expression import check_text
from jc_jax.model.options import as_tuple, check_distinct, is_name

_LONGEST_NAME = 100


@dataclass(frozen=True)
class Cause:
    """One of several competing events, whose hazard differs from the model's default.

    It is a value of the `event` of a `JointModel`, where a bare expression takes every default.

    Parameters
    ----------
    expression : str
        Whether follow-up ended with this event, as in ``"status == 1"``.
    markers : str or list of str, optional
        The expressions of the markers that enter its hazard. The default is all.
    covariates : str, Covariate or a list of them, optional
        The covariates of its hazard, in place of the model's `covariates` and `time_varying`. One
        that changes over time must be in the model's `time_varying` too.
    baseline : str, Piecewise, Spline or list, optional
        Its baseline hazard, given as for `JointModel`. The default is the model's.

    Examples
    --------
    >>> import jc_jax as jc
    >>> rare = jc.Cause("status == 1", markers="log(bili)", baseline="constant")
    >>> model = jc.JointModel(
    ...     ["log(bili)", "albumin"],
    ...     id="id",
    ...     time="day",
    ...     event_time="futime",
    ...     event={"transplant": rare, "death": "status == 2"},
    ... )
    >>> list(model.event)
    ['transplant', 'death']
    """

    expression: str
    _: KW_ONLY
    markers: Sequence[str] | None = None
    covariates: Sequence[str | Covariate] | None = None
    baseline: str | Sequence[int | str] | TimeCurve | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {"expression": check_text(self.expression, "A cause")}
        if self.markers is not None:
            items = as_tuple(self.markers, "A cause's markers", MAX_MARKERS)
            checked["markers"] = names = tuple(
                check_text(getattr(item, "expression", item), "Each of a cause's markers")
                for item in items
            )
            check_distinct(names, "A cause's markers")
        if self.covariates is not None:
            option = "A cause's covariates"
            checked["covariates"] = covariate_list(self.covariates, option, has_options=True)
        if not isinstance(self.baseline, str | TimeCurve | None):
            checked["baseline"] = as_tuple(self.baseline, "baseline", MAX_INTERVALS)
        vars(self).update(checked)


class Causes(Mapping[str, str | Cause]):
    """An immutable dict of the causes by name. Two are equal only if their order is the same."""

    def __init__(self, given: Mapping[str, str | Cause]) -> None:
        if not 1 <= len(given) <= MAX_CAUSES:
            raise DataError(
                f"event must name 1 to {MAX_CAUSES} causes, as in {{'relapse': 'status == 1', "
                f"'death': 'status == 2'}}, not {len(given):,}."
            )
        if wrong := [name for name in given if not is_name(name, _LONGEST_NAME)]:
            raise DataError(
                f"A cause is named by text of 1 to {_LONGEST_NAME} characters, not by "
                f"{listing(wrong)}. Write event={{'death': 'status == 2', ...}}."
            )
        self._causes: dict[str, str | Cause] = {
            name: cause
            if isinstance(cause, Cause)
            else check_text(cause, f"The cause {quote(name)}")
            for name, cause in given.items()
        }

    def __getitem__(self, name: str) -> str | Cause:
        return self._causes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._causes)

    def __len__(self) -> int:
        return len(self._causes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and list(self.items()) == list(other.items())

    def __hash__(self) -> int:
        return hash(tuple(self.items()))

    def __repr__(self) -> str:
        return repr(self._causes)


def about_cause(cause: str, message: str) -> str:
    """Begin a message with the cause that it concerns, unless that is the one unnamed event."""
    return f"For the cause {quote(cause)}: {message}" if cause else message
