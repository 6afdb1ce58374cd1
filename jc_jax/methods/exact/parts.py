"""One evaluation of the likelihood, shared among threads by its blocks of subjects."""

from functools import reduce
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jc_jax.numerics import joint, maximum
from jc_jax.numerics.status import Status
from jc_jax.numerics.threads import in_threads
from jc_jax.resources import Resources

_MOST_PARTS, _LEAST_BLOCKS = 8, 3


def cut(data: joint.Data) -> list[joint.Data]:
    """The cuts do not follow the number of threads, or the last digits of a result would."""
    count = min(1 << max(int(data.blocks) // _LEAST_BLOCKS, 1).bit_length() - 1, _MOST_PARTS)
    ends = np.arange(count + 1) * data.blocks // count
    return [data._replace(first=first, blocks=last) for first, last in pairwise(ends)]


def evaluate(
    parts: list[joint.Data],
    rest: tuple,
    resources: Resources,
    static: dict[str, Any],
    x: np.ndarray,
) -> maximum.Run:
    """Add the parts up. Each has zeros for the subjects of the others."""

    def part(data: joint.Data) -> Any:
        return maximum.evaluate(x[None], resources, (data, *rest), **static)

    each = in_threads(part, parts, resources.workers)
    gradient, evaluation = jax.tree.map(lambda *lanes: reduce(np.add, lanes)[0], *each)
    return maximum.Run(x, gradient, evaluation, Status.STALLED, 1)
