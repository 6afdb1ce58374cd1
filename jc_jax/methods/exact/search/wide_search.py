"""The search when measurements are in the integral, so that a fine rule is dear.

A rough rule finds the maximum and gives the Hessian. Only Newton's last steps use a fine one.
"""

from typing import Any

import numpy as np

from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.quadrature.nodes import Nodes
from jc_jax.likelihood.study.likelihood import Likelihood, State
from jc_jax.methods.exact import Exact
from jc_jax.methods.exact.search import curvature
from jc_jax.methods.exact.search.rounds import Maximum, Search
from jc_jax.methods.exact.search.spikes import refuse_spikes
from jc_jax.numerics.status import Status

_PRODUCT, _SAMPLED = (0.02, 0.005), (0.5, 0.1)
"""For each kind of rule, the standard errors by which the rough one may miss the maximum, and the
default of `Exact.tolerance`."""
_ARRIVED = 0.01
"""Standard errors from the rough rule's maximum. Moving the nodes moves it by as much."""
_CLOSE = 1e-3
"""Those from the fine rule's maximum at which a large model stops."""
_STALE = 0.2
"""Standard errors of travel after which a Hessian is off by about 1%."""
_ROUGH_NODES = 2**11
_STEPS, _TRIES = 15, 3


def search(likelihood: Likelihood, options: Exact, needs_hessian: bool = False) -> Search:
    """The search that suits a likelihood."""
    if likelihood.needs is None:
        return Search(likelihood, options, needs_hessian)
    return WideSearch(likelihood, options)


class WideSearch(Search):
    """See the module."""

    def __init__(self, likelihood: Likelihood, options: Exact) -> None:
        super().__init__(likelihood, options)
        near, usual = _SAMPLED if likelihood.plain_nodes().is_sampled else _PRODUCT
        self._fine = self._check._replace(tolerance=options.tolerance or usual)
        self._settled = 2 * self._misleading
        self._check = self._check._replace(tolerance=near, leeway=self._misleading / near)
        self._check = self._check._replace(most=min(options.max_nodes, _ROUGH_NODES))
        self._stale = max(_STALE, 1.5 * near)

    def run(self, start: Position, nodes: Nodes) -> Maximum:
        rough = self.roughly(start, nodes)
        if rough.state.status != Status.CONVERGED:
            return rough
        state, coarse = rough.state, rough.state.nodes
        rows = curvature.precondition(self.likelihood, state.position, state.evaluation)
        for _ in range(_TRIES):
            measured, first = self._measure(state, coarse, rows), state.position.x
            best = rows if measured is None else measured.preconditioner
            check = self._fine(state, best)
            while not check.holds and check.finer is not None and check.finer is not state.nodes:
                state = self._with(state, check.finer)
                check = self._fine(state, best, earlier=check)
            before = state.evaluation.log_likelihood
            steps = _STEPS * (4 if measured is None else 1)
            state = self._count(
                self.likelihood.maximise(state.position, state.nodes, best, steps, _CLOSE)
            )
            gained = float(state.evaluation.log_likelihood - before)
            check = check._replace(log_likelihood=check.log_likelihood + gained)
            moved = 0 if measured is None else np.linalg.solve(best.T, state.position.x - first)
            if state.status == Status.CONVERGED and np.linalg.norm(moved) < self._stale:
                break
        status = Status(state.status)
        return self._judge(state, check, status)._replace(measured=measured, rough=coarse)

    def _measure(self, state: State, coarse: Nodes, rows: Any) -> curvature.Hessian | None:
        if not curvature.can_measure(self.likelihood, state.position):
            return None
        here = self._with(state, coarse._replace(placement=state.nodes.placement))
        return curvature.measure(self.likelihood, self._count(here, rows.shape[0]), rows)

    def _round(self, state: State) -> tuple[State, Any]:
        state, preconditioner = super()._round(state)
        refuse_spikes(self.likelihood, state.position.parameters)
        is_plain = self.likelihood.shrinkage is None
        if is_plain and np.linalg.norm(preconditioner @ state.gradient) < _ARRIVED:
            state = state._replace(status=Status.CONVERGED)
        return state, preconditioner
