"""A fit keeps BLAS to one thread, and leaves the user's limits and their control as they were."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from jc_jax.runtime.blas import one_blas_thread
from tests.runtime.processes import elsewhere


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


pytestmark = pytest.mark.skipif(not threads(), reason="This BLAS has no limit to set.")


def in_another_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


@pytest.fixture(autouse=True)
def two_threads():
    """The limit is set by a thread that then ends, so that no living thread controls BLAS."""
    limits = in_another_thread(lambda: threadpool_limits(2, user_api="blas"))
    yield
    in_another_thread(limits.restore_original_limits)


def test_blas_gets_its_threads_back_after_nested_limits():
    with one_blas_thread():
        with one_blas_thread():
            assert threads() == {1}
        assert threads() == {1}
    assert threads() == {2}


def test_the_users_limit_works_in_another_thread_after_a_fit():
    def limited():
        with threadpool_limits(1, user_api="blas"):
            return threads()

    with one_blas_thread():
        pass
    assert in_another_thread(limited) == {1}


def test_fits_that_overlap_leave_blas_as_they_found_it():
    entered, may_leave = threading.Event(), threading.Event()

    def second_fit():
        with one_blas_thread():
            entered.set()
            may_leave.wait(30)

    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            second = pool.submit(second_fit)
            entered.wait(30)
        may_leave.set()
        second.result()
    assert threads() == {2}


def test_the_limit_reaches_the_blas_of_a_scipy_that_was_not_yet_imported():
    code = """
from threadpoolctl import threadpool_info
from jc_jax.runtime.blas import one_blas_thread
with one_blas_thread():
    import scipy.linalg
    print({pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
"""
    assert elsewhere(code, OPENBLAS_NUM_THREADS="2").stdout == "{1}\n"
