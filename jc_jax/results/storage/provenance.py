"""Where a fit came from: the software, and digests by which two fits' data can be compared."""

import hashlib
import platform
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import metadata
from itertools import islice

import numpy as np

import jc_jax
from jc_jax.data.study import Measurements, Study
from jc_jax.methods.record import Record

RESPONSE = "response"
"""The key of the digest of the observations of which the likelihood is a density."""
WHOLE = "whole"
"""The key of the digest of the response and all explanatory columns together."""
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "pandas", "scipy")


@dataclass(frozen=True)
class Provenance:
    """The software and data behind a fit. It is saved, and holds nothing about a single subject."""

    versions: dict[str, str]
    digests: dict[str, str]
    """Hashes of the response, of the response with each explanatory column, and of the whole.
    Unlike `Study.fingerprint`, they compare nested models and ignore the last bits of a number."""
    data_warnings: int = 0
    """The number of warnings about the data. Their text may name subjects, so it is not kept."""

    @classmethod
    def of(cls, record: Record, study: Study, data_warnings: int) -> "Provenance":
        """Describe a fit made in this process."""
        versions = {"jc-jax": jc_jax.__version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _LIBRARIES}
        return cls(versions, digests(record, study), data_warnings)


def digests(record: Record, study: Study) -> dict[str, str]:
    """Compute the `Provenance.digests` of a study that was read with the record's model.

    Each subject gets a 64-bit hash of their values, and a digest is SHA-256 of those hashes.
    """
    histories, coding, count = study.histories, study.coding, len(study.event)
    names = [marker.expression for marker in record.design.model.markers]
    markers = {
        name: _by_subject(measured, count)
        for name, measured in zip(names, histories.measurements, strict=True)
    }
    added = histories.entry, study.event_after, study.weight, study.cause
    response = _mix(
        study.event_time, study.event, *(column for column in added if column is not None)
    )
    columns = {}
    if record.method.models_markers:
        response = _mix(response, *(markers[name] for name in sorted(markers)))
    else:
        columns = {f"marker {name}": hashes for name, hashes in markers.items()}
    for covariates, rows, periods in (
        (coding.covariates, iter(histories.covariates), 1),
        (coding.time_varying, histories.padded_rows(), histories.periods),
    ):
        for covariate in covariates:
            its_rows = islice(rows, len(covariate.terms) * periods)
            columns[f"covariate {covariate.expression}"] = _mix_each(its_rows, count)
    for p, measured in enumerate(histories.measurements):
        for term, column in zip(coding.of_marker(p).terms, measured.columns, strict=True):
            series = Measurements(measured.subject, measured.time, column)
            columns[f"visit covariate {term} of {names[p]}"] = _by_subject(series, count)
    hashes = {RESPONSE: response} | {name: _mix(response, x) for name, x in columns.items()}
    hashes[WHOLE] = _mix(*hashes.values())
    # Sorted, because the order of a study's subjects depends on the model.
    return {
        name: hashlib.sha256(np.sort(x).astype("<u8").tobytes()).hexdigest()
        for name, x in hashes.items()
    }


def _by_subject(measured: Measurements, count: int) -> np.ndarray:
    """Hash each subject's measurements. The hashes are summed, so their order does not matter."""
    hashes = np.zeros(count, dtype=np.uint64)
    sides = [] if measured.side is None else [measured.side]
    np.add.at(hashes, measured.subject, _mix(measured.time, measured.value, *sides))
    return hashes


def _mix(*columns: np.ndarray) -> np.ndarray:
    """Hash several columns of equal length into one, row by row."""
    return _mix_each(columns, len(columns[0]))


def _mix_each(columns: Iterable[np.ndarray], length: int) -> np.ndarray:
    """Hash each row by SplitMix64's finaliser. Saved fits rely on this never changing."""
    state = np.zeros(length, dtype=np.uint64)
    for column in columns:
        # About ten digits, since log and exp differ between machines in the last bits.
        bits = column if column.dtype == np.uint64 else _leading_bits(column)
        state = (state ^ bits) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state


def _leading_bits(values: np.ndarray) -> np.ndarray:
    """Round each float to its leading 44 bits, as an integer. Adding 0.0 turns −0.0 into 0.0."""
    return ((values + 0.0).view(np.uint64) + np.uint64(1 << 19)) >> np.uint64(20)
