"""The models, methods and data sets of a batch, each with its name."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set, Sized
from typing import Any, NamedTuple

import pandas as pd

from jc_jax.errors import DataError
from jc_jax.guards.text import printable, quote
from jc_jax.joint_model import JointModel
from jc_jax.methods import as_method
from jc_jax.methods.base import Method
from jc_jax.model.options import check_distinct


class Tables(NamedTuple):
    """A data set, ready to be fitted."""

    visits: Any
    subjects: Any = None


class Failure(NamedTuple):
    """Why there is no data set, or no fit."""

    reason: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        """Give a `DataError`'s own words, and the kind of any other error too."""
        kind = "" if isinstance(error, DataError) else f"{type(error).__name__}: "
        return cls(printable(f"{kind}{error}"))


def named_models(given: Any) -> dict[Hashable, JointModel]:
    """One model, a list or a dict, as a dict."""
    models = dict(_named([given] if isinstance(given, JointModel) else given, "models"))
    for name, model in models.items():
        if not isinstance(model, JointModel):
            raise DataError(
                f"models must be JointModel objects, but the one named {quote(name)} is a "
                f"{type(model).__name__}. The models come first, and then the data."
            )
    return models


def named_methods(given: Any, model: JointModel) -> dict[Hashable, Method]:
    """A model's methods by their keys, their own names or, where those repeat, their options."""
    if isinstance(given, Mapping):
        return {name: as_method(method, model) for name, method in _named(given, "method")}
    several = isinstance(given, Iterable) and not isinstance(given, str)
    methods = [as_method(one, model) for _, one in _named(given if several else [given], "method")]
    kinds = [method.name for method in methods]
    names = [m.name if kinds.count(m.name) == 1 else m.describe() for m in methods]
    if len(set(names)) < len(names):
        raise DataError("Two methods have one description. Drop one, or name them in a dict.")
    return dict(zip(names, methods, strict=True))


class DataSets:
    """Iterates over (name, source), reading an iterator no further than it is asked to."""

    def __init__(self, given: Any) -> None:
        if isinstance(given, tuple) and len(given) == 2 and _is_pair(*given):
            raise DataError(
                "visits is a tuple of two tables, which could be two data sets or one with its "
                "subjects. Pass a list of data sets, or the subjects as the third argument."
            )
        if _is_table(given) or callable(given):
            given = [given]
        self.count = len(given) if isinstance(given, Sized) else None
        named = _named(_drawn(given) if isinstance(given, Iterator) else given, "visits")
        self._named = list(named) if self.count == 1 else named

    def __iter__(self) -> Iterator[tuple[Hashable, Any]]:
        return iter(self._named)

    @property
    def only(self) -> Any:
        """The source, where there is just one."""
        return next(iter(self))[1]


def _drawn(sources: Iterator[Any]) -> Iterator[Any]:
    """An iterator's data sets, safe from its refilling a table while that waits for a worker."""
    try:
        for source in sources:
            yield tuple(map(_copy, source)) if isinstance(source, tuple) else _copy(source)
    except Exception as error:
        yield Failure(f"The iterator failed, and is read no further: {Failure.of(error).reason}")


def _copy(table: Any) -> Any:
    if isinstance(table, list):
        return [_copy(each) for each in table]
    if isinstance(table, pd.DataFrame):
        return table.copy()
    return table.clone() if hasattr(table, "clone") else table  # Polars; Arrow is immutable


def is_lazy(source: Any) -> bool:
    """Whether a data set has yet to be made."""
    return callable(source)


def load(source: Any) -> Tables | Failure:
    """Make a data set. What has been loaded already stays as it is."""
    try:
        source = source() if is_lazy(source) else source
    except Exception as error:
        return Failure.of(error)
    if isinstance(source, Tables | Failure):
        return source
    return Tables(*source) if isinstance(source, tuple) and len(source) == 2 else Tables(source)


def _is_table(given: Any) -> bool:
    return any(hasattr(given, name) for name in ("iloc", "to_pandas", "collect_schema"))


def _is_pair(visits: Any, subjects: Any) -> bool:
    return (_is_table(visits) or isinstance(visits, list)) and _is_table(subjects)


def _named(given: Any, option: str) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(given, str | bytes | os.PathLike | Set) or not isinstance(given, Iterable):
        hint = " Read a file with jc.read_table." if option == "visits" else ""
        raise DataError(f"{option} must be one item, a list or a dict, not {quote(given)}.{hint}")
    if isinstance(given, Mapping):
        # A checkpoint and a CSV file both know a name by its text.
        check_distinct(map(str, given), option)
    return _not_empty(given.items() if isinstance(given, Mapping) else enumerate(given), option)


def _not_empty(items: Iterable[Any], option: str) -> Iterator[Any]:
    item = None
    for item in items:
        yield item
    if item is None:
        raise DataError(f"{option} is empty, so there is nothing to fit.")
