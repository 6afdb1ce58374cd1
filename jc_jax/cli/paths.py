"""Paths with ``~`` or a pattern that no shell has expanded, as on Windows or in --out=~/x."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jc_jax as jc
from jc_jax.guards.text import listing, quote

Flags = TypeVar("Flags", bound=Any)

_FOLDERS = ("out", "checkpoint", "cache_dir")


def expand(paths: Sequence[str]) -> list[str]:
    """The files that the paths stand for. A file whose own name has ``*`` or ``[`` comes first."""
    found = []
    for path in map(os.path.expanduser, paths):
        if os.path.lexists(path) or not any(sign in path for sign in "*?["):
            found.append(path)
        elif matches := glob.glob(path):
            found += sorted(matches)
        else:
            raise jc.DataError(f"There is no such file as {quote(path)}, nor any that matches it.")
    return found


def expand_one(path: str, flag: str) -> str:
    """The one file that a path stands for."""
    first, *others = found = expand([path])
    if others:
        raise jc.DataError(f"{flag} takes one file, but {quote(path)} matches {listing(found)}.")
    return first


def with_paths(flags: Flags) -> Flags:
    """A group of flags with its paths expanded. A folder to write to is no pattern."""
    changes: dict[str, Any] = {
        name: os.path.expanduser(path) for name in _FOLDERS if (path := getattr(flags, name, None))
    }
    if models := getattr(flags, "model", None):
        changes["model"] = expand(models)
    return replace(flags, **changes)
