"""The checkpoint of a bootstrap: a file of plain arrays for each finished chunk."""

from typing import Any

from jc_jax.design.parameters import UserParameters
from jc_jax.methods.base import Estimator, Method, Replicates
from jc_jax.resampling.chunks import Chunk
from jc_jax.resampling.folder import Folder, digest
from jc_jax.resampling.identity import difference, identity_of

_DETAIL = "detail."
"""The prefix that tells an array of `Replicates.details` from one of the parameters."""


class ReplicateStore:
    """The stored replicates of one model, method, seed and data set. Any other fit is refused."""

    def __init__(self, path: Any, method: Method, estimator: Estimator) -> None:
        job = identity_of(method, estimator)
        self._folder = Folder(path, "bootstrap", job)
        if other := difference(self._folder.version, self._folder.job, job):
            raise self._folder.refusal(f"was made with {other}")
        self._digest = digest(self._folder.job)

    def read(self) -> list[Chunk]:
        """Read every chunk that is whole. The replicates of a damaged one will be fitted again."""
        return [
            _chunk_of(arrays)
            for path in sorted(self._folder.path.glob("replicates-*.npz"))
            if (arrays := self._folder.read_arrays(path.name, self._digest, "numbers", "status"))
        ]

    def write(self, chunk: Chunk) -> None:
        """Keep a chunk, safe from a kill or a power cut."""
        numbers, (parameters, status, details) = chunk
        arrays = {name: a for name, a in parameters._asdict().items() if a is not None}
        arrays |= {_DETAIL + name: values for name, values in details.items()}
        name = f"replicates-{numbers[0]:07}-{numbers[-1]:07}.npz"
        self._folder.write_arrays(name, self._digest, arrays, numbers=numbers, status=status)


def _chunk_of(arrays: dict[str, Any]) -> Chunk:
    """Rebuild a chunk from the arrays that `ReplicateStore.write` stored."""
    numbers, status = arrays.pop("numbers"), arrays.pop("status")
    parameters = UserParameters(*(arrays.pop(name, None) for name in UserParameters._fields))
    details = {name.removeprefix(_DETAIL): values for name, values in arrays.items()}
    return Chunk(numbers.tolist(), Replicates(parameters, status, details))
