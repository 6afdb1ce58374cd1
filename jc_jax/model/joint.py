"""Where models pickled by the first release look for their class."""

from typing import Any

import jc_jax


def __getattr__(name: str) -> Any:
    if name != "JointModel":
        raise AttributeError(name)
    return jc_jax.JointModel
