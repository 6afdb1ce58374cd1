"""The identity of a fit: all that decides its numbers, as a checkpoint records it.

A checkpoint resumes only the same fit. If an earlier release began it under a default that has
since changed, the run keeps that default, so that old and new replicates estimate the same thing.
"""

from dataclasses import replace
from typing import Any, TypeVar

from jc_jax.data.study import Study
from jc_jax.guards.text import listing, quote
from jc_jax.methods import method_class
from jc_jax.methods.base import Estimator, Method
from jc_jax.model.description import Description
from jc_jax.model.file import migrated
from jc_jax.resampling.folder import digest, manifest_of

Model = TypeVar("Model", bound=Description)

_STRATUM_KNOTS = "stratum_knots"
"""The key that marks a checkpoint whose baseline coefficients belong to each stratum's knots."""


def identity(model: Description, method: Method, seed: int, fingerprint: str) -> dict[str, Any]:
    """Describe a fit in JSON values: its model, its method, its seed and its data's fingerprint."""
    described = {"model": model.to_dict(), "method": method.name, "options": method.to_dict()}
    return described | {"seed": seed, "data": fingerprint}


def identity_of(method: Method, estimator: Estimator) -> dict[str, Any]:
    """Give the `identity` of a fit whose replicates or draws are kept."""
    design = estimator.design
    job = identity(design.model, method, estimator.seed, estimator.study.fingerprint)
    return job | ({_STRATUM_KNOTS: True} if design.hazard.has_stratum_knots else {})


def knots_as_checkpointed(
    model: Description, method: Method, study: Study, checkpoint: Any
) -> tuple[Study, tuple[str, ...]]:
    """Give all strata the same knots if the checkpoint was begun so, and then a warning too."""
    coding = study.coding
    is_cox = model.is_continuous and not method.models_markers
    if checkpoint is None or not coding.has_stratum_knots(is_cox):
        return study, ()
    job = manifest_of(checkpoint).get("job")
    if not isinstance(job, dict) or _STRATUM_KNOTS in job:
        return study, ()
    common = tuple(
        tuple(replace(stratum, knots=None, deciles=None) for stratum in strata)
        for strata in coding.strata
    )
    return replace(study, coding=replace(coding, strata=common)), (
        "The checkpoint is from a release in which all strata shared their knots, so this run "
        "keeps those. A short or small stratum then limits the baselines of the others. For each "
        "stratum's own knots, name a new folder.",
    )


def as_checkpointed(model: Model, checkpoint: Any) -> tuple[Model, tuple[str, ...]]:
    """Put the model under its checkpoint's rule for censoring, with a warning if that differs.

    Checkpoints of format 1 drop the interval in which a subject is censored.
    """
    is_unaffected = model.is_continuous or model.censored_inside == "dropped"
    if checkpoint is None or is_unaffected or manifest_of(checkpoint).get("format") != 1:
        return model, ()
    return replace(model, censored_inside="dropped"), (
        "The checkpoint is from a release that left out an interval for a subject censored inside "
        "it, so this run keeps that rule, censored_inside='dropped'. For the default, which counts "
        "the time stayed, name a new folder.",
    )


def difference(version: int, old: dict[str, Any], new: dict[str, Any]) -> str:
    """Say how an `old` identity, stored in format `version`, differs from a `new` one.

    The words complete "It was made with ...". They are empty if both describe the same fit.
    """
    try:
        # Both are rebuilt, so that an option which a later release added takes its default.
        model = Description.from_dict(migrated(version, old["model"])).to_dict()
        options = method_class(old["method"]).from_dict(old["options"]).to_dict()
        seed, data = old["seed"], old["data"]
    except (KeyError, TypeError, ValueError, AttributeError):
        return "a model or method that this version cannot read"
    reasons = []
    if changed := _changed(model, new["model"]):
        reasons.append(f"another model (it differs in {changed})")
    elif data != new["data"]:  # another model reads other numbers from the same table
        reasons.append("other data")
    if old["method"] != new["method"]:
        reasons.append(f"another method ({quote(old['method'])}, not {quote(new['method'])})")
    elif changed := _changed(options, new["options"]):
        reasons.append(f"other options of the method (they differ in {changed})")
    if seed != new["seed"]:
        reasons.append(f"another seed ({quote(seed)}, not {new['seed']})")
    return listing(reasons, show=str)


def _changed(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Name the keys whose values differ between two dicts of JSON values."""
    return listing(
        [name for name in new | old if digest(old.get(name)) != digest(new.get(name))], show=str
    )
