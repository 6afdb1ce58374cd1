"""What the checks on every fit add to its time."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from time import perf_counter
from typing import Any
from unittest.mock import patch

import pandas as pd

import jc_jax as jc
from benchmarks import designs
from benchmarks.process import apart, timed
from benchmarks.rows import Rows, target
from jc_jax import fitting
from jc_jax.checks import hazard_form

_OTHERS = "check_risk", "check_values_at_event", "check_measurements"
_SECONDS = 3
"""A fit is repeated for about this long."""


def _study(name: str | int) -> tuple[jc.JointModel, pd.DataFrame]:
    if isinstance(name, str):
        return designs.continuous(name)
    drawn = {"covariates": {"arm": "binary", "age": "normal"}, "jitter": 0.3, "censoring": 0.3}
    visits = jc.simulate(name, ["x", "y"], grid=None, baseline=-3, **drawn)
    columns = {column: column for column in ("id", "time", "event_time", "event")}
    return jc.JointModel(["x", "y"], **columns, covariates=["arm", "age"]), visits


def _seconds(name: str | int) -> Counter[str]:
    """The time in each check and in the whole `fit`, over some fits that compile nothing."""
    (model, visits), spent = _study(name), Counter[str]()
    model.fit(visits, progress=False)

    def clocked(function: Callable) -> Callable:
        def call(*arguments: Any) -> Any:
            start, result = perf_counter(), function(*arguments)
            spent[function.__name__] += perf_counter() - start
            return result

        return call

    watched = [(fitting, check) for check in ("check_assumptions", *_OTHERS)]
    with ExitStack() as stack:
        for module, check in (*watched, (hazard_form, "form_findings")):
            stack.enter_context(patch.object(module, check, clocked(getattr(module, check))))
        while spent["fit"] < _SECONDS:
            spent["fit"] += timed(lambda: model.fit(visits, progress=False))[0]
    return spent


def checks() -> Rows:
    """Each figure is some checks' time, over that of the fit without them."""
    for name in ("one marker", "three markers", "two causes", "a spline", 1000, 10_000, 100_000):
        spent = apart(_seconds, name)
        parts = spent["form_findings"], spent["check_assumptions"]
        parts += (parts[1] + sum(spent[check] for check in _OTHERS),)
        form, assumptions, every = (part / (spent["fit"] - part) for part in parts)
        study = f"PBC, {name}" if isinstance(name, str) else f"{name:,} subjects, two markers"
        figures = f"the hazard's form {form:.0%}; all assumptions {assumptions:.0%}"
        figures += f"; with the risks and far values too {every:.0%}"
        yield f"time added by the checks, {study}", figures, target("20%", assumptions < 0.2)
