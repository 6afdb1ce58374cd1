"""Point estimates with many markers, other associations and trends, and calibration's options."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import jc_jax as jc
from benchmarks.studies.design import CLINIC, TABLE_1, Design, many_markers
from benchmarks.studies.report import estimates, mean, rmse, show, trouble
from benchmarks.studies.runs import Arm, fit_arms, options

Lines = Iterator[dict[str, object]]
Done = list[tuple[Arm, pd.DataFrame]]


class Part(NamedTuple):
    """One table."""

    title: str
    arms: list[Arm]
    lines: Callable[[Done], Lines]


def _effect(table: pd.DataFrame) -> pd.Series:
    """For each run, the mean of the two associations that Table 1's design makes equal."""
    return estimates(table)[[0, 2]].mean(axis=1)


def _lost(*tables: pd.DataFrame) -> dict[str, object]:
    counts = [trouble(table) for table in tables]
    lost = "; ".join("{failed}, {diverged}".format(**own) for own in counts)
    return {"runs": counts[0]["runs"], "failed, diverged": lost}


def markers() -> Part:
    arms = [
        Arm(many_markers(count, 1000, 60_000), option, jc.Calibration(covariance=option), runs)
        for count, runs in ((5, 100), (10, 100), (20, 50), (50, 10))
        for option in ("stratum", "pooled")
    ]

    def lines(done: Done) -> Lines:
        for arm, table in done:
            null = estimates(table).drop(columns=[0, 2]).mean(axis=1)
            variances = {
                f"{name} (0.25)": f"{mean(estimates(table, name).mean(axis=1)):.3f}"
                for name in ("var_intercept", "var_slope")
            }
            yield {
                "markers": len(arm.design.markers),
                "covariance": arm.label,
                "association (0.4)": f"{mean(_effect(table)):.3f}",
                "association (0)": f"{mean(null):.3f}",
                **variances,
                "warned of a small stratum": table.data[
                    table.warnings.str.contains("small strata")
                ].nunique(),
                **_lost(table),
            }

    return Part("Many markers, 1,000 subjects: mean estimates", arms, lines)


def _forms() -> Iterator[Design]:
    def design(name: str, markers: list, association: list[float], **drawn: object) -> Design:
        drawn = {"baseline": -1.5, "intercept": 0.5, "slope": 0.1} | drawn
        return Design(name, 70_000, 2000, tuple(markers), tuple(association), drawn=drawn)

    for name, form, association in (
        ("value", "value", [0.4]),
        ("slope", "slope", [0.4]),
        ("average", "average", [0.4]),
        ("lag of 1", jc.Association(lag=1), [0.4]),
        ("value and slope", ["value", "slope"], [0.4, 0.4]),
        ("random effects", ["random_intercept", "random_slope"], [0.4, 0.4]),
        ("by interval", jc.Association(by_interval=True), [0.2, 0.3, 0.4, 0.5]),
    ):
        yield design(name, [jc.Marker("x", association=form)], association)
    both = jc.Marker("x", association=["value", jc.Association(interaction="z")])
    yield design("interaction", [both], [0.3, 0.2], covariates={"z": "binary"})
    shared = [jc.Marker(name, association=jc.Association(shared="mean")) for name in "xy"]
    yield design("mean of two markers", shared, [0.4])
    trial = jc.Marker("x", trend_covariates="z")
    yield design(
        "covariate by time", [trial], [0.4], covariates={"z": "binary"}, trend_covariate=-0.3
    )
    for name, trend, curve, variance in (
        ("quadratic", "quadratic", 0.05, 0.02),
        ("broken line", jc.BrokenLine([2]), 0.3, 0.25),
        ("natural spline", jc.NaturalSpline([2]), 0.3, 0.25),
    ):
        marker = jc.Marker("x", trend=trend, random="all")
        yield design(name, [marker], [0.4], curve=curve, covariance=[0.25, 0.25, variance])


def forms() -> Part:
    methods = (jc.Exact(), jc.Calibration())
    arms = [Arm(design, design.name, method, 20) for design in _forms() for method in methods]
    interaction = next(arm.design for arm in arms if arm.label == "interaction")
    for method in (jc.Exact(), jc.Calibration(covariates_by_stratum=True)):
        arms.append(Arm(interaction, "interaction, `covariates_by_stratum=True`", method, 20))

    def lines(done: Done) -> Lines:
        for pair in zip(done[::2], done[1::2], strict=True):
            first = pair[0][0]
            for p, true in enumerate(first.design.association):
                yield {
                    "model": first.label,
                    "association": p + 1,
                    "true": f"{true:g}",
                    **{a.method.name: f"{mean(estimates(t).get(p, [])):.3f}" for a, t in pair},
                    **_lost(*(table for _, table in pair)),
                }

    return Part("Associations and trends, 2,000 subjects: mean estimates", arms, lines)


def cox() -> Part:
    # A simulated hazard sees the markers at each interval's start, and Cox's model at the event.
    # Intervals of 0.02 make the two agree, so that the associations are log hazard ratios.
    steps = 200
    drawn = {"grid": np.linspace(0, 4, steps + 1).round(9).tolist(), "visits": TABLE_1.grid}
    drawn |= {"link": "cloglog", "baseline": round(-3.4 + float(np.log(4 / steps)), 9)}
    method = jc.Calibration(second_stage="cox")
    design = Design("Cox", 80_000, association=(0.7, 0.0, 0.7), fitted={})
    arms = [
        Arm(replace(design, drawn=drawn | {"residual_sd": sd}), f"{sd:g}", method, 100)
        for sd in (0.1, 0.25, 0.5, 0.75, 1.0, 1.5)
    ]

    def lines(done: Done) -> Lines:
        for arm, table in done:
            yield {
                "residual SD": arm.label,
                "log hazard ratio (0.7)": f"{mean(_effect(table)):.3f}",
                "bias, %": f"{mean(100 * (_effect(table) / 0.7 - 1)):.1f}",
                "log hazard ratio (0)": f"{mean(estimates(table)[1]):.3f}",
                **_lost(table),
            }

    return Part("The Cox stage: mean estimates", arms, lines)


def combine() -> Part:
    arms = [
        Arm(design, option, jc.Calibration(combine=option), runs)
        for design, runs in ((TABLE_1, 200), (CLINIC, 100))
        for option in ("average", "pseudo_likelihood")
    ]

    def lines(done: Done) -> Lines:
        for pair in zip(done[::2], done[1::2], strict=True):
            design = pair[0][0].design
            for name, true in (("association", design.association), ("var_slope", 0.25)):
                errors = [estimates(table, name) - np.asarray(true) for _, table in pair]
                old, new = (np.square(own).mean(axis=1) for own in errors)
                # The runs are paired, which makes this far more precise than the RMSEs.
                gain = 100 * (old - new).dropna() / old.mean()
                yield {
                    "design": design.name,
                    "parameter": name,
                    "RMSE, average": f"{rmse(errors[0]):.4f}",
                    "RMSE, pseudo-likelihood": f"{rmse(errors[1]):.4f}",
                    "gain in MSE, %": f"{mean(gain):.1f}",
                    **_lost(*(table for _, table in pair)),
                }

    return Part("Pseudo-likelihood against averaging", arms, lines)


def covariates() -> Part:
    arms = [
        Arm(CLINIC, "", jc.Calibration(covariate_slopes=slopes, covariates_by_stratum=apart), 200)
        for slopes, apart in product((True, False), (False, True))
    ]

    def lines(done: Done) -> Lines:
        for arm, table in done:
            found = estimates(table, "hazard_covariate")
            truth = CLINIC.drawn["hazard_covariate"]
            yield {
                "`covariate_slopes`": arm.method.covariate_slopes,
                "`covariates_by_stratum`": arm.method.covariates_by_stratum,
                "association (0.4)": f"{mean(_effect(table)):.3f}",
                "its RMSE": f"{rmse(estimates(table)[[0, 2]] - 0.4):.3f}",
                **{
                    f"{name} ({true:g})": f"{mean(found[p]):.3f}"
                    for p, (name, true) in enumerate(truth.items())
                },
                **_lost(table),
            }

    return Part("Covariates in step 1, on the second design: mean estimates", arms, lines)


PARTS = {part.__name__: part for part in (markers, forms, cox, combine, covariates)}


def main(arguments: Sequence[str] | None = None) -> None:
    run_parts(PARTS, __doc__, arguments)


def run_parts(
    parts: dict[str, Callable[[], Part]], about: str | None, arguments: Sequence[str] | None = None
) -> None:
    """Print the tables that the command line asks for."""
    parser = options(about)
    add = parser.add_argument
    add("--parts", nargs="+", choices=parts, default=list(parts), help="which to run")
    add("--runs", type=int, help="of every row, in place of its own")
    flags = parser.parse_args(arguments)
    for name in flags.parts:
        title, arms, lines = parts[name]()
        arms = [replace(arm, runs=flags.runs or arm.runs) for arm in arms]
        show(title, lines(list(zip(arms, fit_arms(arms, flags), strict=True))))


if __name__ == "__main__":
    main()
