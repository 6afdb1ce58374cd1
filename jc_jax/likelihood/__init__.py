"""The joint likelihood and its gradient, which `exact`, `bayes` and prediction share.

Start reading at `joint`, which evaluates it for a block of subjects.

`gaussian`      conditions on the normal measurements, in closed form
`rows`          writes what the terms read as functions of a standard normal z
`quadrature`    integrates the terms over z
`study`         adds up a whole study, in pages that threads can share
`coordinates`   lays the parameters out as the vector that a search moves
"""
