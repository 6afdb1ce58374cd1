"""Other programs for joint models, on PBC with the paper's markers and random effects.

Their hazards are proportional and continuous in time, and depend on the markers' current values.
So their associations are log hazard ratios, not our probit coefficients: compare the time to a
usable answer, not the numbers. Each raises ``NotInstalledError``, with the remedy, if absent.
"""

from benchmarks.classical import NotInstalledError
from benchmarks.peers.multistate import jmstate
from benchmarks.peers.stan import stan_jm

__all__ = ["NotInstalledError", "jmstate", "stan_jm"]
