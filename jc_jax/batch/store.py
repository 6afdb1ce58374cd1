"""The checkpoint of a batch: a JSON file for each finished fit."""

import json
import shutil
from pathlib import Path
from typing import Any

from jc_jax.batch.work import FitSummary, PlannedFit, summary_file
from jc_jax.guards.text import listing, quote
from jc_jax.resampling.folder import Folder, digest
from jc_jax.resampling.identity import difference


class FitStore:
    """The finished fits of a batch, by name. A failure is not kept, so a second run tries again."""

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

    def recall(self, plan: PlannedFit, is_local: bool) -> PlannedFit:
        """Add to a plan its stored summary, if a sound one exists.

        A worker that `is_local` can see this disk, so it also gets a folder for a checkpoint.
        """
        folder = self._subfolder(plan)
        try:
            content = json.loads(summary_file(folder).read_bytes())
            is_sound = content["digest"] == digest([self._folder.job, content["result"]])
            stored = FitSummary(**content["result"]) if is_sound else None
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            stored = None
        return plan._replace(stored=stored, checkpoint=folder if is_local else None)

    def keep(self, plan: PlannedFit, summary: FitSummary) -> None:
        """Write a new summary, or check that a recalled one is of the fit that was asked for."""
        if summary.identity is None:
            return
        if plan.stored is None:
            # Warnings about the data may name subjects, so they are never written.
            kept = summary._replace(data_warnings=())._asdict()
            content = {"digest": digest([self._folder.job, kept]), "result": kept}
            content["names"] = [str(name) for name in plan.names]
            name = summary_file(self._subfolder(plan)).name
            self._folder.write(name, json.dumps(content).encode())
        elif other := difference(
            self._folder.version, plan.stored.identity or {}, summary.identity
        ):
            raise self._folder.refusal(f"has a fit for {plan.title} that was made with {other}")
        if plan.checkpoint is not None:
            shutil.rmtree(plan.checkpoint, ignore_errors=True)

    def _subfolder(self, plan: PlannedFit) -> Path:
        """Give the folder for one fit's replicates or chains, named by a digest of its names."""
        return self._folder.path / f"fit-{digest([str(name) for name in plan.names])[:32]}"
