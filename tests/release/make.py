"""Store what users of the first release hold: a pickled model, a batch's checkpoint, and the guide.

This ran once, with that release on the path, and the path of its `docs/guide.md` as the argument.
The folder `stored` is never changed.
"""

import pickle
import re
import sys
from pathlib import Path

import jc_jax as jc

STORED = Path(__file__).with_name("stored")
COLUMNS = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
COLUMNS |= {"event": "status > 0", "grid": [0, 1, 2, 4]}
MODEL = jc.JointModel(
    [
        jc.Marker("log(bili)", trend=jc.BrokenLine([1]), association=jc.Association(lag=0.5)),
        jc.Marker("albumin", trend="quadratic", random="intercept", covariates="age"),
    ],
    covariates=["sex"],
    link="cloglog",
    **COLUMNS,
)
BATCH = {name: jc.JointModel(name, **COLUMNS) for name in ("log(bili)", "albumin")}
OPTIONS = {"method": "observed", "bootstrap": 8, "seed": 5}


def main(guide):
    (STORED / "model.pickle").write_bytes(pickle.dumps(MODEL))
    fit = MODEL.fit(jc.datasets.pbc(), method="exact")
    fit.tidy().iloc[:, :6].to_csv(STORED / "model-table.csv", index=False)

    # The checkpoint has the first fit alone, as if the batch had been interrupted.
    first = {"log(bili)": BATCH["log(bili)"]}
    jc.fit_many(first, jc.datasets.pbc(), checkpoint=STORED / "batch", **OPTIONS)
    table = jc.fit_many(BATCH, jc.datasets.pbc(), **OPTIONS)
    table.loc[:, :"conf_high"].to_csv(STORED / "batch-table.csv", index=False)

    blocks = re.findall(r"^```python\n(.*?)^```$", guide.read_text("utf-8"), re.M | re.S)
    (STORED / "guide.txt").write_text("\n".join(blocks), "utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
