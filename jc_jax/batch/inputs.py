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
    """The reason why a data set, or a fit, could not be made."""

    reason: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        """Describe an error by its message, after its type unless it is a `DataError`."""
        kind = "" if isinstance(error, DataError) else f"{type(error).__name__}: "
        return cls(printable(f"{kind}{error}"))


def named_models(given: Any) -> dict[Hashable, JointModel]:
    """Turn one model, or a list or a dict of them, into a dict by name."""
    models = dict(_named([given] if isinstance(given, JointModel) else given, "models"))
    for name, model in models.items():
        if not isinstance(model, JointModel):
            raise DataError(
                f"models must be JointModel objects, but the one named {quote(name)} is a "
                f"{type(model).__name__}. The models come first, and then the data."
            )
    return models


def named_methods(given: Any, model: JointModel) -> dict[Hashable, Method]:
    """Turn the `method` argument into a dict of the methods for one model.

    A dict keeps its keys. Any other method goes by its name or, if two share that, its description.
    """
    if isinstance(given, Mapping):
        return {name: as_method(method, model) for name, method in _named(given, "method")}
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    methods = [as_method(method, model) for _, method in _named(listed, "method")]
    kinds = [method.name for method in methods]
    names = [m.name if kinds.count(m.name) == 1 else m.describe() for m in methods]
    if len(set(names)) < len(names):
        raise DataError("Two methods have one description. Drop one, or name them in a dict.")
    return dict(zip(names, methods, strict=True))


class DataSets:
    """The data sets of a batch, as pairs of a name and a source that `load` can take.

    An iterator is read no further than is asked for. `count` is None if it has no length.
    """

    def __init__(self, given: Any) -> None:
        if isinstance(given, tuple) and len(given) == 2 and _is_pair(*given):
            raise DataError(
                "visits is a tuple of two tables, which could be two data sets or one with its "
                "subjects. Pass a list of data sets, or the subjects as the third argument."
            )
        if _is_table(given) or callable(given):
            given = [given]
        self.count = len(given) if isinstance(given, Sized) else None
        named = _named(_copied(given) if isinstance(given, Iterator) else given, "visits")
        self._named = list(named) if self.count == 1 else named

    def __iter__(self) -> Iterator[tuple[Hashable, Any]]:
        return iter(self._named)

    @property
    def only(self) -> Any:
        """The source of the first data set, for a batch that has just one."""
        return next(iter(self))[1]


def _copied(sources: Iterator[Any]) -> Iterator[Any]:
    """Copy each data set of an iterator, which might refill a table that is waiting for a worker.

    An error in the iterator becomes a last `Failure`, so that the finished fits are not lost.
    """
    try:
        for source in sources:
            yield tuple(map(_copy, source)) if isinstance(source, tuple) else _copy(source)
    except Exception as error:
        yield Failure(f"The iterator failed, and is read no further: {Failure.of(error).reason}")


def _copy(table: Any) -> Any:
    if isinstance(table, list):
        return [_copy(part) for part in table]
    if isinstance(table, pd.DataFrame):
        return table.copy()
    return table.clone() if hasattr(table, "clone") else table  # Polars; Arrow is immutable


def load(source: Any) -> Tables | Failure:
    """Make a data set from its source, which is called if it is a function. It never raises."""
    try:
        source = source() if callable(source) else source
    except Exception as error:
        return Failure.of(error)
    if isinstance(source, Tables | Failure):
        return source
    return Tables(*source) if isinstance(source, tuple) and len(source) == 2 else Tables(source)


def _is_table(given: Any) -> bool:
    """Recognise a table of pandas, Arrow or Polars, without importing the library."""
    return any(hasattr(given, name) for name in ("iloc", "to_pandas", "collect_schema"))


def _is_pair(visits: Any, subjects: Any) -> bool:
    """Say whether these could be the visits and the subjects of one data set."""
    return (_is_table(visits) or isinstance(visits, list)) and _is_table(subjects)


def _named(given: Any, option: str) -> Iterator[tuple[Hashable, Any]]:
    """Pair the items of an argument with their names: a dict's keys, or else numbers from 0."""
    if isinstance(given, str | bytes | os.PathLike | Set) or not isinstance(given, Iterable):
        hint = " Read a file with jc.read_table." if option == "visits" else ""
        raise DataError(f"{option} must be one item, a list or a dict, not {quote(given)}.{hint}")
    if isinstance(given, Mapping):
        # A checkpoint and a CSV file both know a name by its text.
        check_distinct(map(str, given), option)
    return _not_empty(given.items() if isinstance(given, Mapping) else enumerate(given), option)


def _not_empty(items: Iterable[Any], option: str) -> Iterator[Any]:
    """Pass the items on, and raise an error at their end if there were none."""
    item = None
    for item in items:
        yield item
    if item is None:
        raise DataError(f"{option} is empty, so there is nothing to fit.")
