"""Draw the README's plot: ``python -m docs.images.make``."""

from pathlib import Path

import matplotlib.pyplot as plt

import jc_jax as jc
from benchmarks.designs import PAPER_MODEL

model, visits = PAPER_MODEL, jc.datasets.pbc()
fits = [model.fit(visits, method=method) for method in ("observed", "calibration", "exact")]

figure, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
ax.spines[["top", "right"]].set_visible(False)
jc.plots.forest(fits, per_sd=True, ax=ax)
figure.savefig(Path(__file__).with_name("pbc.png"), dpi=120)
