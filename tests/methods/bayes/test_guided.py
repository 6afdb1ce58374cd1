"""The surrogate and its chains, on densities whose quantiles are known."""

from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jc_jax.methods.bayes import guided
from jc_jax.methods.bayes.chains import Schedule
from jc_jax.methods.bayes.health import Health
from jc_jax.methods.bayes.sampler import Sampler, Target
from jc_jax.methods.bayes.surrogate import Surrogate
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.settings import jax_settings

SIZE = 6
MIXING = np.eye(SIZE) + np.tri(SIZE, k=-1) / 2
"""The densities are those of y, for independent entries of y·MIXING, of which four are normal."""
LAWS = {
    "few events": lambda a, b: 2 * a - jnp.exp(a) + 3 * b - jnp.exp(b),
    "heavy tails": lambda a, b: -3 * jnp.log1p(a**2 / 5) - b**2 / 2,
    "an SD near zero": lambda a, b: a - jnp.exp(2 * a) / 2 - b**2 / 2,
    "a funnel": lambda a, b: -(a**2) / 2 - 1.5 * a - b**2 / 2 * jnp.exp(-3 * a),
}
SHARES_BELOW = {
    "few events": stats.loggamma(2).cdf,
    "heavy tails": stats.t(5).cdf,
    "an SD near zero": lambda a: stats.halfnorm.cdf(np.exp(a)),
}


def value(y, law):
    a, b, *rest = y @ MIXING
    return jax.lax.switch(law, list(LAWS.values()), a, b) - sum(x**2 for x in rest) / 2


def log_density(y, law):
    return value(y, law), ()


SAMPLER = Sampler(Target(log_density, value), Resources.of(workers=1, progress=False))


def mode_of(name):
    return SAMPLER.mode(np.zeros(SIZE), 1.0, np.int64(list(LAWS).index(name)))


def learnt(name, seed=0):
    return SAMPLER.surrogate(mode_of(name), 1200, np.random.default_rng(seed))


def shares_below(name, surrogate, draws, seed=0):
    schedule, rng = Schedule(4, 0, draws, 0), np.random.default_rng(seed)
    chains = SAMPLER.sample_guided(mode_of(name).data, surrogate, schedule, rng)
    return SHARES_BELOW[name](chains.y @ MIXING[:, 0]).ravel()


def test_a_trajectory_is_reversible_and_keeps_volume():
    surrogate, start = learnt("few events"), np.random.default_rng(0).normal(size=2 * SIZE)

    @jax.jit
    def there(point, angle):
        return jnp.concatenate(surrogate.glide(point[:SIZE], point[SIZE:], angle))

    with jax_settings():
        np.testing.assert_allclose(there(there(start, 1.7), -1.7), start, rtol=1e-9)
        assert np.linalg.det(jax.jit(jax.jacfwd(there))(start, 1.7)) == pytest.approx(1)


def test_the_gradient_of_the_correction_is_that_of_its_value():
    surrogate, z = learnt("few events"), np.random.default_rng(0).normal(size=SIZE)
    above, below = (surrogate.correction(z + step * np.eye(SIZE))[0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(surrogate.correction(z)[1], (above - below) / 2e-4, atol=1e-6)


def test_a_wrong_surrogate_still_gives_the_true_density():
    mode = mode_of("few events")
    wrong = Surrogate.normal(mode.point.y + 0.1, 1.3 * mode.preconditioner)
    shares = shares_below("few events", wrong, 20_000)
    assert stats.kstest(shares, "uniform").statistic < 0.015


@pytest.mark.parametrize("name", SHARES_BELOW)
def test_a_usual_run_reaches_both_tails(name):
    """A chain that misses a tail in most runs is right only on average, so this takes the median.

    If the surrogate were tested at typical points alone, the last law would have 1.4% for 2.5%.
    """
    offered = ((seed, found) for seed in range(40) if (found := learnt(name, seed)))
    surrogates = dict(islice(offered, 7))
    assert len(surrogates) == 7
    runs = np.array([shares_below(name, found, 1000, seed) for seed, found in surrogates.items()])
    tails = np.median([(runs < 0.025).mean(axis=1), (runs > 0.975).mean(axis=1)], axis=1)
    np.testing.assert_allclose(tails, 0.025, atol=0.005)


def test_no_surrogate_is_offered_for_a_funnel():
    assert [learnt("a funnel", seed) for seed in range(5)] == [None] * 5


def test_the_mean_stay_is_that_of_a_draw_and_ends_with_its_chain():
    y = np.array([[1, 1, 1, 2], [2, 3, 3, 4]])[..., None]
    assert guided.mean_stay(y) == (3 * 3 + 1 + 1 + 2 * 2 + 1) / 8


@pytest.mark.parametrize(
    ("draws", "r_hat", "ess", "diverging", "is_kept"),
    [
        (1000, 1.0, 2000, False, True),
        (1000, 1.0, 2000, True, False),
        (1000, 1.02, 2000, False, False),
        (1000, 1.0, 500, False, False),
        (100, 1.02, 100, False, True),
    ],
)
def test_ample_chains_are_kept_only_if_they_are_healthy(draws, r_hat, ess, diverging, is_kept):
    y = np.random.default_rng(0).normal(size=(4, draws, 1))
    mixing = Health(*np.array([[r_hat], [3000], [ess]]))
    assert guided.have_mixed(y, np.full((4, draws), diverging), mixing) == is_kept
