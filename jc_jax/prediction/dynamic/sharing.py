"""A cache, for the length of one report, of the results that several of its plots need.

Without it, the report on one normal and one binary marker takes 7.3 s of CPU time in the place of
5.6 s for PBC's 312 subjects, and 26 s in the place of 19 s for 2,000 subjects.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

_cache: ContextVar[dict[tuple, Any]] = ContextVar("cache")


@contextmanager
def sharing() -> Iterator[None]:
    """Keep the results of `shared` functions until the block ends."""
    token = _cache.set({})
    try:
        yield
    finally:
        _cache.reset(token)


def shared(work: F) -> F:
    """Cache a function of a forecaster, a study and some arrays, while `sharing` lasts.

    A forecaster that is given a cached result also gets the caveats that came with it.
    """

    @functools.wraps(work)
    def once(forecaster: Any, study: object, *arrays: Any) -> Any:
        cache = _cache.get({})
        key = work, id(forecaster.record), id(study), *(np.asarray(a).tobytes() for a in arrays)
        if key not in cache:
            # An id names an object only while it lives, so the two are kept as well.
            cache[key] = work(forecaster, study, *arrays), forecaster, study
        result, first_forecaster, _ = cache[key]
        forecaster.caveats.update(first_forecaster.caveats)
        return result

    return cast(F, once)
