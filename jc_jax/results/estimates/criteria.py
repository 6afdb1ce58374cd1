"""Information criteria, for the methods that maximise a likelihood."""

import math

from jc_jax.methods.record import Record
from jc_jax.results.printing.sampling import dependence


def aic(record: Record) -> float | None:
    """Akaike's criterion."""
    return _penalised(record, 2.0)


def bic(record: Record) -> float | None:
    """Schwarz's criterion. The independent units are subjects, not visits."""
    return _penalised(record, math.log(record.usage.subjects))


def _penalised(record: Record, penalty: float) -> float | None:
    estimate = record.estimate
    if estimate.log_likelihood is None or estimate.free_parameters is None:
        return None
    if dependence(record.design.model):
        return None
    return penalty * estimate.free_parameters - 2 * estimate.log_likelihood
