"""The integral over the random effects, as an expectation over a standard normal vector z.

`rules` has the nodes and weights, and `tables` arranges them from coarse to fine. `placement` moves
the nodes to where each subject's integrand has its mass. `adaptive.Quadrature` joins a rule to a
placement, and `integration` adds up the integrand. `time_rule` checks a different integral, that of
a continuous hazard over time.
"""
