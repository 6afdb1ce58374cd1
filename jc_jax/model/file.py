"""Models to and from plain values, which is how a model file and a saved fit hold them."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, Field, fields, is_dataclass, replace
from typing import Any

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_ASSOCIATIONS, MAX_MARKERS, MAX_MODEL_FILE_BYTES
from jc_jax.guards.text import listing, printable, quote
from jc_jax.model.association import Association
from jc_jax.model.causes import Cause, Causes
from jc_jax.model.covariate import Covariate
from jc_jax.model.curves import CURVES, TimeCurve
from jc_jax.model.marker import Marker
from jc_jax.model.options import ADDED, as_tuple, check_choice
from jc_jax.model.panel import SHARED, Panel
from jc_jax.model.shapes import SHAPES
from jc_jax.model.trend import TRENDS, Trend

# tomllib takes time quadratic in the parts of a dotted key.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){20}""")
_KEY_ORDER = " In TOML, the model's own keys go above the first [[markers]]."


def to_plain(value: Any) -> Any:
    """Turn a model, or a part of one, into dictionaries, lists, text and numbers."""
    if isinstance(value, tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, Causes):
        return {name: to_plain(cause) for name, cause in value.items()}
    if not is_dataclass(value):
        return value
    plain = {
        field.name: to_plain(getattr(value, field.name))
        for field in fields(value)
        if _is_written(value, field)
    }
    if isinstance(value, Panel):
        del plain["expression"]
        return {"panel": plain.pop("columns"), **plain}
    if isinstance(value, Trend | TimeCurve):
        kinds = {kind: name for name, kind in (*TRENDS.items(), *CURVES.items())}
        if type(value) not in kinds:
            raise DataError(f"Only the trends {', '.join(TRENDS)} can be written to a file.")
        return {"kind": kinds[type(value)], **plain}
    return plain


def versioned(model: Any, has_added: bool = False) -> tuple[int, dict[str, Any]]:
    """The oldest version of the saved format that can hold this model, and its plain values there.

    Version 1 has none of the fields that are marked `ADDED`, and it always drops an interval in
    which a subject is censored. `has_added` says that something else in the fit needs version 2.
    """
    rest = replace(model, censored_inside="partial")
    if model.censored_inside == "dropped" and not (has_added or _has_added(rest)):
        return 1, to_plain(rest)
    return 2, to_plain(model)


def migrated(version: int, plain: dict[str, Any]) -> dict[str, Any]:
    """A stored model's plain values in the current format, which undoes `versioned`."""
    return {"censored_inside": "dropped"} | plain if version == 1 else plain


def _has_added(value: Any) -> bool:
    """Whether a model, or any part of it, uses something that version 1 cannot hold."""
    if isinstance(value, tuple):
        return any(map(_has_added, value))
    if isinstance(value, Causes):
        return True
    return is_dataclass(value) and any(
        _is_written(value, field)
        if field.metadata == ADDED
        else _has_added(getattr(value, field.name))
        for field in fields(value)
    )


def _is_written(value: Any, field: Field) -> bool:
    """Whether a field is stored: it is an argument, and not an `ADDED` one at its default."""
    return field.init and (field.metadata != ADDED or getattr(value, field.name) != field.default)


def model_arguments(model: type, description: object) -> dict[str, Any]:
    """Turn plain values into the arguments of the class `model`, building the objects in them."""
    _check_depth(description, 0)
    arguments = _arguments(model, description, "The model")
    markers = as_tuple(arguments["markers"], "markers", MAX_MARKERS)
    arguments = _with_object(arguments, "baseline", CURVES)
    arguments = _with_covariates(_with_covariates(arguments), "time_varying")
    if isinstance(causes := arguments["event"], Mapping):
        arguments["event"] = {name: _cause(cause) for name, cause in causes.items()}
    return {**arguments, "markers": [_marker(marker) for marker in markers]}


def _check_depth(value: object, depth: int) -> None:
    """Refuse values that are nested too deeply, or whole numbers too large, for any option."""
    if depth > 8:
        raise DataError("The model has lists or tables nested deeper than any option takes.")
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            _check_depth(item, depth + 1)
    elif isinstance(value, int) and value.bit_length() > 64:
        raise DataError("The model holds a whole number too large for any option.")


def _arguments(target: type, given: object, what: str) -> dict[str, Any]:
    """Check that a table has only the fields of the dataclass `target`, and all that it needs."""
    if not isinstance(given, Mapping):
        raise DataError(f"{what} must be a table of keys and values, not {quote(given)}.")
    defaults = {field.name: field.default for field in fields(target) if field.init}
    if unknown := [key for key in given if key not in defaults]:
        raise DataError(
            f"{what} has no option {listing(unknown)}. Its options are {', '.join(defaults)}."
            + _KEY_ORDER * (target is Marker)
        )
    if absent := [key for key in defaults if defaults[key] is MISSING and key not in given]:
        raise DataError(
            f"{what} lacks {listing(absent, 6)}. Give each a value."
            + _KEY_ORDER * ("markers" in given)
        )
    return dict(given)


def _with_object(arguments: dict[str, Any], key: str, kinds: Mapping[str, type]) -> dict[str, Any]:
    """The arguments, with any table under `key` built into the class that its "kind" names."""
    if not isinstance(arguments.get(key), Mapping):
        return arguments
    options = dict(arguments[key])
    kind = options.pop("kind", None)
    check_choice(kind, f"kind of {key}", kinds)
    return arguments | {key: kinds[kind](**_arguments(kinds[kind], options, f"A {kind} {key}"))}


def _with_curves(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of an effect, with its shape and its change over time built."""
    return _with_object(_with_object(arguments, "over_time", CURVES), "shape", SHAPES)


def _with_covariates(arguments: dict[str, Any], key: str = "covariates") -> dict[str, Any]:
    """The arguments, with each table under `key` built into a `Covariate`."""

    def built(item: Any) -> Any:
        if not isinstance(item, Mapping):
            return item
        return Covariate(**_with_curves(_arguments(Covariate, item, "A covariate")))

    if (given := arguments.get(key)) is None:
        return arguments
    return arguments | {
        key: [*map(built, given)] if isinstance(given, list | tuple) else built(given)
    }


def _cause(given: Any) -> Any:
    """Build a `Cause` from a table. Anything else is left for `Causes` to check."""
    if not isinstance(given, Mapping):
        return given
    arguments = _with_covariates(_arguments(Cause, given, "A cause"))
    return Cause(**_with_object(arguments, "baseline", CURVES))


def _marker(given: Any) -> Marker:
    """Build a `Marker` from an expression or a table, or a `Panel` if it has the key "panel"."""
    if isinstance(given, str):
        return Marker(given)
    is_panel = isinstance(given, Mapping) and "panel" in given
    arguments = dict(given) if is_panel else _arguments(Marker, given, "A marker")
    arguments = _with_covariates(_with_object(arguments, "trend", TRENDS))
    association = arguments.get("association", "value")
    if isinstance(association, list | tuple):
        forms = as_tuple(association, "association", MAX_ASSOCIATIONS)
        arguments["association"] = [_association(form) for form in forms]
    else:
        arguments["association"] = _association(association)
    if is_panel and not all(isinstance(key, str) and key != "columns" for key in arguments):
        raise DataError(
            f"A panel has the keys panel, exclude, log, least_subjects, {', '.join(SHARED)}."
        )
    return Panel(arguments.pop("panel"), **arguments) if is_panel else Marker(**arguments)


def _association(given: object) -> str | Association:
    """Build an `Association` from a table. The bare name of a form stays as it is."""
    if isinstance(given, str):
        return given
    return Association(**_with_curves(_arguments(Association, given, "An association")))


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a model file into plain values. It may be UTF-8, or UTF-16 with a byte order mark."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A model file is given by its path, not by {quote(path)}.")
    name = f"The model file {quote(os.fspath(path))}"
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_MODEL_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = printable(getattr(error, "strerror", error))
        raise DataError(f"{name} cannot be opened: {cause}. Check its path.") from None
    if len(raw) > MAX_MODEL_FILE_BYTES:
        raise DataError(f"{name} is over {MAX_MODEL_FILE_BYTES:,} bytes. Is it the data file?")
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        if _DEEP_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except UnicodeError:
        raise DataError(f"{name} is not UTF-8 text. Save it again as UTF-8.") from None
    except RecursionError:
        raise DataError(f"{name} is nested deeper than any model needs.") from None
    except ValueError as error:
        raise DataError(f"{name} is not valid TOML: {printable(str(error)[:200])}.") from None
