"""Further events for each subject, written by the recipe of docs/architecture.md.

The model's causes name the transitions, and a study that has its own episodes says who is at risk
of each. Oedema in the PBC data stands in for the other event, as a test of arithmetic.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

import jc_jax as jc
from jc_jax.data.episodes import CENSORED, Episodes
from jc_jax.data.study import Study
from jc_jax.runtime.arrays import namespace
from jc_jax.terms.base import Frailty
from jc_jax.terms.continuous import ContinuousHazard
from jc_jax.terms.parameters import DefaultPrior, ParameterBlock


@dataclass(frozen=True)
class SharedFrailty(ContinuousHazard):
    """A normal frailty v adds to the log hazard of a recurrence, and φ·v to that of death."""

    effects = (Frailty("recurrence"),)
    parameters = (
        ParameterBlock(
            "event_parameter", ["SD", "loading"], DefaultPrior("Normal", (0.0, 2.0)), start=0.5
        ),
    )

    @classmethod
    def of(cls, model, link):
        return cls(len(model.causes)) if "recurrence" in model.causes else None

    def added_part(self, effects, parameters):
        (frailty,), (sd, loading) = effects, parameters
        return namespace(frailty).concatenate([sd * frailty, loading * sd * frailty])


class OedemaStudy(Study):
    """The PBC study, whose subclasses list one patient's episodes from their times of oedema."""

    def episodes(self, transitions, begin):
        visits = jc.datasets.pbc().query("edema > 0")
        oedema = (visits.day / 365.25).groupby(visits.id).agg(list)
        died = self.event & (self.cause > 0)
        rows = [
            (subject, *episode)
            for subject, name in enumerate(self.histories.ids)
            for episode in self.of_patient(
                oedema.get(name, []), self.event_time[subject], died[subject]
            )
        ]
        table = pd.DataFrame(rows, columns=Episodes._fields[:5])
        return Episodes(*(np.array(table[column]) for column in table))


class Recurrent(OedemaStudy):
    """Transition 0 is each later visit with oedema, and transition 1 is death."""

    def of_patient(self, oedema, end, died):
        edges = [0.0, *(time for time in oedema if time > 0)]
        for start, stop in pairwise(edges):
            yield 0, start, stop, 0
        yield 0, edges[-1], end, CENSORED
        yield 1, 0.0, end, 1 if died else CENSORED


class IllnessDeath(OedemaStudy):
    """The transitions are from the start to oedema, from the start to death, and from oedema to
    death."""

    def of_patient(self, oedema, end, died):
        onset = oedema[0] if oedema else end
        if onset > 0:
            outcome = 0 if oedema else 1 if died else CENSORED
            yield 0, 0.0, onset, outcome
            yield 1, 0.0, onset, outcome
        if oedema:
            yield 2, onset, end, 2 if died else CENSORED
