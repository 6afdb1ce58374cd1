"""The posterior of a study: its maximum, a quadrature rule that holds around it, and the chains."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jc_jax.data.study import Histories, Study
from jc_jax.design import Design
from jc_jax.design.parameters import StandardParameters
from jc_jax.errors import DataError
from jc_jax.guards.text import listing
from jc_jax.likelihood import divergence
from jc_jax.likelihood.coordinates import Position, locate
from jc_jax.likelihood.hessian import Hessian
from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.quadrature.time_rule import TimeRule
from jc_jax.likelihood.study.likelihood import MAX_PARAMETERS, Likelihood
from jc_jax.methods.base import Estimate, Estimator, Optimisation, Replicates
from jc_jax.methods.bayes import Bayes, health
from jc_jax.methods.bayes.assign import EFFECT_SCALE, Assignment
from jc_jax.methods.bayes.density import PARAMETERS, TARGET, JointPrior, PosteriorData
from jc_jax.methods.bayes.factors import posterior_mean
from jc_jax.methods.bayes.history import Checkpoint
from jc_jax.methods.bayes.nuts import MAX_TREE_DEPTH
from jc_jax.methods.bayes.rules import TOLERANCE
from jc_jax.methods.bayes.sampler import Mode, Sampler
from jc_jax.methods.bayes.strategy import Sampled, Strategy
from jc_jax.methods.exact.remeasuring import Neighbourhood
from jc_jax.methods.exact.search import factor_start
from jc_jax.methods.exact.search.objective import NO_PENALTY, ElasticNet, Objective
from jc_jax.methods.exact.search.pilot import pilot
from jc_jax.methods.exact.search.rounds import Search
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads

_SWAY = 0.25
"""The default prior matters if it has this share of the information, or pulls by so many SDs."""
_PROBE = 0.01
"""The move, in posterior SDs, over which the map from y to the search's coordinates is linear."""


class BayesEstimator(Estimator):
    """Draws from the posterior.

    The nodes of the quadrature are placed at the posterior mode, and stay there, so that the chains
    have one density.
    """

    chain_store: Checkpoint | None

    def __init__(
        self, options: Bayes, design: Design, study: Study, seed: int, resources: Resources
    ) -> None:
        super().__init__(design, study, seed, resources, options.shrinks)
        _check_size(design)
        self._options = options
        self._likelihood = likelihood = Likelihood(design, study, self.observed, resources)
        self._assignment = Assignment(design, options.priors, _information(design, study))
        families = self._assignment.families
        self._sampler = Sampler(TARGET, resources, terms=likelihood.terms, families=families)
        self._quadrature = self._affordable(likelihood.plain_quadrature(), 1)
        self._normal_fit: Mode | None = None
        """The mode, once the posterior is known to be close to normal around it."""

    def _affordable(self, quadrature: Quadrature, refinement: int) -> Quadrature:
        """Take this refinement, or else the highest that `max_nodes` allows."""
        return quadrature.at_refinement(min(refinement, quadrature.finest(self._options.max_nodes)))

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        raise DataError("method='bayes' has no bootstrap.")

    def point(self) -> Estimate:
        mode, time_rule = self._mode_and_time_rule()
        sampled = self._strategy().sample(mode)
        self._normal_fit = mode if sampled.is_guided else None
        return self._estimate(mode, sampled, time_rule)

    def shifts_with(self, histories: Histories) -> np.ndarray | None:
        """Find the shifts as `exact` does, with the normal fit at the mode for its Hessian."""
        if (mode := self._normal_fit) is None:
            return None
        y, prior = mode.point.y, mode.data.prior
        centre = locate(self.design, self._parameters(prior, y))
        probes = (self._parameters(prior, y + _PROBE * move) for move in mode.preconditioner)
        moves = np.array([locate(self.design, at, like=centre).x - centre.x for at in probes])
        hessian, gradient = Hessian(moves / _PROBE, np.ones(len(y))), np.zeros_like(centre.x)
        around = Neighbourhood(self._likelihood, centre, self._quadrature, gradient, hessian)
        return around.shifts_with(histories)

    def _strategy(self) -> Strategy:
        """The way to the draws, for the likelihood and the rule as they stand."""
        return Strategy(
            self._options,
            self._sampler,
            self._likelihood,
            self._quadrature,
            self.seed,
            self.chain_store,
            self._diagnose,
        )

    def _diagnose(self, data: PosteriorData, y: np.ndarray) -> health.Health:
        draws = self.design.to_user(self._parameters(data.prior, y))
        return health.diagnose(self.design.table.values(draws))

    def _parameters(self, prior: JointPrior, y: np.ndarray) -> StandardParameters:
        """The parameters at each point of y, with the same leading axes."""
        points, resources = y.reshape(-1, y.shape[-1]), replace(self.resources, vmap_width=1)
        flat = PARAMETERS(points, resources, (prior,), families=self._assignment.families)
        return jax.tree.map(lambda rows: rows.reshape(y.shape[:-1] + rows.shape[1:]), flat)

    def _mode_and_time_rule(self) -> tuple[Mode, TimeRule]:
        """Find the posterior mode, and find it again if the rule over time proves too coarse."""
        design, mode = self.design, self._mode()
        study, at = self._likelihood.study, self._parameters(mode.data.prior, mode.point.y)
        time_rule = TimeRule.sufficient(design, study, at)
        if time_rule.order != TimeRule().order:
            self._likelihood = Likelihood.of(design, study, self.resources, time_rule.order)
            mode = self._mode()
        return mode, time_rule

    def _mode(self) -> Mode:
        """Find the mode. A horseshoe's coordinates first need a fit under a plain normal prior."""
        guess = self._guess()
        self._assignment.anchor(guess.markers, np.array(self.study.usage.measurements))
        prior = self._assignment.prior
        mode = self._maximise(prior, self._assignment.start(guess))
        if not (horseshoe := prior.horseshoe):
            return mode
        # The associations of that fit are in units of the plain prior's SD. Dividing that prior out
        # of their normal posteriors leaves the approximation of their likelihoods.
        size, y, plain = len(horseshoe.estimate), mode.point.y.copy(), horseshoe.plain_scale
        variance = (mode.preconditioner[:, :size] ** 2).sum(axis=0).clip(max=0.99)
        horseshoe = horseshoe._replace(
            estimate=plain * y[:size] / (1 - variance),
            precision=(1 / variance - 1) / plain**2,
            plain_scale=0.0,
        )
        y[:size] = 0.0
        mode = self._maximise(prior._replace(horseshoe=horseshoe), y)
        # The scales are far from normal, so their curvature at one point would mislead.
        rest, preconditioner = len(y) - horseshoe.scales, np.eye(len(y))
        preconditioner[:rest, :rest] = np.linalg.qr(mode.preconditioner[:, :rest], mode="r")
        return mode._replace(preconditioner=preconditioner)

    def _guess(self) -> Position:
        """Choose where the search for the mode starts.

        That search keeps its rule. So the search for the maximum likelihood goes first, if there is
        a graded rule to settle, or measurements in the integral, or truncation normalisers, whose
        error an optimiser would exploit.
        """
        likelihood, guess = self._likelihood, factor_start.start(self._likelihood)
        is_hard = self._quadrature.is_graded or likelihood.integrates_measurements
        if likelihood.normaliser is None and not is_hard:
            return guess
        likelihood, guess = pilot(likelihood, guess)
        self._likelihood = likelihood
        penalty, horseshoe = NO_PENALTY, self._assignment.prior.horseshoe
        if horseshoe or self.design.model.factors:  # There may be no maximum without a prior.
            sd = horseshoe.plain_scale if horseshoe else EFFECT_SCALE
            penalty = ElasticNet(np.ones(len(self.design.hazard.features)), 0.0, sd**-2)
        max_nodes = max(self._options.max_nodes, 512)
        search = Search(Objective(likelihood, penalty), TOLERANCE, max_nodes)
        maximum = search.run_roughly(guess, likelihood.plain_quadrature())
        if maximum.run_off:
            raise DataError(maximum.run_off.complaint)
        if maximum.status != Status.CONVERGED:
            return guess
        quadrature = maximum.point.quadrature
        self._quadrature = self._affordable(quadrature, max(quadrature.refinement, 1))
        return maximum.point.position

    def _maximise(self, prior: JointPrior, start: np.ndarray) -> Mode:
        """Maximise the posterior density, while the nodes follow the subjects."""
        likelihood = self._likelihood

        def with_moved_nodes(by_group: list[tuple]) -> PosteriorData:
            moments, curvature = jax.tree.map(likelihood.from_blocks, *by_group)
            self._quadrature = self._quadrature.adapted(moments, curvature)
            return PosteriorData(prior, likelihood.in_blocks(self._quadrature))

        data = PosteriorData(prior, likelihood.in_blocks(self._quadrature))
        strategy = self._strategy()
        are_guided = strategy.may_guide(len(start))
        self._compile(start, data, are_guided)
        strategy.foresee(start, data, are_guided)
        mode = self._sampler.mode(start, likelihood.subjects**-0.5, data, with_moved_nodes)
        if mode.point.status == Status.NOT_FINITE:
            raise DataError(
                "The posterior density cannot be computed at the starting values. Check that each "
                "prior is in the units of its row of the table, and gives room to the data."
            )
        return mode

    def _compile(self, y: np.ndarray, data: PosteriorData, are_guided: bool) -> None:
        """Compile the search and the chains side by side, since each holds the whole likelihood."""
        sampler, chains = self._sampler, self._options.chains
        steps = [
            lambda: sampler.at(y[None], data),
            lambda: sampler.compile_chains(len(y), data, chains, are_guided),
            lambda: sampler.values(y[None], data),
            lambda: self._parameters(data.prior, y),
        ]
        if self.resources.workers > 1:
            in_threads(lambda step: step(), steps, self.resources.workers)

    def _estimate(self, mode: Mode, sampled: Sampled, time_rule: TimeRule) -> Estimate:
        """Summarise the chains, with their diagnostics and any warnings."""
        is_guided, chains, mixing, quadrature, error = sampled
        design, standard = self.design, self._parameters(mode.data.prior, chains.y)
        draws = design.to_user(standard)
        names = [f"{label.parameter}[{label.key}]" for label in design.table.labels]
        warnings = list(health.complaints(mixing, names, chains.stats["diverging"]))
        flags = dict.fromkeys(np.flatnonzero(mixing.unmixed).tolist(), "chains disagree")
        if weak := self._left_to_the_prior(standard.hazard):
            flags |= dict.fromkeys(weak, "depends on the prior")
            warnings.append(
                f"The data hardly bound {listing([names[row] for row in weak])}, so the "
                "estimate depends on the prior. This happens with no event in an interval or at "
                "a level of a covariate, and when the events are separated. Merge intervals or "
                "levels, or give a prior that you can defend."
            )
        if not error <= TOLERANCE:
            warnings.append(
                f"The quadrature did not settle within {quadrature.size:,} nodes: a "
                f"finer rule may move the estimates by up to {error:.2g} posterior SDs. Raise "
                "max_nodes."
            )
        time_details, time_warnings = time_rule.findings(design)
        # The maximum only starts the chains, so how its search ended is no fault of the fit.
        searched = Optimisation("posterior mode", "", Status.CONVERGED, mode.point.evaluations)
        return Estimate(
            posterior_mean(design.paths, draws),
            (searched,) if mode.point.status == Status.CONVERGED else (),
            draws=draws,
            sample_stats=chains.stats,
            flags=flags,
            details={
                "largest_r_hat": float(np.nan_to_num(mixing.r_hat, nan=np.inf).clip(max=99).max()),
                "smallest_ess_bulk": float(np.nan_to_num(mixing.ess_bulk).min()),
                "smallest_ess_tail": float(np.nan_to_num(mixing.ess_tail).min()),
                "sampler": "guided HMC" if is_guided else "NUTS",
                "divergences": int(chains.stats["diverging"].sum()),
                "at_max_tree_depth": int((chains.stats["tree_depth"] >= MAX_TREE_DEPTH).sum()),
                "quadrature_dimensions": quadrature.rank,
                "quadrature_nodes": quadrature.size,
                "quadrature_error": error,
                **time_details,
            },
            notes=(
                "Estimates are posterior means; correlations are those of the mean covariance.",
            ),
            warnings=(*warnings, *time_warnings),
        )

    def _left_to_the_prior(self, theta: np.ndarray) -> list[int]:
        """List the hazard's coefficients that the data hardly bound, from their draws.

        For a prior with the SD s, a posterior with the SD σ and the mean μ owes the share σ²/s² of
        its precision to that prior, and is pulled by about |μ|σ/s² of its SDs.
        """
        hazard, study = self.design.hazard, self.study
        counts = (study.by_cause(len(hazard.causes)) > 0).sum(axis=-1)
        pinned, _ = divergence.pin_baselines(hazard.baseline, *counts)
        mean, sd = np.abs(theta.mean(axis=(0, 1))), theta.std(axis=(0, 1))
        swayed = np.maximum(mean, sd) * sd > _SWAY * EFFECT_SCALE**2
        return np.flatnonzero(np.where(hazard.baseline.any(axis=1), pinned != 0, swayed)).tolist()


def _check_size(design: Design) -> None:
    """Refuse a model too large for the whole Hessian, by which the sampler is preconditioned."""
    paths = design.paths
    size = len(design.hazard.labels) + len(paths.fixed_labels) + len(paths.noisy)
    size += len(paths.random_labels) * (int(design.model.factors or 0) + 2)
    if size > MAX_PARAMETERS:
        raise DataError(
            f"This model has about {size:,} parameters, and the sampler takes at most "
            f"{MAX_PARAMETERS:,}. Use method=Exact(penalty='lasso'), and then a posterior of the "
            "markers that matter; or fewer factors, or random='intercept'."
        )


def _information(design: Design, study: Study) -> float:
    """The Fisher information about the effect of a standardised covariate, if that effect is zero.

    In n person-periods with the mean hazard h it is n / [h(1 − h) g'(h)²], for the link g. In
    continuous time it is the number of events.
    """
    if design.model.is_continuous:
        return float(study.event.sum())
    periods = max(float(study.exposure.sum()), 1)
    rate = float(np.clip(study.failed.sum() / periods, 1e-6, 0.9))
    below, above = design.hazard.link.quantile(rate * np.array([1 - 1e-5, 1 + 1e-5]))
    return periods * (2e-5 * rate / (above - below)) ** 2 / (rate * (1 - rate))
