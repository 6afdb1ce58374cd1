"""The module in which pickles from the first release look for the class `JointModel`."""

from typing import Any

import jc_jax


def __getattr__(name: str) -> Any:
    """Give `JointModel` on request. It lies in a higher layer, so it is not imported here."""
    if name != "JointModel":
        raise AttributeError(name)
    return jc_jax.JointModel
