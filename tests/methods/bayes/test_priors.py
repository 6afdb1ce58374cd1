import json

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jc_jax as jc
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.tables.records import Records
from jc_jax.design import Design
from jc_jax.design.hazard.timeline import observe
from jc_jax.design.scaling import Scaling
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.bayes.assign import Assignment
from jc_jax.methods.bayes.density import unfold
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.runtime.resources import Resources
from tests.methods.exact.shared import COLUMNS

WITH_SCIPY = {
    "association": (dist.HalfNormal(0.5), stats.halfnorm(0, 0.5)),
    "association[b]": (dist.TruncatedNormal(0.1, 2, high=0), stats.norm(0.1, 2)),
    "baseline": (dist.StudentT(4, -2, 3), stats.t(4, -2, 3)),
    "hazard_covariate": (dist.Uniform(-1, 2), stats.uniform(-1, 3)),
    "intercept": (dist.Cauchy(50, 20), stats.cauchy(50, 20)),
    "slope": (dist.Laplace(0, 3), stats.laplace(0, 3)),
    "marker_covariate": (dist.LogNormal(0, 2), stats.lognorm(2)),
    "var_intercept": (dist.InverseGamma(2, 30), stats.invgamma(2, scale=30)),
    "var_slope": (dist.Gamma(2, 0.5), stats.gamma(2, scale=2)),
    "residual_sd": (dist.Exponential(0.2), stats.expon(scale=5)),
}
PRIORS = {key: ours for key, (ours, _) in WITH_SCIPY.items()} | {"correlation": dist.LKJ(3, 1.5)}


@pytest.fixture(scope="module")
def likelihood():
    markers = [jc.Marker("a", covariates="age"), jc.Marker("b", random="intercept")]
    visits = jc.simulate(60, markers, grid=[0, 2, 4], covariates={"age": "normal"})
    visits = visits.assign(a=50 + 8 * visits.a, age=60 + 10 * visits.age)
    model = jc.JointModel(markers, grid=[0, 2, 4], covariates="age", **COLUMNS)
    study = read_study(model, Records(visits, None, "id"))
    design = Design.build(model, study.coding, Scaling.of(study.histories))
    return Likelihood(design, study, observe(design, study), Resources())


def log_jacobian(function, y):
    steps = 1e-6 * np.eye(len(y))
    return np.linalg.slogdet([(function(y + s) - function(y - s)) / 2e-6 for s in steps])[1]


def unfolding(assignment, model):
    compiled = jax.jit(lambda y: unfold(y, model, assignment.families))

    def run(y):
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, compiled(y))

    return run


def test_a_users_priors_are_the_density_of_the_tables_rows(likelihood):
    design = likelihood.design
    assignment = Assignment(design, jc.Bayes(priors=PRIORS).priors, 10.0)
    run = unfolding(assignment, assignment.prior)

    def table(y):
        return design.table.values(design.to_user(run(y)[0]))

    def expected(y):
        total, correlations = log_jacobian(table, y), []
        for (parameter, term, *_), value in zip(design.table.labels, table(y), strict=True):
            if parameter == "correlation":
                correlations.append(value)
            else:
                total += WITH_SCIPY.get(f"{parameter}[{term}]", WITH_SCIPY[parameter])[1].logpdf(
                    value
                )
        r, s, t = correlations
        return total + 0.5 * np.log(1 + 2 * r * s * t - r * r - s * s - t * t)

    start = assignment.start(first_guess(likelihood))
    points = start + np.random.default_rng(0).normal(0, 0.7, (4, len(start)))
    assert np.ptp([run(y)[1] - expected(y) for y in [start, *points]]) < 1e-5
    assert all(table(y)[1] < 0 < table(y)[0] for y in points)


def test_the_horseshoe_is_that_of_piironen_and_vehtari_whatever_its_centring(likelihood):
    priors = jc.Bayes(priors={"association": jc.Horseshoe(expected=0.5, slab_scale=1.5)}).priors
    assignment = Assignment(likelihood.design, priors, 16.0)
    centring = {
        "estimate": np.array([0.7, -0.1]),
        "precision": np.array([30, 4.0]),
        "plain_scale": 0.0,
    }
    model = assignment.prior._replace(horseshoe=assignment.prior.horseshoe._replace(**centring))
    run, start = unfolding(assignment, model), assignment.start(first_guess(likelihood))
    tau_0, differences = 0.5 / 1.5 / 4, []

    def whole(free):
        return np.r_[free[:2], start[2:-4], free[2:]]

    def natural(free):
        return np.r_[run(whole(free))[0].hazard[:2], np.exp(free[2:]) * [1, 1, tau_0, 1.5**2]]

    for free in np.random.default_rng(0).normal(size=(4, 6)):
        theta, local, (tau,), (slab,) = np.split(natural(free), [2, 4, 5])
        scale = tau * np.sqrt(slab * local**2 / (slab + tau**2 * local**2))
        expected = stats.norm(0, scale).logpdf(theta).sum() + stats.halfcauchy.logpdf(local).sum()
        expected += stats.halfcauchy(0, tau_0).logpdf(tau)
        expected += stats.invgamma(2, scale=2 * 1.5**2).logpdf(slab)
        differences.append(run(whole(free))[1] - expected - log_jacobian(natural, free))
    assert np.ptp(differences) < 1e-5


@pytest.mark.parametrize("priors", [PRIORS, {"association": jc.Horseshoe(expected=2)}, None])
def test_options_survive_json(priors):
    method = jc.Bayes(priors=priors, chains=2, target_accept=0.9)
    again = jc.Bayes.from_dict(json.loads(json.dumps(method.to_dict(), allow_nan=False)))
    assert again == method
    assert hash(again) == hash(method)


class Normal(dist.Normal):
    """A user's own class, which may have another density."""


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ([dist.Normal()], "must be a dict"),
        ({"alpha": dist.Normal()}, "unknown key 'alpha'"),
        ({"association": 2.5}, "Use a Horseshoe, or one of"),
        ({"association": Normal()}, "Use a Horseshoe, or one of"),
        ({"association": dist.Poisson(1.0)}, "'Poisson'"),
        ({"association": {"family": "__import__"}}, "Use a Horseshoe, or one of"),
        ({"association": {"family": "Normal", "loc": 0}}, "takes 'loc' and 'scale'"),
        ({"association": {"family": "Normal", "loc": 0, "scale": -1}}, "one positive number"),
        ({"association": {"family": "Uniform", "low": 1, "high": 0}}, "leave no room"),
        ({"association": dist.Normal(np.zeros(3), 1)}, "one finite number"),
        ({"residual_sd": dist.Normal()}, "cannot be negative"),
        ({"correlation": dist.Uniform(-1, 1)}, "one prior for all"),
        ({"slope": dist.LKJ(2)}, "one prior for all"),
        ({"slope": jc.Horseshoe()}, "a prior for 'association'"),
        ({"association": jc.Horseshoe(), "association[a]": dist.Normal()}, "covers every"),
        ({"association[c]": dist.Normal()}, r"It has 'association\[a\]' and"),
        ({"curve": dist.Normal()}, "no such row"),
        ({"correlation": dist.LKJ(2, 3.0)}, r"Use LKJ\(3, 3\)"),
        ({"association": jc.Horseshoe(expected=2)}, "the model has 2"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(likelihood, priors, message):
    with pytest.raises(jc.DataError, match=message):
        Assignment(likelihood.design, jc.Bayes(priors=priors).priors, 10.0)


@pytest.mark.parametrize("options", [{"chains": 0}, {"draws": 1.5}, {"target_accept": 1}])
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(jc.DataError, match=next(iter(options))):
        jc.Bayes(**options)


def test_a_bootstrap_is_refused():
    model = jc.JointModel("x1", grid=[0, 4], **COLUMNS)
    with pytest.raises(jc.DataError, match="has no bootstrap"):
        model.fit(jc.simulate(50, 1), method="bayes", bootstrap=10)
