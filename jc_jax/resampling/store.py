"""The checkpoint of a bootstrap: a file of plain arrays for each finished chunk."""

from pathlib import Path
from typing import Any

from jc_jax.design.parameters import UserParameters
from jc_jax.guards.text import quote
from jc_jax.methods.base import Estimator, Method, Replicates
from jc_jax.resampling.chunks import Chunk
from jc_jax.resampling.folder import Folder, digest
from jc_jax.resampling.identity import difference, identity_of

_DETAIL = "detail."


class ReplicateStore:
    """Replicates of one model, method, seed and data set. Any other is refused."""

    def __init__(self, path: Any, method: Method, estimator: Estimator) -> None:
        job = identity_of(method, estimator)
        self._folder = Folder(path, "bootstrap", job)
        if other := difference(self._folder.version, self._folder.job, job):
            raise self._folder.refusal(f"was made with {other}")
        self._digest = digest(self._folder.job)

    def read(self) -> list[Chunk]:
        """Every chunk that is whole. The replicates of a damaged one are fitted again."""
        paths = sorted(self._folder.path.glob("replicates-*.npz"))
        return [chunk for path in paths if (chunk := self._read_chunk(path)) is not None]

    def _read_chunk(self, path: Path) -> Chunk | None:
        if (found := self._folder.read_arrays(path.name, "job", "numbers", "status")) is None:
            return None
        (job, numbers, status), arrays = found
        if str(job) != self._digest:
            raise self._folder.refusal(f"holds {quote(path.name)}, which is from another fit")
        parameters = UserParameters(*(arrays.pop(name, None) for name in UserParameters._fields))
        details = {name.removeprefix(_DETAIL): values for name, values in arrays.items()}
        return Chunk(numbers.tolist(), Replicates(parameters, status, details))

    def write(self, chunk: Chunk) -> None:
        """Keep a chunk, safe from a kill or a power cut."""
        numbers, (parameters, status, details) = chunk
        arrays = {name: a for name, a in parameters._asdict().items() if a is not None}
        arrays |= {_DETAIL + name: values for name, values in details.items()}
        header = {"job": self._digest, "numbers": numbers, "status": status}
        self._folder.write_arrays(
            f"replicates-{numbers[0]:07}-{numbers[-1]:07}.npz", header, arrays
        )
