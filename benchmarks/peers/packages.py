"""The R packages for joint models, on the very models of `designs.continuous`."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks import designs
from benchmarks.classical.rscript import require_r, run_script
from jc_jax.methods.bayes.health import diagnose

LIMIT = float(os.environ.get("JC_PEERS_SECONDS", 240))
"""The seconds after which a peer is stopped."""
_START_UP = 10
"""More than R takes to start and load a package, which is off the clock."""


@dataclass(frozen=True)
class PeerFit:
    """`seconds` runs from the tables in memory to estimates with standard errors.

    `associations` has estimate and std_error, cause by cause and within that marker by marker. A
    sampler has the least bulk ESS and the largest R-hat among them, computed as ours are.
    """

    version: str
    seconds: float
    converged: bool
    associations: pd.DataFrame
    ess: float | None = None
    r_hat: float | None = None


def fit_in_r(package: str, name: str, cores: int) -> PeerFit | None:
    """Fit one of `designs.continuous`, or give None if that takes more than `LIMIT`.

    VAJointSurv gets the quicker of one thread and one per core.
    """
    require_r(package, from_cran=True)
    if package != "VAJointSurv" or cores == 1:
        return _run(package, name, cores, LIMIT)
    # Its threads wait for each other, which on a busy machine made a fit twenty times as long.
    alone = _run(package, name, 1, LIMIT)
    shared = _run(package, name, cores, alone.seconds if alone else LIMIT)
    return min(filter(None, (alone, shared)), key=lambda fit: fit.seconds, default=None)


def _run(package: str, name: str, cores: int, limit: float) -> PeerFit | None:
    here = Path(__file__).parent
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        model, visits = designs.continuous(name)
        _table(model, visits).to_csv(folder / "visits.csv", index=False)
        shape = model.markers[0].associations[0].shape or "line"
        arguments = folder, cores, here / f"{package}.R", shape
        try:
            run_script(here / "driver.R", *arguments, timeout=limit + _START_UP)
        except subprocess.TimeoutExpired:
            return None
        run = pd.read_csv(folder / "run.csv").to_dict("records")[0]
        if chains := [pd.read_csv(path).to_numpy() for path in sorted(folder.glob("chain*.csv"))]:
            health = diagnose(np.stack(chains))
            run |= {"ess": health.ess_bulk.min(), "r_hat": health.r_hat.max()}
        return PeerFit(associations=pd.read_csv(folder / "associations.csv"), **run)


def _table(model: jc.JointModel, visits: pd.DataFrame) -> pd.DataFrame:
    """Age is standardised, which helps an optimiser and changes no association."""
    events = [cause.expression for cause in model.causes.values()]
    columns = {
        "id": visits[model.id],
        "time": visits.eval(model.time),
        "event_time": visits.eval(model.event_time),
        "cause": sum(number * visits.eval(event) for number, event in enumerate(events, 1)),
        "age": (visits.age - visits.age.mean()) / visits.age.std(),
    }
    markers = {f"x{p}": visits.eval(marker.expression) for p, marker in enumerate(model.markers, 1)}
    return pd.DataFrame(columns | markers)
