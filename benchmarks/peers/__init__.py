"""Other programs for joint models. Each raises ``NotInstalledError``, with the remedy, if absent.

The R packages of `packages` fit the same models as we do, so the estimates can be compared.
`stan_jm` and `jmstate` fit the paper's markers in continuous time, while our side has its grid:
compare the time to a usable answer, not the numbers.
"""

from benchmarks.classical import NotInstalledError
from benchmarks.peers.multistate import jmstate
from benchmarks.peers.stan import stan_jm

__all__ = ["NotInstalledError", "jmstate", "stan_jm"]
