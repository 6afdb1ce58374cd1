"""Telling the user, before a long wait, how long a fit will take and what would make it quick.

The time depends on the machine. So the message is no part of a fit's result, and is no warning,
which a program may have turned into an error. It goes to the logger "jc_jax", and from there to
standard error unless the program has set logging up otherwise.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LONG = 60.0
"""The seconds from which a wait is worth a word."""

_may_tell: ContextVar[bool] = ContextVar("may_tell", default=False)
"""Whether this thread is in a fit whose user has yet to be told."""


@contextmanager
def foreseeing() -> Iterator[None]:
    """Within this block, tell the user of the first long wait that a method foresees."""
    token = _may_tell.set(True)
    try:
        yield
    finally:
        _may_tell.reset(token)


def may_tell() -> bool:
    """Whether a forecast would reach the user. In a batch it would not, so none need be made."""
    return _may_tell.get()


def foresee(seconds: float, remedy: str) -> None:
    """Say that the fit has about `seconds` to go, if that is long and has not been said.

    The `remedy` is a sentence or two that name the options which would make the fit quick.
    """
    if seconds > LONG and may_tell():
        _may_tell.set(False)
        logging.getLogger("jc_jax").warning("This fit will take %s. %s", _in_words(seconds), remedy)


def _in_words(seconds: float) -> str:
    minutes = seconds / 60
    if minutes < 1.5:
        return "over a minute"
    return f"about {minutes:.0f} minutes" if minutes < 90 else f"about {minutes / 60:.0f} hours"
