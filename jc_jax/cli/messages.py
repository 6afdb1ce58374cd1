"""What the command says on standard error."""

import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jc_jax.errors import ConvergenceWarning
from jc_jax.guards.text import counted, printable

_FLAGS = (
    "baseline|bootstrap|censored_inside|covariance|decimal|encoding|header|imputations|labels|link"
    "|member|method|missing|origin|pad|rename_repeats|separator|sheet|skip|unit|errors"
    "|at_event|event_after|entry|factors"
)
_OF_A_MARKER = "above", "below", "family", "levels"
_FLAGS += "|" + "|".join(_OF_A_MARKER)
# A call, as in method=jc.Exact(...), has no flag of its own.
_KEYWORD = re.compile(rf"""\b({_FLAGS})=(\[[^\]]*\]|"[^"]*"|'[^']*'|(?![\w.]+\()\w+)""")
_tables: list[str] = []
"""What this run has printed for a reader, without white space."""
_said: set[str] = set()
"""The warnings that this run has written to standard error."""


def say(text: str) -> None:
    """Write a line. Nobody may be listening, and that must not cost a result."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(printable(text), file=sys.stderr, flush=True)


def complain(message: str) -> None:
    """Report bad input."""
    say(f"Error: {with_flags(message)}")


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Show warnings as plain lines, but for repeats and those that a printed table holds.

    A table ends with the warnings of its fit, so these wait until the command is done.
    """
    waiting: list[str] = []

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if (text := str(message)) in waiting or text in _said:
            return
        if issubclass(category, ConvergenceWarning) or getattr(message, "_can_wait", False):
            waiting.append(text)
        else:
            _said.add(text)
            say(f"Warning: {with_flags(text)}")

    _tables.clear()
    _said.clear()
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        finally:
            _show_the_rest(waiting)


def was_said(warning: str) -> bool:
    """Whether a warning is on standard error already, so that a table need only count it."""
    return warning in _said


def note_printed(table: str) -> None:
    """Tell `each_warning_once` what the reader has been given."""
    _tables.append(_squeezed(table))


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _show_the_rest(messages: list[str]) -> None:
    rest = [m for m in messages if not any(_squeezed(printable(m)) in table for table in _tables)]
    for message in rest:
        say(f"Warning: {with_flags(message)}")
    if (printed := len(messages) - len(rest)) and not _one_stream():
        say(f"The table on standard output has {counted(printed, 'warnings')}.")


def _one_stream() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError, AttributeError):
        return False


def with_flags(message: str) -> str:
    """Add the flag for each Python argument that a message suggests."""
    flags = dict.fromkeys(_flag(*found) for found in _KEYWORD.findall(message))
    return f"{message} (As a flag: {' or '.join(flags)})" if flags else message


def _flag(name: str, value: str) -> str:
    flag = "--" + name.replace("_", "-")
    if value == "True":
        return flag
    items = value.strip("[]").split(", ") if value.startswith("[") else [value]
    if name in _OF_A_MARKER:
        given = ",".join(item[1:-1] if item[0] in "'\"" else item for item in items)
        return f"{flag} {shlex.quote(f'MARKER={given}')}"
    return (
        f"{flag} {','.join(items)}" if name == "baseline" else f"{flag} {f' {flag} '.join(items)}"
    )
