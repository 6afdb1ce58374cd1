"""How often the two checks of every fit warn on data from the fitted model."""

from dataclasses import replace

import jc_jax as jc
from benchmarks.studies.design import CLINIC, TABLE_1
from benchmarks.studies.extensions import Done, Lines, Part, run_parts
from benchmarks.studies.methods import like_pbc
from benchmarks.studies.runs import Arm

PHRASES = {"far measurement": "far from the subject's path", "mean risk": "Kaplan–Meier gives"}


def clean() -> Part:
    small = replace(TABLE_1, name="Table 1, 100 subjects", subjects=100)
    methods = jc.Calibration(), jc.Exact(), jc.Naive(), jc.Observed()
    designs = TABLE_1, small, CLINIC, like_pbc()
    arms = [Arm(design, method.name, method, 50) for design in designs for method in methods]

    def lines(done: Done) -> Lines:
        for arm, table in done:
            said = table.groupby("data").warnings.first()
            counts = {name: said.str.contains(phrase).sum() for name, phrase in PHRASES.items()}
            yield {"design": arm.design.name, "method": arm.label, "runs": len(said), **counts}

    return Part("Fits that warn", arms, lines)


if __name__ == "__main__":
    run_parts({"clean": clean}, __doc__)
