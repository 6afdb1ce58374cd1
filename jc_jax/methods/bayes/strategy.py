"""Which chains sample a posterior, and by which quadrature rule.

Guided chains are tried first. NUTS runs if no surrogate comes close to the posterior, or if the
guided chains stick. Either way the rule is chosen on points around the mode, and is checked on the
real draws. If it fails there, the chains are run again with a finer one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jc_jax.likelihood.quadrature.adaptive import Quadrature
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.base import ChainStore, generator
from jc_jax.methods.bayes import Bayes, guided, rules, surrogate, wait
from jc_jax.methods.bayes.chains import Schedule
from jc_jax.methods.bayes.density import PosteriorData
from jc_jax.methods.bayes.health import Health
from jc_jax.methods.bayes.history import Checkpoint
from jc_jax.methods.bayes.released import as_released
from jc_jax.methods.bayes.rules import RuleTrial
from jc_jax.methods.bayes.sampler import Chains, Mode, Sampler

_TRIED = 64
"""The points at which rules are compared."""
_ROUGH = 0.15
"""The error of the rule from which a surrogate learns. It is well under the surrogate's."""
_GUIDED, _NUTS, _RELEASED = "_guided", "_nuts", ""
"""A checkpoint names a run by its rule and one of these. The last is NUTS in the second release."""


class Sampled(NamedTuple):
    """Some chains, with their diagnostics, their rule and that rule's error at the draws."""

    is_guided: bool
    chains: Chains
    mixing: Health
    quadrature: Quadrature
    error: float


@dataclass(frozen=True)
class Strategy:
    """The way to the draws of one posterior.

    Attributes
    ----------
    quadrature
        The rule by which the mode is found. The chains take other rules, with the same placement.
    diagnose
        Gives the diagnostics of the table's rows, from draws y of the posterior with these data.
    """

    options: Bayes
    sampler: Sampler
    likelihood: Likelihood
    quadrature: Quadrature
    seed: int
    checkpoint: Checkpoint | None
    diagnose: Callable[[PosteriorData, np.ndarray], Health]

    @property
    def _schedule(self) -> Schedule:
        options = self.options
        accept = options.target_accept or (0.95 if options.shrinks else 0.9)
        return Schedule(options.chains, options.warmup, options.draws, accept)

    def may_guide(self, parameters: int) -> bool:
        """Whether guided chains are worth a try. A checkpoint that holds NUTS goes on with it."""
        options = self.options
        if options.needs_nuts or self._kept_nuts():
            return False
        return surrogate.can_learn(parameters, options.chains * options.warmup)

    def foresee(self, y: np.ndarray, data: PosteriorData, are_guided: bool) -> None:
        """Tell the user of a long wait, unless a checkpoint may hold most of the work."""
        if not (self.checkpoint and self.checkpoint.names()):
            wait.foresee_chains(self.options, self.sampler, y, data, are_guided)

    def sample(self, mode: Mode) -> Sampled:
        """Draw from the posterior."""
        by_guided = self._by_guided_chains(mode) if self.may_guide(len(mode.point.y)) else None
        return by_guided or self._by_nuts(mode)

    def _by_guided_chains(self, mode: Mode) -> Sampled | None:
        """Learn a surrogate, and sample with it. The result is None if either goes badly."""
        sampler, schedule, rng = self.sampler, self._schedule, generator(self.seed, "surrogate")
        coarsest = rules.coarsest_for_values(self.quadrature)
        rough = self._trial(mode, mode.draw(rng, _TRIED // 4)).fine_enough(coarsest, _ROUGH)
        # The table of the mode's rule has no level of one node, and raises any such to its lowest.
        for_gradients = rough._replace(table=self.quadrature.table).starred
        budget = schedule.chains * schedule.warmup
        learnt = sampler.surrogate(self._with_rule(mode, for_gradients), budget, rng)
        if learnt is None:
            return None

        def run(quadrature: Quadrature) -> Chains:
            data, rng = self._with_rule(mode, quadrature).data, generator(self.seed, "chains")
            self.foresee(mode.point.y, data, are_guided=True)
            store = self._store(rules.name_of(quadrature) + _GUIDED)
            return sampler.sample_guided(data, learnt, schedule, rng, store)

        first = self._trial(mode, learnt.draw(rng, _TRIED)).fine_enough(rough)
        sampled = self._checked(mode, first, run, is_guided=True)
        chains = sampled.chains
        is_sound = guided.have_mixed(chains.y, chains.stats["diverging"], sampled.mixing)
        return sampled if is_sound else None

    def _by_nuts(self, mode: Mode) -> Sampled:
        if (kept := self._kept_nuts()) is None:
            trial = self._trial(mode, mode.draw(generator(self.seed, "bayes"), _TRIED))
            kept = trial.fine_enough(self.quadrature.at_refinement(0)), _NUTS
        first, ending = kept

        def run(quadrature: Quadrature) -> Chains:
            start, rng = self._with_rule(mode, quadrature), generator(self.seed, "chains")
            self.foresee(mode.point.y, start.data, are_guided=False)
            store = self._store(rules.name_of(quadrature) + ending)
            return self.sampler.sample(start, self._schedule, rng, store)

        return self._checked(mode, first, run, is_guided=False)

    def _checked(
        self,
        mode: Mode,
        quadrature: Quadrature,
        run: Callable[[Quadrature], Chains],
        is_guided: bool,
    ) -> Sampled:
        """Run the chains, and run them again by a finer rule while this one fails at the draws.

        The chains depend on their rule, but not on those that were tried before it.
        """
        while True:
            chains = run(quadrature)
            draws = chains.y.reshape(-1, chains.y.shape[-1])
            trial = self._trial(mode, draws[:: max(len(draws) // _TRIED, 1)])
            error = trial.error(quadrature)
            if error <= rules.TOLERANCE or (finer := trial.finer(quadrature)) is None:
                mixing = self.diagnose(mode.data, chains.y)
                return Sampled(is_guided, chains, mixing, quadrature, error)
            quadrature = trial.fine_enough(finer)

    def _kept_nuts(self) -> tuple[Quadrature, str] | None:
        """The finest rule under which a checkpoint has chains of NUTS, with its name's ending."""
        names = sorted(self.checkpoint.names()) if self.checkpoint else []
        for ending, like in (_RELEASED, as_released(self.quadrature)), (_NUTS, self.quadrature):
            stems = [name.removesuffix(ending) for name in names if name.endswith(ending)]
            if kept := [rule for stem in stems if (rule := rules.named(stem, like))]:
                return max(kept, key=lambda rule: rule.size), ending
        return None

    def _store(self, name: str) -> ChainStore | None:
        return self.checkpoint(name) if self.checkpoint else None

    def _trial(self, mode: Mode, points: np.ndarray) -> RuleTrial:
        def log_density(quadrature: Quadrature) -> np.ndarray:
            return self.sampler.values(points, self._with_rule(mode, quadrature).data)

        return RuleTrial(log_density, self.options.max_nodes)

    def _with_rule(self, mode: Mode, quadrature: Quadrature) -> Mode:
        """Give the mode's data another rule, and keep their placement."""
        pairs = zip(mode.data.groups, self.likelihood.in_blocks(quadrature), strict=True)
        groups = tuple(group._replace(data=other.data) for group, other in pairs)
        return mode._replace(data=mode.data._replace(groups=groups))
