"""The command's errors and warnings, which go to standard error.

The library's messages suggest Python arguments, so the matching flags are added to them. A warning
that a printed table already holds is not repeated.
"""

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

_OF_A_MARKER = "above", "below", "family", "levels"
_FLAGS = (
    "baseline|bootstrap|censored_inside|covariance|decimal|encoding|header|imputations|labels|link"
    "|member|method|missing|origin|pad|rename_repeats|separator|sheet|skip|unit|errors"
    f"|at_event|event_after|entry|factors|{'|'.join(_OF_A_MARKER)}"
)
"""The Python arguments that have a flag of the same name."""
# A call, as in method=jc.Exact(...), has no flag.
_KEYWORD = re.compile(rf"""\b({_FLAGS})=(\[[^\]]*\]|"[^"]*"|'[^']*'|(?![\w.]+\()\w+)""")
_tables: list[str] = []
"""The tables that this run has printed, without white space, so that wrapping does not matter."""
_said: set[str] = set()
"""The warnings that this run has written to standard error."""


def say(text: str) -> None:
    """Write a line to standard error. If that is closed, the line is lost but the run goes on."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(printable(text), file=sys.stderr, flush=True)


def complain(message: str) -> None:
    """Report an error on standard error, with any flags that would mend it."""
    say(f"Error: {with_flags(message)}")


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Show each warning of the block as a plain line, unless it has been shown already.

    A printed table ends with the warnings of its fit. So a warning that a table may hold waits
    until the block ends, and is then shown only if no table had it.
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
    """Record a printed table, so that `each_warning_once` does not repeat the warnings in it."""
    _tables.append(_squeezed(table))


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _was_printed(warning: str) -> bool:
    return any(_squeezed(printable(warning)) in table for table in _tables)


def _show_the_rest(messages: list[str]) -> None:
    """Show the warnings that no printed table holds, and count those that one does."""
    rest = [text for text in messages if not _was_printed(text)]
    for message in rest:
        say(f"Warning: {with_flags(message)}")
    if (printed := len(messages) - len(rest)) and not _is_one_stream():
        say(f"The table on standard output has {counted(printed, 'warnings')}.")


def _is_one_stream() -> bool:
    """Whether standard output and standard error go to the same place, such as a terminal."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError, AttributeError):
        return False


def with_flags(message: str) -> str:
    """Add the flag for each Python argument that a message suggests."""
    flags = dict.fromkeys(_flag(*keyword) for keyword in _KEYWORD.findall(message))
    return f"{message} (As a flag: {' or '.join(flags)})" if flags else message


def _flag(name: str, value: str) -> str:
    """Write the Python argument ``name=value`` as it would be typed on the command line."""
    flag = "--" + name.replace("_", "-")
    if value == "True":
        return flag
    items = value.strip("[]").split(", ") if value.startswith("[") else [value]
    if name in _OF_A_MARKER:
        given = ",".join(item[1:-1] if item[0] in "'\"" else item for item in items)
        return f"{flag} {shlex.quote(f'MARKER={given}')}"
    separator = "," if name == "baseline" else f" {flag} "
    return f"{flag} {separator.join(items)}"
