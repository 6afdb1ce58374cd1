"""Work that several plots of one report need, done once."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from jc_jax.data.study import Study

if TYPE_CHECKING:
    from jc_jax.prediction.dynamic.forecast import Forecaster

P = ParamSpec("P")
T = TypeVar("T")

_kept: ContextVar[dict[tuple, Any] | None] = ContextVar("kept", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    """Keep the results of `shared` functions until the block ends."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def shared(
    work: Callable[Concatenate["Forecaster", Study, P], T],
) -> Callable[Concatenate["Forecaster", Study, P], T]:
    """Mark a function of a fit, a study and some numbers. Each caller gets its caveats too."""

    @functools.wraps(work)
    def once(forecaster: "Forecaster", study: Study, /, *args: P.args, **named: P.kwargs) -> T:
        if (kept := _kept.get()) is None or named:
            return work(forecaster, study, *args, **named)
        numbers = (np.asarray(own).tobytes() for own in args)
        key = work, id(forecaster.record), id(study), *numbers
        if key not in kept:
            # An id names an object only while it lives, so the two are kept as well.
            kept[key] = work(forecaster, study, *args, **named), forecaster, study
        result, first, _ = kept[key]
        forecaster.caveats.update(first.caveats)
        return result

    return once
