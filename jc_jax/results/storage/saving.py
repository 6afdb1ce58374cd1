"""Saving a record as a document and arrays, and loading it again with every part checked."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from jc_jax.data.prepare.covariates import strata_name
from jc_jax.data.prepare.shape_knots import SHARES
from jc_jax.data.study import Coding, Usage
from jc_jax.design import Design
from jc_jax.design.parameters import UserParameters
from jc_jax.design.scaling import Scaling
from jc_jax.design.size import TooLarge
from jc_jax.errors import DataError
from jc_jax.guards.files import EXPORTED_NAME
from jc_jax.guards.limits import MAX_INTERVALS
from jc_jax.methods import METHODS, method_class
from jc_jax.methods.base import Estimate, Optimisation, PenaltyPath, Replicates
from jc_jax.methods.record import Record
from jc_jax.model.description import Description
from jc_jax.model.file import migrated, versioned
from jc_jax.model.shapes import kind_of
from jc_jax.numerics.status import Status
from jc_jax.results.storage import archive
from jc_jax.results.storage.provenance import RESPONSE, WHOLE, Provenance

_UNCERTAINTY_FIELDS = ("std_error", "monte_carlo_error", "hazard_covariance", "freedom")
_THIRD_VERSION_OPTIONS = {"at_event", "boundary", "early_slopes", "shape"}
"""The keys of a model or a method that version 2 lacks. They are written only when they are set."""
_LEFT_OUT_IF_EMPTY = {
    "coding": ("strata", "curves"),
    "scaling": ("curves",),
    "usage": ("remarks", "first_visit", "median_entry"),
}
"""The keys that are omitted when empty, so that a fit which needs none keeps its older form."""


@dataclass(frozen=True)
class _EstimateFields:
    """The fields of `Estimate` that are not arrays."""

    optimisations: tuple[Optimisation, ...]
    log_likelihood: float | None
    free_parameters: Annotated[int, msgspec.Meta(ge=0, le=2**40)] | None
    flags: dict[int, str]
    details: dict[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _SavedDocument:
    """The schema of the JSON. A field that is added needs a default, for the sake of old files."""

    provenance: Provenance
    model: dict[str, Any]
    method: str
    options: dict[str, Any]
    seed: Annotated[int, msgspec.Meta(ge=0)]
    level: Annotated[float, msgspec.Meta(gt=0, lt=1)]
    coding: Coding
    scaling: Scaling
    usage: Usage
    fingerprint: str
    estimate: _EstimateFields
    arrays: tuple[str, ...]


def save(path: Path, record: Record, provenance: Provenance) -> None:
    """Write all of a record but the design's matrices, which `load` builds again."""
    design, method, estimate = record.design, record.method, record.estimate
    if method.name not in METHODS or type(method) is not method_class(method.name):
        raise DataError(
            f"Only fits by {', '.join(METHODS)} can be saved: no other could be loaded."
        )
    groups: dict[str, dict[str, Any]] = {
        "estimate": estimate.parameters._asdict()
        | {n: getattr(estimate, n) for n in _UNCERTAINTY_FIELDS},
        "draws": {} if estimate.draws is None else estimate.draws._asdict(),
        "sample_stats": estimate.sample_stats,
        "path": {} if estimate.path is None else estimate.path._asdict(),
    }
    if record.replicates is not None:
        parameters, status, groups["replicate_details"] = record.replicates
        groups["replicates"] = parameters._asdict() | {"status": status}
    arrays = {
        f"{group}/{name}": array
        for group, members in groups.items()
        for name, array in members.items()
        if array is not None
    }
    version, model = versioned(design.model, "penalty" in method.to_dict())
    document = _SavedDocument(
        provenance,
        model,
        method.name,
        method.to_dict(),
        record.seed,
        record.level,
        design.coding,
        replace(design.scaling, curves=()),
        record.usage,
        record.fingerprint,
        _EstimateFields(*(getattr(estimate, field.name) for field in fields(_EstimateFields))),
        tuple(arrays),
    )
    plain = msgspec.to_builtins(document, str_keys=True, enc_hook=lambda value: value.tolist())
    for part, keys in _LEFT_OUT_IF_EMPTY.items():
        for key in keys:
            if plain[part].get(key) in (None, (), []):
                plain[part].pop(key, None)
    if _needs_third_version(record):
        version, plain["model"] = 3, design.model.to_dict()
    archive.write(path, version, plain, arrays)


def _needs_third_version(record: Record) -> bool:
    """Whether a reader of version 2 would refuse the fit, or give other numbers from it."""
    design = record.design
    options = _keys([design.model.to_dict(), record.method.to_dict()])
    return (
        design.hazard.has_stratum_knots
        or design.model.is_beyond_lines
        or any(covariate.label for covariate in design.model.listed_covariates)
        or record.estimate.freedom is not None
        or not _THIRD_VERSION_OPTIONS.isdisjoint(options)
    )


def _keys(plain: Any) -> Iterator[str]:
    """The keys of all dictionaries in a JSON value."""
    if isinstance(plain, dict):
        yield from plain
        plain = list(plain.values())
    if isinstance(plain, list):
        for item in plain:
            yield from _keys(item)


def load(path: Path, kind: type[Description]) -> tuple[Record, Provenance]:
    """Read a saved fit, from its file or an export's folder. The model gets the class `kind`."""
    if os.path.isdir(path):
        path /= EXPORTED_NAME
    with archive.opened(path) as (plain, arrays):
        document = msgspec.convert(plain, _SavedDocument, str_keys=True)
        _require(sorted(arrays) == sorted(document.arrays), "some of its arrays are missing")
        _require(
            {RESPONSE, WHOLE} <= set(document.provenance.digests), "it has no digest of the data"
        )
        model = kind.from_dict(migrated(plain["format_version"], document.model))
        method = method_class(document.method).from_dict(document.options)
        _check_layout(model, document)
        try:
            design = method.design(model, document.coding, document.scaling)
        except TooLarge as error:
            raise archive.Refusal(f"cannot be opened here. {error}") from None
        stored = _StoredArrays(arrays, design)
        record = Record(
            design,
            method,
            document.seed,
            document.level,
            document.usage,
            document.fingerprint,
            stored.estimate(document.estimate),
            stored.replicates(),
        )
        return record, document.provenance


def _require(holds: Any, fault: str) -> None:
    """Raise a `fault`, which `archive.opened` reports as damage, unless the condition `holds`."""
    if not holds:
        raise ValueError(fault)


def _check_layout(model: Description, document: _SavedDocument) -> None:
    """Refuse a document whose grid, coding, scaling or counts disagree with its model."""
    coding, scaling, usage = document.coding, document.scaling, document.usage
    intervals, causes = len(coding.grid) - 1, len(model.causes) * model.competes
    rises = all(-math.inf < a < b < math.inf for a, b in pairwise(coding.grid))
    agrees = model.grid == coding.grid or not isinstance(model.grid, tuple)
    if model.is_continuous:
        inner = coding.knots, coding.deciles, *coding.cause_knots, *coding.cause_deciles
        cuts = (coding.grid[:1] + knots + coding.grid[1:] for knots in inner)
        sizes = {len(coding.cause_knots), len(coding.cause_deciles)}
        _require(sizes == {causes} and all(coding.cause_knots), "its knots are not its causes'")
        agrees = intervals == 1 and bool(coding.knots) and all(c == (*sorted(c),) for c in cuts)
    strata = (strata_name(model.strata),) if model.strata else ()
    _require(0 < intervals <= MAX_INTERVALS and rises and agrees, "its grid is not the model's")
    for names, covariates, moments in (
        (model.constant_covariates + strata, coding.covariates, scaling.covariates),
        (model.varying_covariates, coding.time_varying, scaling.time_varying),
    ):
        same = names == tuple(covariate.expression for covariate in covariates)
        columns = sum(len(covariate.terms) for covariate in covariates)
        _require(same and columns == len(moments), "its covariates are not the model's")
    _check_strata(model, coding)
    _check_markers(model, document)
    _check_curves(model, coding)
    pairs = np.array([pair for part in vars(scaling).values() for pair in part])
    one_each = len(scaling.markers) == len(usage.measurements) == len(model.markers)
    _require(one_each, "its markers are not the model's")
    _require(np.isfinite(pairs).all() and (pairs[:, 1] > 0).all(), "its scaling is not finite")
    lengths = {len(usage.at_risk), len(usage.interval_events), len(usage.censored_inside)}
    lengths |= set(map(len, usage.cause_events))
    _require(len(usage.cause_events) == causes, "its counts do not fit its causes")
    _require(lengths == {intervals} and usage.subjects > 0, "its counts do not fit its grid")


def _check_strata(model: Description, coding: Coding) -> None:
    """Refuse strata that are not the model's, or whose times are out of order."""
    if not coding.strata:
        return
    levels = len(coding.covariates[-1].levels or ()) if model.strata else 0
    sizes = [len(strata) for strata in coding.strata]
    _require(levels and sizes == [levels] * len(model.causes), "its strata are not the model's")
    for stratum in (stratum for strata in coding.strata for stratum in strata):
        for times in (stratum.follow_up, stratum.knots or (), stratum.deciles or ()):
            steps = pairwise((coding.grid[0], *times, coding.grid[-1]))
            _require(all(a <= b for a, b in steps), "a stratum's times are not in order")
        _require(stratum.knots != (), "a stratum has no knots")


def _check_curves(model: Description, coding: Coding) -> None:
    """Refuse curves that are not the model's, or whose values are out of order."""
    kinds = {c.curve_name: kind_of(c.shape) for c in model.listed_covariates if c.is_curved}
    for marker, form in model.nonlinear_associations:
        kinds[form.curve_name(marker.expression)] = kind_of(form.shape)
    _require({c.name: c.kind for c in coding.curves} == kinds, "its curves are not the model's")
    for curve in coding.curves:
        values = curve.ends[0], *curve.quantiles, curve.ends[1]
        rises = np.isfinite([*values, *curve.knots]).all() and (np.diff(values) >= 0).all()
        is_whole = len(curve.quantiles) == len(SHARES) and (np.diff(curve.knots) > 0).all()
        _require(rises and is_whole, "a curve's values are not in order")


def _check_markers(model: Description, document: _SavedDocument) -> None:
    """Refuse markers whose levels, visit covariates or scaling are not the model's."""
    coding, count = document.coding, len(model.markers)
    sizes = {len(coding.markers), len(document.usage.beyond_limits)}
    _require(sizes <= {0, count}, "its markers are not the model's")
    scaled = zip(model.markers, document.scaling.markers, strict=False)
    for p, (marker, (mean, _)) in enumerate(scaled):
        marker_coding, family = coding.of_marker(p), marker.distribution
        levels = len(marker_coding.levels or ())
        allowed = range(2, family.max_levels + 1) if family.has_levels else [0]
        _require(levels in allowed, "its levels are not the model's")
        names = tuple(covariate.expression for covariate in marker_coding.covariates)
        _require(names == marker.visit_covariates, "its visit covariates are not the model's")
        _require(np.isfinite(family.standard(mean, 1.0)).all(), "its scaling is not finite")
    columns = sum(len(marker_coding.terms) for marker_coding in coding.markers)
    _require(columns == len(document.scaling.visit_covariates), "its scaling is not the model's")


class _StoredArrays:
    """The stored arrays, each handed out only if it has the shape that the design calls for."""

    def __init__(self, arrays: dict[str, np.ndarray], design: Design) -> None:
        self._arrays, self._rows = arrays, len(design.table.labels)
        self._associations = len(design.hazard.features)
        self._shapes = design.shapes

    def estimate(self, findings: _EstimateFields) -> Estimate:
        """Rebuild the estimate from its arrays and from the `findings` in the document."""
        _require(set(findings.flags) <= set(range(self._rows)), "it flags rows that it lacks")
        shapes = (self._rows,), (self._rows,), self._shapes["hazard"] * 2, (self._rows,)
        optional: dict[str, Any] = {
            name: self._take(f"estimate/{name}", shape)
            for name, shape in zip(_UNCERTAINTY_FIELDS, shapes, strict=True)
            if f"estimate/{name}" in self._arrays
        }
        if "freedom" in optional:
            _require((optional["freedom"] > 0).all(), "its degrees of freedom are not positive")
        if "draws/hazard" in self._arrays:
            chains, draws, _ = self._arrays["draws/hazard"].shape
            _require(chains * draws > 0, "it has no draws")
            optional["draws"] = self._parameters("draws", (chains, draws))
            optional["sample_stats"] = self._group("sample_stats", (chains, draws))
        if "path/strength" in self._arrays:
            steps, size = len(self._arrays["path/strength"]), self._associations
            sizes = *[(steps,)] * 3, (steps, size), (size,), (size,)
            names = (f"path/{name}" for name in PenaltyPath._fields)
            optional["path"] = PenaltyPath(*map(self._take, names, sizes))
        return Estimate(self._parameters("estimate", ()), **vars(findings), **optional)

    def replicates(self) -> Replicates | None:
        """Rebuild the bootstrap replicates, if the file has any."""
        if not any(name.startswith("replicates/") for name in self._arrays):
            return None
        status = self._arrays["replicates/status"]
        known = status.dtype.kind in "iu" and np.isin(status, list(Status)).all()
        _require(status.ndim == 1 and known, "a replicate has an unknown status")
        details = self._group("replicate_details", status.shape)
        return Replicates(self._parameters("replicates", status.shape), status, details)

    def _parameters(self, group: str, leading: tuple[int, ...]) -> UserParameters:
        """The parameters stored under `group`, with `leading` axes such as those of the draws."""
        arrays = {
            name: self._take(f"{group}/{name}", leading + shape).astype(float, copy=False)
            for name, shape in self._shapes.items()
        }
        return UserParameters(**arrays)

    def _group(self, group: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """All arrays stored under `group`, by name. Each must have the same `shape`."""
        names = [name for name in self._arrays if name.startswith(f"{group}/")]
        return {name.removeprefix(f"{group}/"): self._take(name, shape) for name in names}

    def _take(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        stored_shape = self._arrays[name].shape
        _require(
            stored_shape == shape,
            f"{name} has the shape {stored_shape}, and the model needs {shape}",
        )
        return self._arrays[name]
