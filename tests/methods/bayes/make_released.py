"""Store the checkpoint of a short chain, for a model with a marker that is not normal.

This ran once, with the second release on the path. The folder `released` is never changed.
"""

from pathlib import Path

import jc_jax as jc

STORED = Path(__file__).with_name("released")
COLUMNS = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
MARKER = jc.Marker("ascites", family="binary", random="slope")
MODEL = jc.JointModel([MARKER], event="status == 2", grid=[0, 4, 8, 12], **COLUMNS)


def fitted(checkpoint, draws=10):
    method = jc.Bayes(chains=1, warmup=20, draws=draws)
    return MODEL.fit(jc.datasets.pbc(), method=method, checkpoint=checkpoint, workers=1)


if __name__ == "__main__":
    fit = fitted(STORED)
    print(fit.tidy().estimate[0], fit.diagnostics.details["quadrature_nodes"])
