"""The checkpoint of a batch: a JSON file for each finished fit."""

import json
import shutil
from typing import Any

from jc_jax.batch.work import Entry, Result, result_file
from jc_jax.guards.text import listing, quote
from jc_jax.resampling.folder import Folder, digest
from jc_jax.resampling.identity import difference


class FitStore:
    """Fits by their names. A failure is not kept, so a second run tries it again."""

    def __init__(self, path: Any, seed: int, level: float, bootstrap: int | None) -> None:
        job = {"seed": seed, "level": level, "bootstrap": bootstrap}
        self._folder = Folder(path, "batch", job)
        old = self._folder.job
        if other := [
            f"another {name} ({quote(old.get(name))}, not {value})"
            for name, value in job.items()
            if old.get(name) != value
        ]:
            raise self._folder.refusal(f"was made with {listing(other, show=str)}")

    def recall(self, entry: Entry, local: bool) -> Entry:
        """Add what is stored of a fit and, if its worker can see this disk, a folder to work in."""
        folder = self._folder.path / _stem(entry)
        try:
            content = json.loads(result_file(folder).read_bytes())
            whole = content["digest"] == digest([self._folder.job, content["result"]])
            stored = Result(**content["result"]) if whole else None
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            stored = None
        return entry._replace(stored=stored, checkpoint=folder if local else None)

    def keep(self, entry: Entry, result: Result) -> None:
        """Write a new result, or check that a recalled one answers the fit that was asked for."""
        if result.identity is None:
            return
        if entry.stored is None:
            kept = result._replace(data_warnings=())._asdict()
            content = {"digest": digest([self._folder.job, kept]), "result": kept}
            content["names"] = [str(name) for name in entry.names]
            name = result_file(self._folder.path / _stem(entry)).name
            self._folder.write(name, json.dumps(content).encode())
        elif other := difference(
            self._folder.version, entry.stored.identity or {}, result.identity
        ):
            raise self._folder.refusal(f"has a fit for {entry.title} that was made with {other}")
        if entry.checkpoint is not None:
            shutil.rmtree(entry.checkpoint, ignore_errors=True)


def _stem(entry: Entry) -> str:
    return "fit-" + digest([str(name) for name in entry.names])[:32]
