"""All that decides a fit's numbers, as a checkpoint records it."""

from dataclasses import replace
from typing import Any, TypeVar

from jc_jax.methods import method_class
from jc_jax.methods.base import Method
from jc_jax.model.description import Description
from jc_jax.model.file import migrated
from jc_jax.resampling.folder import digest, is_first_format
from jc_jax.text import listing, quote

Model = TypeVar("Model", bound=Description)


def identity(model: Description, method: Method, seed: int, fingerprint: str) -> dict[str, Any]:
    """Describe a fit in JSON values."""
    described = {"model": model.to_dict(), "method": method.name, "options": method.to_dict()}
    return described | {"seed": seed, "data": fingerprint}


def as_checkpointed(model: Model, checkpoint: Any) -> tuple[Model, tuple[str, ...]]:
    """The model under its checkpoint's rule for censoring, and a warning if that changes it."""
    settled = model.grid is None or model.censored_inside == "dropped"
    if checkpoint is None or settled or not is_first_format(checkpoint):
        return model, ()
    return replace(model, censored_inside="dropped"), (
        "The checkpoint is from a release that left out an interval for a subject censored inside "
        "it, so this run keeps that rule, censored_inside='dropped'. For the default, which counts "
        "the time stayed, name a new folder.",
    )


def difference(version: int, old: dict[str, Any], new: dict[str, Any]) -> str:
    """Complete "It was made with ...", or give "" if both describe the same fit."""
    try:
        # Rebuilt, so that an option which a later version adds takes its default.
        model = Description.from_dict(migrated(version, old["model"])).to_dict()
        options = method_class(old["method"]).from_dict(old["options"]).to_dict()
        seed, data = old["seed"], old["data"]
    except (KeyError, TypeError, ValueError, AttributeError):
        return "a model or method that this version cannot read"
    found = []
    if changed := _changed(model, new["model"]):
        found.append(f"another model (it differs in {changed})")
    elif data != new["data"]:  # another model reads other numbers from the same table
        found.append("other data")
    if old["method"] != new["method"]:
        found.append(f"another method ({quote(old['method'])}, not {quote(new['method'])})")
    elif changed := _changed(options, new["options"]):
        found.append(f"other options of the method (they differ in {changed})")
    if seed != new["seed"]:
        found.append(f"another seed ({quote(seed)}, not {new['seed']})")
    return listing(found, show=str)


def _changed(old: dict[str, Any], new: dict[str, Any]) -> str:
    return listing(
        [name for name in new | old if digest(old.get(name)) != digest(new.get(name))], show=str
    )
