"""Checks of the arguments that several plots take."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jc_jax.errors import DataError
from jc_jax.guards.text import listing, quote
from jc_jax.model.description import Description
from jc_jax.model.options import as_tuple
from jc_jax.results.result import Result

_MOST_SUBJECTS = 20


def check_fit(fit: Any) -> Result:
    """Return a plot's first argument, or refuse it if it is not a fit."""
    if not isinstance(fit, Result):
        raise DataError(f"The first argument must be a Fit, not {quote(type(fit).__name__)}.")
    return fit


def marker_position(model: Description, marker: str | None) -> int:
    """The position in the model of the marker with this expression. None means the first."""
    if not isinstance(model, Description):
        raise DataError(f"The first argument must be a JointModel or a Fit, not {quote(model)}.")
    names = [candidate.expression for candidate in model.markers]
    if marker is not None and marker not in names:
        raise DataError(f"The model has no marker {quote(marker)}. It has {listing(names, 10)}.")
    return 0 if marker is None else names.index(marker)


def subject_positions(all_ids: np.ndarray, ids: Any) -> Sequence[int]:
    """The position among `all_ids` of each of the user's `ids`."""
    # A file's identifiers are text, and the user may well type them as numbers.
    known = {key: i for keys in (map(str, all_ids), all_ids.tolist()) for i, key in enumerate(keys)}
    wanted = as_tuple(ids, "ids", _MOST_SUBJECTS)
    positions = [known.get(x if np.isscalar(x) else None, known.get(str(x), -1)) for x in wanted]
    if absent := [x for x, position in zip(wanted, positions, strict=True) if position < 0]:
        raise DataError(f"No subject has the id {listing(absent)}. Some are {listing(all_ids, 3)}.")
    return positions
