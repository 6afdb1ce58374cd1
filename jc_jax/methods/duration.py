"""Telling the user, before a long wait, how long a fit will take and what would make it quick."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LONG = 60.0
"""The seconds from which a wait is worth a word."""

_listeners: ContextVar[list[Callable[[str], None]]] = ContextVar("listeners")
"""Whoever is to be told about the fit in this thread. The list is emptied once they have been."""


@contextmanager
def foreseeing(tell: Callable[[str], None]) -> Iterator[None]:
    """Within this block, give `tell` the first long wait that a method foresees."""
    token = _listeners.set([tell])
    try:
        yield
    finally:
        _listeners.reset(token)


def foresee(seconds: float, remedy: str) -> None:
    """Say that the fit has about `seconds` to go, if that is long and has not been said.

    The `remedy` is a sentence or two that name the options which would make the fit quick. The time
    depends on the machine, so the message is no part of the fit's result.
    """
    if seconds > LONG and (listeners := _listeners.get(None)):
        listeners.pop()(f"This fit will take {_in_words(seconds)}. {remedy}")


def _in_words(seconds: float) -> str:
    minutes = seconds / 60
    if minutes < 1.5:
        return "over a minute"
    return f"about {minutes:.0f} minutes" if minutes < 90 else f"about {minutes / 60:.0f} hours"
