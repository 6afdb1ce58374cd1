"""Options as the user would type them, for a message that names a remedy."""

from dataclasses import fields, is_dataclass
from typing import Any

from jc_jax.model.association import Association
from jc_jax.model.covariate import Covariate


def typed(option: Any) -> str:
    """Write an option in Python, with no defaults. A plain form or covariate is its bare text."""
    if isinstance(option, list | tuple):
        return f"[{', '.join(map(typed, option))}]"
    if not is_dataclass(option):
        return f"{option:.12g}" if isinstance(option, float) else repr(option)
    first, *rest = (field for field in fields(option) if field.init)
    given = {f.name: getattr(option, f.name) for f in rest if getattr(option, f.name) != f.default}
    leading = getattr(option, first.name)
    if isinstance(option, Association | Covariate) and not given:
        return repr(leading)
    arguments = [f"{name}={typed(value)}" for name, value in given.items()]
    is_default = isinstance(option, Association) and leading == first.default
    return f"{type(option).__name__}({', '.join([typed(leading)] * (not is_default) + arguments)})"
