"""The warm-up of NUTS, which learns the preconditioner and the step size, window by window."""

import numpy as np
from jaxtyping import Float

from jc_jax.methods.bayes import nuts
from jc_jax.methods.bayes.chains import ChainRun, Schedule

_FIRST_STEP = 0.5
_ENDS = (0.15, 0.35, 0.8, 1.0)
"""The ends of the windows, as shares of the warm-up. The last window tunes only the step size."""
_TINY = 1e-3
"""It is added to each sum of squares, in posterior SDs, so that stuck chains change nothing."""
_SURE_TURN, _LONGEST_TURN = 1.05 * np.pi, 1.5 * np.pi
"""A tree that turns by the first angle surely shows a U-turn. None should pass the second."""


def warm_up(
    run: ChainRun, state: nuts.ChainState, preconditioner: np.ndarray, schedule: Schedule
) -> tuple[nuts.ChainState, nuts.Tuning]:
    """Run the warm-up, and give the states and the tuning with which the draws begin.

    After each window the chains pool what they have seen.
    """
    states, step_size = run.history.states, np.full(schedule.chains, _FIRST_STEP)
    for window in windows(schedule.warmup):
        tuning = nuts.Tuning(preconditioner, np.float64(schedule.target_accept), np.True_)
        state = state._replace(averaging=nuts.averaging_from(step_size))
        state = run.through(window, state, tuning)
        step_size = nuts.averaged_step(state.averaging)
        if window.stop < schedule.warmup:
            settled = np.s_[:, window.start + len(window) // 4 : window.stop]
            preconditioner = refined(preconditioner, states.y[settled], states.gradient[settled])
    state = state._replace(averaging=nuts.averaging_from(turning(step_size)))
    return state, tuning._replace(adapts=np.False_)


def windows(warmup: int) -> list[range]:
    """The numbers of the transitions in each window."""
    ends = [round(share * warmup) for share in _ENDS]
    return [range(first, end) for first, end in zip([0, *ends], ends, strict=False)]


def refined(
    preconditioner: Float[np.ndarray, "parameters parameters"],
    y: Float[np.ndarray, "chains draws parameters"],
    gradient: Float[np.ndarray, "chains draws parameters"],
) -> Float[np.ndarray, "parameters parameters"]:
    """Find the preconditioner under which the draws and their gradients have one covariance.

    With C and G those two covariances within chains, P'P solves P'P·G·P'P = C. A normal density
    has G = C⁻¹ in any sample that spans it, so this is far less noisy than C alone. The diagonal
    is solved first. The rest is shrunk toward that, by as many draws as there are parameters.
    """
    size = len(preconditioner)
    y, gradient = ((a - a.mean(axis=1, keepdims=True)).reshape(-1, size) for a in (y, gradient))
    z, score = np.linalg.solve(preconditioner.T, y.T).T, gradient @ preconditioner.T
    scale = (((z**2).sum(axis=0) + _TINY) / ((score**2).sum(axis=0) + _TINY)) ** 0.25
    c, g = (a.T @ a + size * np.eye(size) for a in (z / scale, score * scale))
    # With G = LL', the solution is L'⁻¹·(L'CL)^½·L⁻¹.
    lower = np.linalg.cholesky(g)
    roots, vectors = np.linalg.eigh(lower.T @ c @ lower)
    whitened = np.linalg.solve(lower, scale[:, None] * preconditioner)
    return (vectors * roots**0.25) @ vectors.T @ whitened


def turning(step_size: Float[np.ndarray, " chains"]) -> Float[np.ndarray, " chains"]:
    """Shorten a step size if need be, so that a tree ends well short of a full circle.

    In a normal density, a tree of n = 2ᵏ − 1 steps shows a U-turn if sin(nε) < 0. One that ends
    just before π would double to beyond 2π, and go on doubling. The shorter step takes as many
    doublings to pass π, has a smaller error, and leaves successive draws farther apart.
    """
    steps = 2 ** np.ceil(np.log2(_SURE_TURN / step_size + 1)) - 1
    return np.minimum(step_size, _LONGEST_TURN / steps)
