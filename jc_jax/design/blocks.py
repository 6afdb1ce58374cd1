"""The vector ψ as a list of blocks of parameters. `terms.parameters` says what a block is."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Histories
from jc_jax.design.parameters import Label
from jc_jax.terms.parameters import ParameterBlock

Psi = Float[np.ndarray, "... parameters"]


class ParameterBlocks:
    """Some blocks of parameters, laid end to end.

    Attributes
    ----------
    labels : list of Label
        The row of the tidy table for each entry.
    """

    def __init__(self, blocks: Iterable[ParameterBlock] = ()) -> None:
        self.labels: list[Label] = []
        self._placed: list[tuple[ParameterBlock, range]] = []
        for block in blocks:
            self.add(block)

    def add(self, block: ParameterBlock) -> range:
        """Append a block, and return the places that its entries take."""
        places = range(len(self.labels), len(self.labels) + len(block.labels))
        self.labels += [Label(block.name, label) for label in block.labels]
        if places:
            self._placed.append((block, places))
        return places

    @property
    def block_of_each(self) -> list[ParameterBlock]:
        """The block to which each entry belongs."""
        return [block for block, places in self._placed for _ in places]

    @property
    def unit(self) -> Psi:
        """The user's value of each unconstrained entry that is one on the standard scale."""
        unit = np.ones(len(self.labels))
        for block, places in self._placed:
            unit[places] = block.unit
        return unit

    def start(self, histories: Histories) -> Psi:
        """Return the free numbers at which a search starts."""
        psi = np.zeros(len(self.labels))
        for block, places in self._placed:
            psi[places] = block.start(histories) if callable(block.start) else block.start
        return psi

    def to_user(self, psi: Psi) -> Psi:
        """Turn free numbers into the values that the tidy table shows."""
        values = (psi * self.unit).T
        for block, places in self._placed:
            values[places] = block.constraint.from_free(values[places])
        return values.T

    def to_standard(self, values: Psi) -> Psi:
        """Undo `to_user`."""
        psi = (values / self.unit).T
        for block, places in self._placed:
            psi[places] = block.constraint.to_free(psi[places])
        return psi.T
