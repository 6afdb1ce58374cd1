"""Expansion of ``~`` and of patterns in paths, where no shell has done it.

That is so on Windows, and in a flag such as ``--out=~/results``.
"""

import glob
import os
from collections.abc import Sequence
from typing import Annotated

from cyclopts import Parameter

import jc_jax as jc
from jc_jax.guards.text import listing, quote

Folder = Annotated[
    str | None, Parameter(converter=lambda _, tokens: os.path.expanduser(tokens[0].value))
]
"""The value of a flag that names a folder, in which only ``~`` is expanded."""


def expand(paths: Sequence[str]) -> list[str]:
    """The files that the paths stand for. A path that exists is never taken for a pattern."""
    files = []
    for path in map(os.path.expanduser, paths):
        if os.path.lexists(path) or not any(sign in path for sign in "*?["):
            files.append(path)
        elif matches := glob.glob(path):
            files += sorted(matches)
        else:
            raise jc.DataError(f"There is no such file as {quote(path)}, nor any that matches it.")
    return files


def expand_one(path: str, flag: str) -> str:
    """The one file that a path stands for. A pattern that matches several is refused."""
    first, *others = files = expand([path])
    if others:
        raise jc.DataError(f"{flag} takes one file, but {quote(path)} matches {listing(files)}.")
    return first
