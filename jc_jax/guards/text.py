"""Text from users and their files, made safe to show."""

from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Any

_LONGEST = 120
"""The most characters of a value that a message shows."""


def printable(text: object) -> str:
    """Spell out every character that could steer a terminal or hide itself, as in ``\\x1b``."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def quote(value: object) -> str:
    """Show a name or a value in a message: printable, short, and in quotes if it is text."""
    try:
        text = str(value)
    except (ValueError, RecursionError):  # a huge integer, or lists within lists
        text = f"a huge {type(value).__name__}"
    text = printable(text[:_LONGEST]) + ("..." if len(text) > _LONGEST else "")
    if not isinstance(value, str):
        return text
    return f'"{text}"' if "'" in text else f"'{text}'"


def listing(items: Collection[Any], most: int = 5, show: Callable[[Any], str] = quote) -> str:
    """Name the first `most` items and count the rest, as in "'a', 'b' and 3 more"."""
    shown = [show(item) for item in islice(items, most)]
    if len(items) > most:
        shown.append(f"{len(items) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(count: int, plural: str) -> str:
    """Put a count before a regular plural, as in "1 visit" or "1,303 visits"."""
    return f"{count:,} {plural.removesuffix('s') if count == 1 else plural}"


def aligned(rows: Iterable[Iterable[object]], sides: str) -> list[str]:
    """Lay out rows of cells as lines. `sides` has "<" or ">" to align each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in cells]
