"""Information criteria, for the methods that maximise a likelihood."""

import math

from jc_jax.methods.record import Record
from jc_jax.model.description import Description


def sampling_features(model: Description) -> str:
    """Name the "weights" or "clusters" that make a model's likelihood a pseudo-likelihood.

    The text is empty for independent subjects with equal weights. Only then are information
    criteria and likelihood-ratio tests valid.
    """
    columns = {"weights": model.weights, "clusters": model.cluster}
    return " and ".join(name for name, column in columns.items() if column)


def aic(record: Record) -> float | None:
    """Akaike's criterion, 2k − 2 log L, for k free parameters and the maximised likelihood L."""
    return _penalised(record, 2.0)


def bic(record: Record) -> float | None:
    """Schwarz's criterion, k log n − 2 log L, where n counts subjects and not visits."""
    return _penalised(record, math.log(record.usage.subjects))


def _penalised(record: Record, penalty: float) -> float | None:
    """The criterion `penalty`·k − 2 log L, or None if the fit has no maximised likelihood."""
    estimate = record.estimate
    if estimate.log_likelihood is None or estimate.free_parameters is None:
        return None
    if sampling_features(record.design.model):
        return None
    return penalty * estimate.free_parameters - 2 * estimate.log_likelihood
