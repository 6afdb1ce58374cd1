"""Where calibration is biased: strong associations, and a covariance pooled over unlike strata."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

import jc_jax as jc
from benchmarks.designs import PBC
from benchmarks.studies.design import TABLE_1, Design
from benchmarks.studies.extensions import Done, Lines, Part, run_parts
from benchmarks.studies.report import estimates, mean
from benchmarks.studies.runs import Arm

SUBJECTS = 4000
"""Enough for the bias of the estimator to show apart from that of a small sample."""
SPREADS = {"wide slopes": [0.25, 0.25], "narrow slopes": [1.0, 0.04]}
"""The variances of intercept and slope. With either, the true values have an SD near 1.06."""


def _bias(done: Done) -> Lines:
    for arm, table in done:
        (true,), found = arm.design.association, estimates(table)[0]
        warned = table.data[table.warnings.str.contains("strong|pooled covariance")].nunique()
        yield {
            "design": arm.design.name,
            "method": arm.label,
            "true": f"{true:g}",
            "estimate": f"{mean(found):.3f}",
            "bias, %": f"{mean(100 * (found / true - 1)):.1f}",
            "warned": f"{warned} of {table.data.nunique()}",
        }


def _one_marker(associations: Sequence[float], **drawn: object) -> Iterator[Design]:
    for name, variances in SPREADS.items():
        for true in associations:
            own = {"covariance": variances, "intercept": 0.0} | drawn
            yield Design(name, 90_000, SUBJECTS, ("x",), (true,), drawn=own, fitted={})


def probit() -> Part:
    designs = list(_one_marker((0.4, 0.7, 1.0, 1.5, 2.0)))
    arms = [Arm(design, "calibration", jc.Calibration(), 10) for design in designs]
    arms += [Arm(design, "exact", jc.Exact(), 10) for design in designs[4::5]]
    return Part("Strong associations, by the calibrated probit", arms, _bias)


def cox() -> Part:
    # Steps of 0.02 make the simulated hazard one of continuous time, as in `extensions.cox`.
    drawn = {"grid": np.linspace(0, 4, 201).round(9).tolist(), "visits": TABLE_1.grid}
    drawn |= {"link": "cloglog", "baseline": -6.7, "residual_sd": 0.25}
    method = jc.Calibration(second_stage="cox")
    designs = _one_marker((0.7, 1.0, 1.4), **drawn)
    arms = [Arm(replace(design, subjects=600), "Cox stage", method, 20) for design in designs]
    return Part("Strong associations, by the Cox stage", arms, _bias)


def pooling() -> Part:
    model = replace(PBC, markers=("log(bili)",))
    table = model.fit(jc.datasets.pbc(), method="exact").tidy()
    # Rounded, so that every machine draws from the same truth.
    true = {name: rows.round(4).tolist() for name, rows in table.groupby("parameter").estimate}
    (level,), (slope,), (r,) = true["var_intercept"], true["var_slope"], true["correlation"]
    between = r * (level * slope) ** 0.5
    drawn = {name: true[name] for name in ("baseline", "intercept", "slope", "residual_sd")}
    drawn["covariance"] = [[level, between], [between, slope]]
    association = tuple(true["association"])
    design = Design("PBC's bilirubin", 91_000, SUBJECTS, ("x",), association, PBC.grid, drawn, {})
    methods = {name: jc.Calibration(covariance=name) for name in ("stratum", "pooled")}
    arms = [Arm(design, *method, 10) for method in (methods | {"exact": jc.Exact()}).items()]
    return Part("A pooled covariance", arms, _bias)


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (probit, cox, pooling)}, __doc__)
