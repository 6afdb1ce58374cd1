"""The posterior of a study: its maximum, a quadrature rule that holds around it, and the chains."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.hazard.timeline import ORDERS, observe
from jc_jax.design.parameters import StandardParameters
from jc_jax.errors import DataError
from jc_jax.guards.text import listing
from jc_jax.likelihood import divergence
from jc_jax.likelihood.coordinates import Position
from jc_jax.likelihood.quadrature import rules as quadrature
from jc_jax.likelihood.quadrature.nodes import Nodes
from jc_jax.likelihood.study.likelihood import MAX_PARAMETERS, Likelihood
from jc_jax.methods.base import Estimate, Estimator, Optimisation, Replicates, generator
from jc_jax.methods.bayes import Bayes, health
from jc_jax.methods.bayes.assign import EFFECT_SCALE, Assignment
from jc_jax.methods.bayes.chains import Schedule
from jc_jax.methods.bayes.density import PARAMETERS, TARGET, Model, Posterior
from jc_jax.methods.bayes.factors import posterior_mean
from jc_jax.methods.bayes.nuts import MAX_TREE_DEPTH
from jc_jax.methods.bayes.sampler import Chains, Mode, Sampler
from jc_jax.methods.exact import Exact
from jc_jax.methods.exact.penalised.shrinkage import Shrinkage
from jc_jax.methods.exact.search import factor_start
from jc_jax.methods.exact.search.pilot import pilot
from jc_jax.methods.exact.search.time_rule import finer_order, time_findings
from jc_jax.methods.exact.search.wide_search import search
from jc_jax.numerics.status import Status
from jc_jax.runtime.resources import Resources
from jc_jax.runtime.threads import in_threads

_TOLERANCE = 0.05
"""The SD over the posterior of a rule's error in the log-likelihood. It bounds the error of any
posterior mean, in posterior SDs."""
_TRIED = 32
_SWAY = 0.25
"""The default prior's share of the information, or its pull in posterior SDs, that matters."""


class BayesEstimator(Estimator):
    """See `Bayes`."""

    def __init__(
        self, options: Bayes, design: Design, study: Study, seed: int, resources: Resources
    ) -> None:
        super().__init__(design, study, seed, resources, options.shrinks)
        _check_size(design)
        self._options, self._likelihood = (
            options,
            Likelihood(design, study, self.observed, resources),
        )
        self._prior = Assignment(design, options.priors, _information(design, study))
        static = {"term": design.term, "measuring": self._likelihood.measuring}
        self._sampler = Sampler(TARGET, resources, **static, families=self._prior.families)
        self._nodes = self._likelihood.plain_nodes()
        self._nodes = self._rule(min(1, self._top))

    @property
    def _top(self) -> int:
        return self._nodes.top(self._options.max_nodes)

    def _rule(self, refinement: int) -> Nodes:
        return self._nodes._replace(refinement=refinement)

    @property
    def replicate_bytes(self) -> float:
        return 0.0

    def replicates(self, numbers: Sequence[int], counts: np.ndarray) -> Replicates:
        raise DataError("method='bayes' has no bootstrap.")

    def point(self) -> Estimate:
        options, random = self._options, generator(self.seed, "bayes")
        mode, findings = self._mode_finely()
        accept = options.target_accept or (0.9 if mode.data.model.shrinkage is None else 0.95)
        schedule = Schedule(options.chains, options.warmup, options.draws, accept)
        nodes = self._fine_enough(mode, mode.draw(random, _TRIED), self._rule(0))
        while True:
            chains = self._sample(mode, nodes, schedule)
            every = chains.y.reshape(-1, chains.y.shape[-1])
            tried = every[:: max(len(every) // (2 * _TRIED), 1)]
            error = self._error(mode, tried, nodes)
            if error <= _TOLERANCE or (finer := self._finer(mode, tried, nodes)) is None:
                found = self._estimate(mode, chains, nodes, error)
                details, warnings = found.details | findings[0], (*found.warnings, *findings[1])
                return replace(found, details=details, warnings=warnings)
            nodes = self._fine_enough(mode, tried, finer)

    def _sample(self, mode: Mode, nodes: Nodes, schedule: Schedule) -> Chains:
        """The chains depend on the rule, but not on those that were tried before it."""
        rule = "_".join(map(str, nodes.levels if nodes.lags else [nodes.refinement]))
        store = None if self.chain_store is None else self.chain_store(rule)
        random = generator(self.seed, "chains")
        return self._sampler.sample(self._with_rule(mode, nodes), schedule, random, store)

    def _parameters(self, model: Model, y: np.ndarray) -> StandardParameters:
        """Those at each point, with the same leading axes."""
        flat = PARAMETERS(
            y.reshape(-1, y.shape[-1]),
            replace(self.resources, vmap_width=1),
            (model,),
            families=self._prior.families,
        )
        return jax.tree.map(lambda rows: rows.reshape(y.shape[:-1] + rows.shape[1:]), flat)

    def _mode_finely(self) -> tuple[Mode, tuple[dict[str, float], list[str]]]:
        """Find the mode again if the rule over time is too coarse, and report on that rule."""
        design, mode = self.design, self._mode()
        study = self._likelihood.study
        if design.hazard.basis is None:
            return mode, ({}, [])
        at = self._parameters(mode.data.model, mode.point.y)
        order, error = finer_order(design, study, at, ORDERS[0])
        if order != ORDERS[0]:
            self._likelihood = Likelihood(
                design, study, observe(design, study, order), self.resources
            )
            mode = self._mode()
        return mode, time_findings(design, order, error)

    def _mode(self) -> Mode:
        guess = self._guess()
        self._prior.anchor(guess.markers, np.array(self.study.usage.measurements))
        model = self._prior.model
        mode = self._maximise(model, self._prior.start(guess))
        if model.shrinkage is None:
            return mode
        # That was the fit without shrinkage, in units of the plain prior's SD.
        size, y = len(model.shrinkage.estimate), mode.point.y.copy()
        plain = model.shrinkage.plain_scale
        variance = (mode.preconditioner[:, :size] ** 2).sum(axis=0).clip(max=0.99)
        shrinkage = model.shrinkage._replace(
            estimate=plain * y[:size] / (1 - variance),
            precision=(1 / variance - 1) / plain**2,
            plain_scale=0.0,
        )
        y[:size] = 0.0
        mode = self._maximise(model._replace(shrinkage=shrinkage), y)
        # The scales are far from normal, so their curvature at one point would mislead.
        rest, preconditioner = len(y) - size - 2, np.eye(len(y))
        preconditioner[:rest, :rest] = np.linalg.qr(mode.preconditioner[:, :rest], mode="r")
        return mode._replace(preconditioner=preconditioner)

    def _guess(self) -> Position:
        """Where to start. The maximum likelihood first settles any graded rule, and the rule for
        a chance of reaching entry, whose error a search would climb.
        """
        likelihood, guess = self._likelihood, factor_start.start(self._likelihood)
        if likelihood.normaliser is None and not self._nodes.lags and likelihood.needs is None:
            return guess
        likelihood, guess = pilot(likelihood, guess)
        self._likelihood = likelihood
        options = Exact(tolerance=_TOLERANCE, max_nodes=max(self._options.max_nodes, 512))
        if self._options.shrinks or likelihood.is_large:  # there may be no maximum without a prior
            ones = np.ones(len(self.design.hazard.features))
            sd = getattr(self._prior.model.shrinkage, "plain_scale", EFFECT_SCALE)
            likelihood = likelihood.penalised(Shrinkage(ones, 0.0, sd**-2))
        found = search(likelihood, options).roughly(guess, likelihood.plain_nodes())
        if found.run_off:
            raise DataError(found.run_off.complaint)
        if found.status != Status.CONVERGED:
            return guess
        self._nodes = found.state.nodes
        self._nodes = self._rule(min(max(self._nodes.refinement, 1), self._top))
        return found.state.position

    def _maximise(self, model: Model, start: np.ndarray) -> Mode:
        likelihood = self._likelihood

        def posterior(found: list[tuple[np.ndarray, np.ndarray | None]] | None = None) -> Posterior:
            if found is not None:
                self._nodes = self._nodes.adapted(*jax.tree.map(likelihood.from_blocks, *found))
            return Posterior(model, likelihood.in_blocks(self._nodes))

        self._compile(start, first := posterior())
        mode = self._sampler.mode(start, likelihood.subjects**-0.5, first, posterior)
        if mode.point.status == Status.NOT_FINITE:
            raise DataError(
                "The posterior density cannot be computed at the starting values. Check that each "
                "prior is in the units of its row of the table, and gives room to the data."
            )
        return mode

    def _compile(self, y: np.ndarray, data: Posterior) -> None:
        """The search and the chains each compile the likelihood. Two cores do so side by side."""
        steps = [
            lambda: self._sampler.compile_chains(len(y), data, self._options.chains),
            lambda: self._sampler.at(y[None], data),
            lambda: self._parameters(data.model, y),
        ]
        if self.resources.workers > 1:
            in_threads(lambda step: step(), steps, self.resources.workers)

    def _with_rule(self, mode: Mode, nodes: Nodes) -> Mode:
        """Another rule, at the same placement."""
        each = zip(mode.data.groups, self._likelihood.in_blocks(nodes), strict=True)
        groups = tuple(group._replace(data=other.data) for group, other in each)
        return mode._replace(data=mode.data._replace(groups=groups))

    def _changes(
        self, mode: Mode, points: np.ndarray, nodes: Nodes, others: Sequence[Nodes]
    ) -> np.ndarray:
        """How much each of some other rules reshapes the density."""
        own, *theirs = (
            self._sampler.at(points, self._with_rule(mode, rule).data).log_density
            for rule in (nodes, *others)
        )
        return np.array([np.std((own - other)[np.isfinite(own)]) for other in theirs])

    def _error(self, mode: Mode, points: np.ndarray, nodes: Nodes) -> float:
        """By the next rule or, if there is none, the one before."""
        step = 1 if nodes.refinement < nodes.top(quadrature.MAX_NODES) else -1
        other = nodes._replace(refinement=nodes.refinement + step)
        return float(self._changes(mode, points, nodes, [other])[0])

    def _finer(self, mode: Mode, points: np.ndarray, nodes: Nodes) -> Nodes | None:
        """A graded rule gains nodes only in the dimension where they change most."""
        most = self._options.max_nodes
        if not nodes.lags:
            has_next = nodes.refinement < nodes.top(most)
            return nodes._replace(refinement=nodes.refinement + 1) if has_next else None
        others = [own for j in range(len(nodes.lags)) if (own := nodes.moved([j], 1, most))]
        return others[self._changes(mode, points, nodes, others).argmax()] if others else None

    def _fine_enough(self, mode: Mode, points: np.ndarray, nodes: Nodes) -> Nodes:
        """With a margin, which makes it rare that real draws fail a rule that these passed."""
        while self._error(mode, points, nodes) > 0.7 * _TOLERANCE:
            if (finer := self._finer(mode, points, nodes)) is None:
                break
            nodes = finer
        return nodes

    def _estimate(self, mode: Mode, chains: Chains, nodes: Nodes, error: float) -> Estimate:
        design, standard = self.design, self._parameters(mode.data.model, chains.y)
        draws = design.to_user(standard)
        names = [f"{label.parameter}[{label.key}]" for label in design.table.labels]
        values = design.table.values(draws)
        found = health.diagnose(values)
        warnings = list(health.complaints(found, names, chains.stats["diverging"]))
        flags = dict.fromkeys(np.flatnonzero(found.unmixed).tolist(), "chains disagree")
        if weak := self._left_to_the_prior(standard.hazard):
            flags |= dict.fromkeys(weak, "depends on the prior")
            warnings.append(
                f"The data hardly bound {listing([names[row] for row in weak])}, so the "
                "estimate depends on the prior. This happens with no event in an interval or at "
                "a level of a covariate, and when the events are separated. Merge intervals or "
                "levels, or give a prior that you can defend."
            )
        if not error <= _TOLERANCE:
            warnings.append(
                f"The quadrature did not settle within {nodes.size:,} nodes: a "
                f"finer rule may move the estimates by up to {error:.2g} posterior SDs. Raise "
                "max_nodes."
            )
        # The maximum only starts the chains, so how its search ended is no fault of the fit.
        searched = Optimisation("posterior mode", "", Status.CONVERGED, mode.point.evaluations)
        return Estimate(
            posterior_mean(design.paths, draws),
            (searched,) if mode.point.status == Status.CONVERGED else (),
            draws=draws,
            sample_stats=chains.stats,
            flags=flags,
            details={
                "largest_r_hat": float(np.nan_to_num(found.r_hat, nan=np.inf).clip(max=99).max()),
                "smallest_ess_bulk": float(np.nan_to_num(found.ess_bulk).min()),
                "smallest_ess_tail": float(np.nan_to_num(found.ess_tail).min()),
                "divergences": int(chains.stats["diverging"].sum()),
                "at_max_tree_depth": int((chains.stats["tree_depth"] >= MAX_TREE_DEPTH).sum()),
                "quadrature_dimensions": self._likelihood.rank,
                "quadrature_nodes": nodes.size,
                "quadrature_error": error,
            },
            notes=(
                "Estimates are posterior means; correlations are those of the mean covariance.",
            ),
            warnings=tuple(warnings),
        )

    def _left_to_the_prior(self, theta: np.ndarray) -> list[int]:
        hazard, study = self.design.hazard, self.study
        counts = (study.by_cause(len(hazard.causes)) > 0).sum(axis=-1)
        pinned, _ = divergence.pin_baselines(hazard, *counts)
        mean, sd = np.abs(theta.mean(axis=(0, 1))), theta.std(axis=(0, 1))
        swayed = np.maximum(mean, sd) * sd > _SWAY * EFFECT_SCALE**2
        return np.flatnonzero(np.where(hazard.baseline.any(axis=1), pinned != 0, swayed)).tolist()


def _check_size(design: Design) -> None:
    """The sampler is preconditioned by the whole Hessian."""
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
    """That of a standardised covariate with no effect, if every hazard were the mean one, h.

    In n person-periods it is n / [h(1 − h) g'(h)²], for the link g. In continuous time it is
    the number of events.
    """
    if design.hazard.basis is not None:
        return float(study.event.sum())
    periods = max(float(study.exposure.sum()), 1)
    rate = float(np.clip(study.failed.sum() / periods, 1e-6, 0.9))
    below, above = design.hazard.link.quantile(rate * np.array([1 - 1e-5, 1 + 1e-5]))
    return periods * (2e-5 * rate / (above - below)) ** 2 / (rate * (1 - rate))
