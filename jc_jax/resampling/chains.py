"""The checkpoint of a sampler: a file of plain arrays for each segment of a chain."""

import re
from collections.abc import Iterator
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.text import listing
from jc_jax.methods.base import ChainStore, Estimator, Method, Segment
from jc_jax.resampling.folder import Folder, digest
from jc_jax.resampling.identity import difference, identity_of
from jc_jax.resampling.spread import enclosing_stops


def keep_chains(path: Any, method: Method, estimator: Estimator) -> None:
    """Give a sampler its checkpoint. That of another model, method, seed or data is refused."""
    # No transition depends on how many follow it, so a later run may ask for more draws.
    options = {name: value for name, value in method.to_dict().items() if name != "draws"}
    job = identity_of(method.from_dict(options), estimator)
    folder = Folder(path, "sampler", job | {"options": options})
    if other := difference(folder.version, folder.job, job):
        raise folder.refusal(f"was made with {other}")
    estimator.chain_store = _Runs(folder, estimator)


class _Runs:
    """The runs in a folder. A fit runs its chains again if their sampler or their rule fails."""

    def __init__(self, folder: Folder, estimator: Estimator) -> None:
        self._folder, self._estimator = folder, estimator

    def __call__(self, name: str) -> ChainStore:
        return _ChainFiles(self._folder, name, self._estimator)

    def names(self) -> set[str]:
        """The names of the runs that have a file."""
        found = (
            re.match("rule-(.+)-chain-", path.name) for path in self._folder.path.glob("*.npz")
        )
        return {match[1] for match in found if match}


class _ChainFiles(ChainStore):
    """The files of the chains that one sampler ran under one quadrature rule."""

    def __init__(self, folder: Folder, name: str, estimator: Estimator) -> None:
        self._folder, self._stem, self._estimator = folder, f"rule-{name}-chain", estimator
        self._digest = digest([folder.job, name])
        self._stops = enclosing_stops()

    @property
    def is_interrupted(self) -> bool:
        return any(stop.is_set() for stop in self._stops)

    def refusal(self, reason: str) -> DataError:
        return self._folder.refusal(reason)

    def read(self) -> Iterator[Segment]:
        damaged = []
        for path in sorted(self._folder.path.glob(f"{self._stem}-*.npz")):
            if arrays := self._folder.read_arrays(path.name, self._digest, "chain", "first"):
                yield Segment(int(arrays.pop("chain")), int(arrays.pop("first")), arrays)
            else:
                damaged.append(path.name)
                self._folder.set_aside(path.name)
        if damaged:
            self._estimator.data_warnings += (
                f"The checkpoint had damage in {listing(damaged)}. That part of the sampling was "
                "done again.",
            )

    def write(self, segment: Segment) -> None:
        chain, first, arrays = segment
        name = f"{self._stem}-{chain}-{first:07}-{first + len(arrays['y']) - 1:07}.npz"
        self._folder.write_arrays(name, self._digest, arrays, chain=chain, first=first)
