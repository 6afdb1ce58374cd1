"""Keeping BLAS to one thread while a fit runs.

BLAS's idle threads spin, which slows the small factorisations of a fit six- to tenfold.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

from jc_jax.runtime.imports import collector_at_rest, numpy_tools_deferred

_importing = threading.Lock()
_limiting = threading.Lock()
"""Held by the one thread that has set the limit, and that will lift it."""


@contextmanager
def one_blas_thread(uses_scipy: bool = True) -> Iterator[None]:
    """Limit BLAS to one thread, and give it the user's number back afterwards.

    The limit belongs to the whole process, so a fit that starts while another has set it changes
    nothing. Otherwise it would mistake 1 for the user's number, and restore that if it ended last.

    SciPy has a BLAS of its own, which JAX's factorisations call too. It has to be loaded to be
    limited, and that is spared if the block never `uses_scipy`'s.
    """
    with _importing:
        libraries = _libraries(uses_scipy or threading.current_thread() != threading.main_thread())
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with libraries.limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


@functools.cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Find the BLAS libraries to limit: NumPy's, and the separate one that SciPy loads.

    `scipy.optimize` brings the other parts of SciPy that a fit uses. They import one another, so
    workers that each began with a different one could meet a module that is half loaded.
    """
    if with_scipy:
        with collector_at_rest("scipy.optimize"), numpy_tools_deferred():
            import scipy.optimize  # noqa: F401
    return ThreadpoolController()
