"""The gradient of a patient's risks in the coefficients of their integral.

Given z, let qₖ be the conditional survival through step k of time, and let cause c have the risk
d_ck = Sₖ₋₁·ρ_ck in that step, where ρ_ck is 1 − qₖ times its share. If a period of time covers the
share aₖ of each step, the cause's risk in the period is f = Σₖ aₖ d_ck. A row of step k moves qₖ
and ρₖ alone, so

    ∂f/∂η = (Σⱼ aⱼ d_cj over the later steps j) · ∂ log qₖ/∂η + aₖ Sₖ₋₁ ∂ρ_ck/∂η.

Only the derivatives within a step are automatic, since those of the whole take ten times as long.
So this serves the ordinary terms of the event, and the limits of any other come from the draws.
Where η has nonlinear parts, the chain rule carries ∂f/∂η on to the paths and the parts' numbers.

The row is η = c·(1, z), so the gradient in c is that times (1, z). What else is known of the
patient has the chance p(z), and the gradient of the mean E[p f] / E p is

    mean(∇f) + mean(f·∇log p) − mean(f)·mean(∇log p).

The periods are the time up to the landmark, and the times from there to each horizon. With their
mean risks P_c and N_c, the risk from the landmark is F_c = N_c / (1 − Σ_c P_c).
"""

from functools import partial
from operator import add, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jc_jax.likelihood.quadrature.integration import Point, integrate
from jc_jax.likelihood.quadrature.placement import Placement
from jc_jax.likelihood.quadrature.rules import Rule
from jc_jax.prediction.dynamic.integral import (
    NODES_AT_ONCE,
    Integrals,
    by_rule,
    given_survival,
    running,
)
from jc_jax.prediction.dynamic.outlook import Prospect
from jc_jax.prediction.dynamic.predictor import RowBasis
from jc_jax.prediction.dynamic.rules import FOR_GRADIENT, OF_CAUSES
from jc_jax.runtime.arrays import Array, Float, contract, map_arrays, stored
from jc_jax.runtime.kernel import Kernel
from jc_jax.terms import Terms

_BLOCK = 32
"""The subjects in one call. Each has a number for every risk and coefficient."""
_TIMES_AT_ONCE = 4
"""The most times whose gradients one call takes."""
_MOST_ROWS = 256
"""A sum of up to this many rows is written out."""


class _Reading(NamedTuple):
    """How some subjects' risks are read from their rows, and how those were made."""

    periods: Float[Array, "periods steps subjects"]
    """The share of each step that lies before the landmark, and then between it and each time."""
    basis: RowBasis | None
    axes: Float[Array, "rank rank subjects"] | None


class _Scores(NamedTuple):
    """The derivatives of log p(z)."""

    hazard: Float[Array, "rows ... subjects"] | None
    """The score in each of the hazard's rows, or None if p omits survival to the landmark."""
    paths: Float[Array, "terms ... subjects"] | None
    """The score in the coefficients of the paths that any term reads."""
    settings: list[Any]
    """The score in the event's parameters if it has any, and in each measurement's settings."""


class _AtNode(NamedTuple):
    """The parts of the module's equation at one z."""

    risks: Float[Array, "causes periods subjects"]
    """f"""
    later: Float[Array, "steps causes periods subjects"]
    """The part of f that comes after each step."""
    of_survival: Float[Array, "rows subjects"]
    """∂ log qₖ/∂η"""
    of_step: list[Float[Array, "rows subjects"]]
    """Sₖ₋₁ ∂ρ_ck/∂η, for each cause c."""
    scores: _Scores
    of_parts: tuple[Array, Array] | None = None
    """The gradients of f in the paths and in the event's parameters, if η has nonlinear parts."""


def moving_numbers(given: Integrals) -> Float[np.ndarray, "numbers integrals"]:
    """List the numbers of `Draws.conditioned` that follow Θ, in the order of their gradient."""
    parameters = [given.parameters] * bool(len(given.parameters))
    effects = given.effects and (given.effects.coefficients, parameters, given.effects.settings)
    arrays = jax.tree.leaves((given.coefficients, effects))
    return np.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays])


def risks_with_gradients(
    prospect: Prospect,
) -> tuple[Float[np.ndarray, "causes times subjects"], np.ndarray]:
    """Return the risks at one draw by a coarse rule, and their gradients in the `moving_numbers`.

    The gradients have the shape [causes, times, numbers, subjects].
    """
    outlook, terms = prospect.outlook, prospect.outlook.cohort.terms(prospect.draws.design)
    static: Any = {"causes": len(prospect.draws.design.hazard.causes), "by_cause": outlook.by_cause}
    axes = None if prospect.axes is None else np.moveaxis(prospect.axes, 0, -1)
    ahead = (outlook.at_times.swapaxes(0, 1) - outlook.at_landmark).clip(0)
    size = min(_TIMES_AT_ONCE, 1 << (len(ahead) - 1).bit_length())
    padded = np.pad(ahead, [(0, -len(ahead) % size), (0, 0), (0, 0)])

    def of_times(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reading = _Reading(np.vstack([outlook.at_landmark[None], some]), outlook.basis, axes)

        def ratio(batch: Integrals, chosen: Any) -> tuple[Any, np.ndarray]:
            besides = map_arrays(lambda array: array[..., chosen], reading)
            # The score of an unlikely survival is steep, and needs a finer rule than a risk does.
            is_likely = batch.seen is None
            fineness = (FOR_GRADIENT if is_likely else OF_CAUSES).for_terms(terms)
            return by_rule(_risks, _BLOCK, batch, fineness, terms, besides, is_likely, **static)

        return given_survival(ratio, prospect.integrals, terms)

    parts = zip(*map(of_times, np.split(padded, len(padded) // size)), strict=True)
    risks, gradients = (np.concatenate(part, axis=1)[:, : len(ahead)] for part in parts)
    return risks, gradients


def _risks_with_gradients(
    problem: tuple[Integrals, _Reading], rule: Rule, terms: Terms, causes: int, by_cause: bool
) -> tuple[tuple[Array, Array], Array]:
    """Return the risks F with their gradients, and then the chance of reaching the landmark."""
    integrals, (periods, basis, axes) = problem
    (_, steps, subjects), shape = periods.shape, integrals.coefficients.shape
    by_step = causes, steps, -1, subjects

    def statistics(point: Point, at: _AtNode) -> tuple:
        hazard, paths = jax.tree.map(lambda score: score[:, None] * point, at.scores[:2])
        scores = _Scores(hazard, paths, at.scores.settings)
        later = jnp.moveaxis(at.later, 0, 2)[:, :, None, :, None]
        return (
            at.risks,
            (later * at.of_survival.reshape(by_step))[..., None, :] * point,
            [derivative[:, None] * point for derivative in at.of_step],
            scores,
            jax.tree.map(lambda score: _outer(at.risks, score), scores),
            at.of_parts and (at.of_parts[0][..., None, :] * point, at.of_parts[1]),
        )

    def at_point(point: Point) -> tuple[Array | None, _AtNode]:
        return _at_node(integrals, periods, point, terms, causes, by_cause)

    placement = None if integrals.centre is None else Placement(integrals.centre)
    _, means = integrate(at_point, statistics, rule, placement, at_once=NODES_AT_ONCE)
    risks, through_later, of_step, scores, products, of_parts = means
    of_p = jax.tree.map(lambda score, product: product - _outer(risks, score), scores, products)
    if of_parts is not None:
        (of_paths, of_parameters), (of_event, *of_measurements) = of_parts, of_p.settings
        settings = [of_event + of_parameters, *of_measurements]
        of_p = _Scores(of_p.hazard, of_p.paths + of_paths, settings)
    of_step = jnp.stack(of_step).reshape(len(risks), 1, *through_later.shape[2:])
    of_rows = through_later + of_step * periods[:, None, :, None, None]
    of_rows = of_rows.reshape(*risks.shape[:2], *shape)
    of_rows = stored(of_rows if of_p.hazard is None else of_rows + of_p.hazard)

    # The gradient goes back from the rows to their functions, and from z's axes to the first ones.
    if basis is None:
        of_functions = jnp.pad(of_rows, [(0, 0), (0, 0), (0, 1), (0, 0), (0, 0)])
    else:
        of_functions = contract(
            basis[None, None, :, :, None], of_rows[:, :, :, None], 2, _MOST_ROWS
        )
    of_blocks = [
        _turned_back(stored(block), axes) for block in jax.tree.leaves((of_functions, of_p.paths))
    ]
    parts = jax.tree.leaves((of_blocks, of_p.settings))
    whole = stored(jnp.concatenate([a.reshape(*risks.shape[:2], -1, subjects) for a in parts], 2))

    alive = 1 - sum(list(risks[:, 0]))
    ratio = risks[:, 1:] / alive
    return (ratio, (whole[:, 1:] + ratio[:, :, None] * sum(list(whole[:, 0]))) / alive), alive


def _at_node(
    integrals: Integrals, periods: Array, point: Point, terms: Terms, causes: int, by_cause: bool
) -> tuple[Array | None, _AtNode]:
    """Return log p(z), or None if p is 1, and the parts of the risks' derivatives at one z."""
    event, parameters, seen = terms.event, integrals.parameters, integrals.seen
    data, (of_event, *paths) = integrals.effects, integrals.rows_at(point, terms)
    eta_of = partial(event.eta, path_bases=data.path_bases if data else ())
    eta, through_eta = jax.vjp(eta_of, of_event, parameters)

    def within_steps(eta: Array) -> tuple[Array, Array]:
        survival = stored(event.conditional_survival(eta, parameters, seen))
        return survival, (1 - survival)[None] * (event.shares(eta) if by_cause else 1)

    (survival, risks), pull_back = jax.vjp(within_steps, eta)
    before = running(mul, [jnp.ones_like(survival[0]), *survival[:-1]])
    (of_survival,) = pull_back((1 / jnp.maximum(survival, 1e-300), jnp.zeros_like(risks)))
    each_cause = np.eye(len(risks))[:, :, None, None] * before
    of_step = [stored(pull_back((jnp.zeros_like(survival), one))[0]) for one in each_cause]
    in_period = stored(before * risks).swapaxes(0, 1)[:, :, None] * periods.swapaxes(0, 1)[:, None]
    from_step = running(add, [jnp.zeros_like(in_period[0]), *in_period[::-1]])[::-1]

    def to_parts(of_eta: Array) -> tuple[Array, Array]:
        (_, *blocks), of_parameters = through_eta(of_eta)
        return terms.gathered(zip(event.blocks, blocks, strict=True), eta[0]), of_parameters

    log_factors, hazard_score, by_block, settings = [], None, [], []
    if seen is not None:
        derivatives = event.derivatives(eta, parameters, seen)
        log_factors, hazard_score = [derivatives.log_probability], derivatives.score
    if data is not None:
        each_term = zip(terms.measurements, paths, data.values, data.settings, strict=True)
        for term, path, values, of_visits in each_term:
            log_factor, of_term = term.differentiate(path, values, of_visits)
            log_factors.append(log_factor)
            by_block.append((term.path, jnp.concatenate(of_term.rows[0])))
            settings.append(of_term.settings)
    path_scores, of_parts = terms.gathered(by_block, eta[0]) if data else None, None
    if event.parts:
        through, of_parameters = to_parts(0 * eta if hazard_score is None else hazard_score)
        path_scores, settings = path_scores + through, [of_parameters, *settings]
        # This is the module's ∂f/∂η, as [causes, periods, each cause's steps and their nodes].
        by_step = -1, len(survival), len(eta) // len(survival) // causes, eta.shape[-1]
        later = jnp.moveaxis(from_step[1:], 0, 2)[:, :, None, :, None] * of_survival.reshape(
            by_step
        )
        within = jnp.stack(of_step).reshape(len(of_step), 1, causes, *by_step[1:])
        of_rows = (later + within * periods[:, None, :, None]).reshape(*later.shape[:2], *eta.shape)
        of_parts = jax.vmap(jax.vmap(to_parts))(stored(of_rows))
    scores = _Scores(hazard_score, path_scores, settings)
    at_node = _AtNode(from_step[0], from_step[1:], stored(of_survival), of_step, scores, of_parts)
    return sum(log_factors) if log_factors else None, at_node


def _outer(risks: Float[Array, "causes periods subjects"], score: Array) -> Array:
    """Multiply each risk by the whole of a score."""
    return jnp.expand_dims(risks, range(2, 1 + score.ndim)) * score


def _turned_back(
    gradient: Float[Array, "causes periods rows 1+rank subjects"], axes: Array | None
) -> Array:
    """Undo `Integrals.along` for a gradient in some rows' coefficients."""
    if axes is None:
        return gradient
    slopes = contract(gradient[..., None, 1:, :], axes[None, None, None], 4)
    return jnp.concatenate([gradient[..., :1, :], slopes], axis=-2)


_risks = Kernel(_risks_with_gradients)
