"""A method that compiles nothing and reports where it ran, for testing how work is handed out.

It lives in a module of its own so that other processes can import it.
"""

import os
import threading
from dataclasses import dataclass

import numpy as np

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.parameters import UserParameters
from jc_jax.design.scaling import Scaling
from jc_jax.methods.base import Estimator, Replicates
from jc_jax.resampling import Bootstrap
from jc_jax.runtime.kernel import device
from jc_jax.runtime.resources import Resources

COLUMNS = {"id": "id", "time": "day", "event_time": "futime", "event": "status > 0"}
MODEL = jc.JointModel("bili", grid=[0, 365, 730, 1460], **COLUMNS)


class MeanTime(Estimator):
    """Estimates the mean follow-up, and calls `hook(numbers)` before each chunk."""

    replicate_bytes = 1e5
    hook = None

    def point(self):
        raise NotImplementedError

    def replicates(self, numbers, counts):
        if self.hook is not None:
            self.hook(list(numbers))
        mean = (counts * self.study.event_time).mean(axis=1, keepdims=True)
        about = {"number": numbers, "process": os.getpid(), "thread": threading.get_native_id()}
        about |= {"device": device().id, "chunk": len(numbers)}
        details = {name: np.broadcast_to(value, len(numbers)) for name, value in about.items()}
        return Replicates(UserParameters(mean, 0 * mean), np.array(numbers) % 2, details)


@dataclass
class Job:
    """The arguments of one bootstrap of `MeanTime`."""

    count: int = 40
    seed: int = 0
    model: object = MODEL
    method: object = "observed"
    visits: object = None
    checkpoint: object = None
    executor: object = None
    hook: object = None
    resources: Resources = Resources(workers=2)  # noqa: RUF009 (it is frozen)

    def bootstrap(self):
        method = jc.Observed() if self.method == "observed" else self.method
        study = prepare(self.model, jc.datasets.pbc() if self.visits is None else self.visits)
        design = method.design(self.model, study.coding, Scaling.of(study.histories))
        estimator = MeanTime(design, study, self.seed, self.resources)
        estimator.hook = self.hook
        return Bootstrap(method, estimator, self.count, self.checkpoint, self.executor)


def run(**arguments):
    return Job(**arguments).bootstrap().run()


def assert_same(found, expected):
    np.testing.assert_array_equal(found.parameters.hazard, expected.parameters.hazard)
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(found.details["number"], expected.details["number"])


def stored_numbers(folder):
    return sorted(int(r) for path in folder.glob("*.npz") for r in np.load(path)["numbers"])
