"""The models and data that the timings use."""

from dataclasses import replace

import numpy as np
import pandas as pd

import jc_jax as jc

PAPER_MODEL = jc.JointModel(
    [
        "log(bili)",
        jc.Marker("log(albumin)", random="intercept"),
        jc.Marker("log(protime)", random="intercept"),
    ],
    id="id",
    time="day / 365.25",
    event_time="futime / 365.25",
    event="status > 0",
    grid=[0, 0.5, 1, 2, 3, 4],
)
PBC = replace(PAPER_MODEL, censored_inside="dropped")
"""With the classical fitter's rule for censoring, so that the two can be compared."""


def simulated(
    subjects: int = 300, markers: int = 3, jitter: float = 0.0
) -> tuple[jc.JointModel, pd.DataFrame]:
    """The paper's Table 1, or a larger study like it. Markers after the third have no effect."""
    association = [0.4, 0.0, 0.4, *[0.0] * markers][:markers]
    visits = jc.simulate(subjects, markers, association=association, jitter=jitter)
    model = jc.JointModel(
        [f"x{p + 1}" for p in range(markers)],
        id="id",
        time="time",
        event_time="event_time",
        event="event",
        grid=[0, 1, 2, 3, 4],
        baseline="constant",
    )
    return model, visits


def binary_panel(markers: int = 15, subjects: int = 400) -> tuple[jc.JointModel, pd.DataFrame]:
    """Signs and symptoms at five visits. Their log odds have the SD 1.5 and the correlation 0.3."""
    signs = [jc.Marker(f"x{p + 1}", family="binary", random="intercept") for p in range(markers)]
    visits = jc.simulate(
        subjects,
        signs,
        grid=None,
        baseline=-2.3,
        association=[0.3, -0.3, 0.2, *[0.0] * markers][:markers],
        intercept=np.linspace(-1, 0.5, markers),
        covariance=1.5**2 * (0.3 + 0.7 * np.eye(markers)),
        jitter=0.2,
        censoring=0.25,
    )
    columns = {name: name for name in ("id", "time", "event_time", "event")}
    return jc.JointModel(signs, **columns), visits


def named(name: str) -> tuple[jc.JointModel, pd.DataFrame]:
    """PBC, or Table 1."""
    return (PBC, jc.datasets.pbc()) if name == "PBC" else simulated()


def continuous(name: str) -> tuple[jc.JointModel, pd.DataFrame]:
    """Mostly PBC with no grid and age in the hazard. A third of its deaths make a third cause."""
    if name == "fifteen binary markers":
        return binary_panel()
    visits, three = jc.datasets.pbc(), ["log(bili)", "albumin", "log(protime)"]
    visits["code"] = visits.status + (visits.status == 2) * (visits.id % 3 == 0)
    causes = {"transplant": "status == 1", "death": "status == 2"}
    signs = [
        jc.Marker("ascites", family="binary", random="intercept"),
        jc.Marker("edema", family="ordinal", random="intercept"),
        jc.Marker("platelet", family="negative_binomial"),
    ]
    liver = jc.Marker("hepato", family="binary", random="intercept")

    def curved(shape: str) -> jc.Marker:
        return jc.Marker(three[0], association=jc.Association(shape=shape))

    markers, event = {
        "a normal and a binary marker": ([three[0], liver], "status == 2"),
        "the same, with its slope random": (
            [three[0], replace(liver, random="slope")],
            "status == 2",
        ),
        "five markers of four families": ([*three[:2], *signs], causes),
        "one marker": (three[:1], "status == 2"),
        "a quadratic": ([curved("quadratic")], "status == 2"),
        "a spline": ([curved("spline")], "status == 2"),
        "a spline, and a second marker": ([curved("spline"), three[1]], "status == 2"),
        "three markers": (three, "status == 2"),
        "two causes": (three[:2], causes),
        "three causes": (three, {f"cause {code}": f"code == {code}" for code in (1, 2, 3)}),
    }[name]
    columns = {"id": "id", "time": "day / 365.25", "event_time": "futime / 365.25"}
    return jc.JointModel(markers, **columns, event=event, covariates="age"), visits
