import jax
import numpy as np
import pytest
from scipy import special

from jc_jax.design.hazard.loading import Loading, reduce_rank
from jc_jax.likelihood.gaussian.marginal import cholesky as root
from jc_jax.likelihood.quadrature.integration import integrate
from jc_jax.likelihood.quadrature.placement import Placement
from jc_jax.likelihood.quadrature.tables import SKEWED, SMOOTH
from jc_jax.links import LINKS
from jc_jax.runtime.arrays import leaves


@jax.jit
def one_event(predictor, rule, placement):
    def at_point(point):
        return LINKS["probit"].outcome((predictor[0] * point).sum(axis=0), 1.0)[0], None

    return integrate(at_point, lambda z, _: z[:, None] * z, rule, placement)


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("rank", [1, 2, 5, 6, 20])
def test_every_rule_has_the_first_three_moments_of_a_normal(rank):
    for refinement, size in enumerate(SMOOTH.uniform_sizes(rank)):
        nodes, log_weight, _ = SMOOTH.uniform(rank, refinement)
        weight = np.exp(log_weight)
        assert nodes.shape == (size, rank)
        assert weight.sum() == pytest.approx(1)
        np.testing.assert_allclose((nodes.T * weight) @ nodes, np.eye(rank), atol=1e-10)
        np.testing.assert_allclose(weight @ (nodes + nodes**3), 0, atol=1e-10)


@pytest.mark.parametrize(("rank", "error"), [(2, 1e-7), (8, 2e-3)])
def test_adapted_nodes_give_the_closed_form_of_one_probit_even_in_its_tail(rank, error):
    predictor = np.random.default_rng(0).normal(0, rank**-0.5, (1, 1 + rank, 9))
    predictor[0, 0] = np.linspace(-8, 3, 9)
    placement = Placement.plain(rank, 9)
    rule = SMOOTH.uniform(rank, 3 if rank > 2 else 6)
    for _ in range(4):
        log_value, moments = one_event(predictor, rule, placement)
        placement = placement.adapted(np.asarray(moments))
    expected = special.log_ndtr(predictor[0, 0] / np.sqrt(1 + (predictor[0, 1:] ** 2).sum(axis=0)))
    np.testing.assert_allclose(log_value, expected, atol=error)


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_a_root_and_its_derivative_are_finite_for_any_rank(rank):
    half = np.random.default_rng(rank).normal(size=(3, rank))
    covariance = (half @ half.T)[:, :, None]
    factor = np.asarray(jax.jit(root)(covariance))[:, :, 0]
    np.testing.assert_allclose(factor @ factor.T, covariance[:, :, 0], atol=1e-8)
    slope = jax.jit(jax.grad(lambda c: (root(c) ** 2).sum()))(covariance)
    np.testing.assert_allclose(slope[:, :, 0], np.eye(3), atol=1e-6)


def by_marker(whole, width):
    """Every coefficient has a slot in every marker."""
    values = whole.reshape(*whole.shape[:2], -1, width)
    return Loading(np.indices(values.shape[::2])[0], values)


@pytest.mark.parametrize(("by_interval", "rank"), [(0, 2), (1, 4), (2, 6), (4, 8), (6, 9)])
def test_the_reduction_keeps_the_loading_in_the_fewest_dimensions(by_interval, rank):
    intervals, markers = 9, max(by_interval, 4)
    line = np.vander(np.linspace(-1, 1, intervals), 2)
    loading, marked = [], []
    for p in range(markers):
        masks = np.eye(intervals) if p < by_interval else np.ones((1, intervals))
        loading += [np.kron(np.eye(markers)[p], line) * mask[:, None] for mask in masks]
        marked += [p < by_interval] * len(masks)
    left, kept, right = reduce_rank(by_marker(np.array(loading), 2), np.array(marked))
    weights = np.r_[1, np.random.default_rng(0).normal(size=len(loading))]
    product = np.tensordot(weights, left, 1) @ (kept + right.weighted(weights[1:]))
    np.testing.assert_allclose(product, np.tensordot(weights[1:], loading, 1), atol=1e-12)
    assert left.shape[2] == rank == np.linalg.matrix_rank(product)


def test_the_integrals_axes_do_not_follow_the_signs_that_lapack_chooses(monkeypatch):
    loading, svd = np.random.default_rng(0).normal(size=(2, 3, 4)), np.linalg.svd
    usual = reduce_rank(loading := by_marker(loading, 4), np.zeros(2, bool))

    def flipped(rows, **options):
        left, sizes, right = svd(rows, **options)
        sign = (-1.0) ** np.arange(len(sizes))
        return left * sign, sizes, sign[:, None] * right

    monkeypatch.setattr(np.linalg, "svd", flipped)
    for ours, theirs in zip(
        leaves(reduce_rank(loading, np.zeros(2, bool))), leaves(usual), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("rank", [4, 6, 8])
def test_a_star_integrates_every_cubic_with_few_nodes(rank):
    rule, product = SMOOTH.starred(1, rank), SMOOTH.graded((1, *[-1] * (rank - 1)))
    z, weight = rule.nodes, np.exp(rule.log_weight)
    assert rule.size == 5 * 2 * (rank - 1) < product.size
    np.testing.assert_allclose([weight.sum(), *(weight @ z)], np.eye(1 + rank)[0], atol=1e-13)
    np.testing.assert_allclose(z.T * weight @ z, np.eye(rank), atol=1e-13)
    np.testing.assert_allclose(np.einsum("n,na,nb,nc->abc", weight, z, z, z), 0, atol=1e-13)


def test_pruning_leaves_a_skewed_rule_its_tails():
    """A posterior may have the tails of its prior, which is somewhat wider than the nodes."""
    rule = SKEWED.graded((4, 3, 0, 0))
    z = rule.nodes[:, :2]
    wider = np.exp(rule.log_weight + (z**2).sum(axis=1) * (1 - 1.15**-2) / 2) / 1.15**2
    assert wider.sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("rank", [2, 3])
def test_nodes_find_a_subject_who_lies_far_beyond_them(rank):
    """The integrand exp(−e^(8 + 0.3z₁)) puts a survivor's mass about 14 SDs below zero."""
    rule, placement, slopes = SMOOTH.graded((1,) * rank), Placement.plain(rank, 1), np.zeros(rank)
    slopes[0] = 0.3
    for _ in range(8):
        z = placement.shift[:, 0] + rule.nodes @ placement.scale[..., 0].T
        hazard, point = np.exp(8 + z @ slopes), np.c_[np.ones(len(z)), z]
        log_weight = rule.log_weight - hazard + ((rule.nodes**2 - z**2) / 2).sum(axis=1)
        weight = np.exp(log_weight - np.logaddexp.reduce(log_weight))
        moments, expected = point.T * weight @ point, weight @ hazard
        found = moments, expected * np.outer(slopes, slopes), -expected * slopes
        placement = Placement.along(*(part[..., None] for part in found))
    line = np.linspace(-25, 0, 5001)
    density = np.exp(-np.exp(8 + 0.3 * line) - line**2 / 2 + 150)
    assert placement.shift[0, 0] == pytest.approx(line @ density / density.sum(), abs=0.01)
