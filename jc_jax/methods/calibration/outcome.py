"""Step 6, the average over the imputations, and the account of how the steps went."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jc_jax.data.intervals import interval_names
from jc_jax.design import Design
from jc_jax.design.parameters import StandardParameters, UserParameters
from jc_jax.guards.text import counted, listing
from jc_jax.methods.base import Estimate, Optimisation, Replicates
from jc_jax.methods.calibration import Calibration
from jc_jax.methods.calibration.strata import UNKNOWN, EventStrata, StratumSharing
from jc_jax.methods.two_stage.hazard import PersonPeriods, SharedDesign
from jc_jax.methods.two_stage.mixed import GroupedModel, Termination
from jc_jax.methods.two_stage.pairwise.fitter import pair_names
from jc_jax.methods.two_stage.pairwise.projection import describe
from jc_jax.model.marker import Marker
from jc_jax.numerics.status import Status
from jc_jax.runtime.arrays import Array, namespace

_SUBJECTS_PER_EFFECT = 3
"""A stratum with fewer subjects for each random effect has too noisy a covariance. The manual's
reference on calibration has the evidence.
"""
_STRONG = {"probit": (1.2, "10% to 17%"), "cox": (1.0, "5% to 20%")}
"""For each second stage, the SD of the fitted predictor above which simulations lose about a tenth
of an association, and the range of what they lost. The manual reports those simulations.
"""


class FirstStep(NamedTuple):
    """The result of step 1, the mixed model of the markers given the event time."""

    model: GroupedModel
    """The pairs' average before any projection, with a covariance for each stratum unless pooled.
    """
    sharing: StratumSharing
    survival: Array
    """The life table: the probability of no event by each of the grid's times."""
    termination: Termination
    smallest_eigenvalue: Array
    largest_change: Array
    """This and `smallest_eigenvalue` are the worst over the projections of the covariances."""
    slope_factor: Array | None = None
    """With limited early slopes, the factor by which each marker's were shrunk in each stratum."""


class Imputed(NamedTuple):
    """The result of steps 3 to 5 for one imputation, or for several together.

    For several, the estimate is their sum or mean, and each diagnostic is their worst.
    """

    estimate: StandardParameters
    """In a single imputation, any direction of divergence has unit length."""
    marginal: Termination
    """How step 3 ended for each pair of markers."""
    hazard: Termination
    """How step 5 ended."""
    diverged: Array
    """The number of imputations whose hazard has no finite maximum."""
    smallest_eigenvalue: Array
    largest_change: Array
    start: Array
    """A start for later fits of the hazard, or NaN where this fit gives none."""
    likelihood: tuple[PersonPeriods, SharedDesign] | None
    """The arguments of step 5's likelihood, if it is to be sampled. Like `start`, they are those of
    the last imputation.
    """

    def plus(self, new: "Imputed") -> "Imputed":
        """Add another imputation. The sum keeps any direction in which either one diverges."""
        xp = namespace(new.start)
        # The imputations of a resample share their unknown directions, but the signs differ, so
        # a sum could cancel. The longer vector is kept instead.
        ours, theirs = xp.asarray(self.estimate.unknown), xp.asarray(new.estimate.unknown)
        unknown = xp.where(theirs @ theirs > ours @ ours, theirs, ours)
        total = jax.tree.map(operator.add, self.estimate, new.estimate)
        return new._replace(
            estimate=total._replace(unknown=unknown),
            marginal=jax.tree.map(xp.maximum, self.marginal, new.marginal),
            hazard=jax.tree.map(xp.maximum, self.hazard, new.hazard),
            diverged=self.diverged + new.diverged,
            smallest_eigenvalue=xp.minimum(self.smallest_eigenvalue, new.smallest_eigenvalue),
            largest_change=xp.maximum(self.largest_change, new.largest_change),
        )

    def over(self, imputations: Any) -> "Imputed":
        """Turn the sum of so many estimates into their mean."""
        return self._replace(estimate=jax.tree.map(lambda sum_: sum_ / imputations, self.estimate))


def average(imputed: Imputed) -> Imputed:
    """Step 6: average the imputations that lie along a first axis."""
    count = len(imputed.start)
    rows = (jax.tree.map(operator.itemgetter(m), imputed) for m in range(count))
    return functools.reduce(Imputed.plus, rows).over(count)


def as_replicates(design: Design, first: FirstStep, imputed: Imputed) -> Replicates:
    """Turn a batch of results into replicates, each with the worst status of its optimisations."""
    steps = first.termination.status, imputed.marginal.status, imputed.hazard.status[:, None]
    leader = first.sharing.leader
    details = {
        "shared_strata": (leader != np.arange(leader.shape[1])).sum(axis=1),
        "diverged_imputations": imputed.diverged,
        "largest_projection": np.maximum(first.largest_change, imputed.largest_change),
    }
    return Replicates(design.to_user(imputed.estimate), np.hstack(steps).max(axis=1), details)


def point_estimate(
    options: Calibration, design: Design, strata: EventStrata, first: FirstStep, imputed: Imputed
) -> Estimate:
    """Assemble the estimate and its diagnostics. `imputed` has a first axis of imputations."""
    names = np.array([*(f"event in {n}" for n in interval_names(design.coding.grid)), "no event"])
    leader, lender = first.sharing.leader, first.sharing.intercept
    groups = [names[leader == s].tolist() for s in np.unique(leader)]
    censored = int((strata.stratum == UNKNOWN).sum())
    error = None
    if options.imputations > 1:
        with np.errstate(invalid="ignore"):
            values = design.table.values(design.to_user(imputed.estimate))
            error = values.std(axis=0, ddof=1) / np.sqrt(options.imputations)
    sizes = first.sharing.size.astype(int).tolist()
    details: dict[str, Any] = {
        "imputations": options.imputations,
        "diverged_imputations": int((imputed.hazard.status == Status.DIVERGED).sum()),
        "stratum_sizes": dict(zip(names.tolist(), sizes, strict=True)),
        "subjects_with_drawn_stratum": censored,
        "shared_strata": [" + ".join(group) for group in groups if len(group) > 1],
        "borrowed_intercepts": [
            f"{design.paths.markers[p].expression}: {names[s]} from {names[lender[p, s]]}"
            for p, s in np.argwhere(lender != np.arange(len(names)))
        ],
        "projections": [
            {"step": step, **describe(result.smallest_eigenvalue, result.largest_change)}
            for step, result in ((1, first), (3, imputed))
        ],
    }
    if first.slope_factor is not None:
        details["limited_slopes"] = [
            f"{design.paths.markers[p].expression}: {names[s]} by {first.slope_factor[p, s]:.2f}"
            for p, s in np.argwhere(first.slope_factor < 1)
        ]
    parameters = design.to_user(average(imputed).estimate)
    return Estimate(
        parameters,
        _optimisations(options, design, first, imputed),
        monte_carlo_error=error,
        details=details,
        notes=_notes(options, censored),
        warnings=(*_warnings(options, design, first.sharing, names), *_strong(design, parameters)),
    )


def _optimisations(
    options: Calibration, design: Design, first: FirstStep, imputed: Imputed
) -> tuple[Optimisation, ...]:
    """List how each optimisation of steps 1, 3 and 5 ended."""
    pairs = pair_names(design.paths.markers) if options.combine == "average" else ["all pairs"]
    ends = zip(pairs, first.termination.status, first.termination.evaluations, strict=True)
    rows = [("1: markers given the event time", *end) for end in ends]
    for m in range(options.imputations):
        status, evaluations = imputed.marginal.status[m], imputed.marginal.evaluations[m]
        # Pairs in closed form share a row, or 100 markers would make 50,000 of them.
        rows += [
            ("3: marginal model", f"imputation {m + 1}: {pairs[i]}", status[i], evaluations[i])
            for i in np.flatnonzero(evaluations)
        ]
        if closed := int((evaluations == 0).sum()):
            part = f"imputation {m + 1}: {counted(closed, 'fits')} in closed form"
            rows.append(("3: marginal model", part, Status.CONVERGED, 0))
        ended = imputed.hazard.status[m], imputed.hazard.evaluations[m]
        rows.append(("5: hazard", f"imputation {m + 1}", *ended))
    return tuple(Optimisation(step, part, Status(s), int(n)) for step, part, s, n in rows)


def _notes(options: Calibration, censored: int) -> tuple[str, ...]:
    """The assumptions that a reader of this fit should know, given the number censored early."""
    notes = []
    if censored:
        notes.append(
            f"For {counted(censored, 'subjects')} censored before the end of the grid, an event "
            "time is drawn from the life table. This assumes that censoring is unrelated to the "
            "markers, which method='exact' does not need."
        )
    if options.covariance == "pooled":
        notes.append(
            "One covariance is pooled over the event times. Where those with early events differ "
            "more among themselves this biases the associations, by −13% in simulations from "
            "PBC's bilirubin. Compare with method='exact'."
        )
    if options.second_stage == "cox":
        notes.append(
            "Cox's model takes the empirical Bayes values as exact, so its log hazard ratios "
            "shrink toward zero as the measurement error grows."
        )
    return tuple(notes)


def _strong(design: Design, parameters: UserParameters) -> tuple[str, ...]:
    """Warn if the associations are so strong that calibration is biased.

    Their strength is the SD between subjects of the markers' part of the predictor. That part is
    aₖ'γ in interval k, for the loadings aₖ of the random effects γ, so the SD is √mean(aₖ'Σaₖ).
    """
    hazard, standard = design.hazard, design.to_standard(parameters)
    loading = hazard.loading.weighted(standard.hazard)
    spread = np.sqrt(np.vecdot(loading @ standard.mixed.covariance, loading).mean().clip(0))
    least, loss = _STRONG["cox" if hazard.link.ratio else "probit"]
    if parameters.limit[hazard.associations].any() or not spread > least:
        return ()
    return (
        f"The associations are strong: the markers give the linear predictor an SD of {spread:.1f} "
        f"between subjects. Above {least:g} calibration is biased: in simulations its associations "
        f"were {loss} too small, and on real data they can also be too large. Compare with "
        "method='exact'.",
    )


def _is_biased(marker: Marker) -> bool:
    """Whether a marker has a kind of association that the manual's simulations find biased."""
    forms = marker.associations
    beside = len(forms) > 1 and any(form.form == "slope" for form in forms)
    return beside or any(form.lag or form.by_interval or form.interaction for form in forms)


def _warnings(
    options: Calibration, design: Design, sharing: StratumSharing, names: np.ndarray
) -> tuple[str, ...]:
    """Warn of biased kinds of association, and of strata that share too much or are too small."""
    leader, effects = sharing.leader, len(design.paths.random_labels)
    warnings = []
    if biased := [marker.expression for marker in design.paths.markers if _is_biased(marker)]:
        warnings.append(
            f"Calibration is biased for the association of {listing(biased)}. In simulations it "
            "missed a lagged value, a slope beside a value, a coefficient by interval and an "
            "interaction by 12% to 54%. Use method='exact'."
        )
    if leader[-1] != len(leader) - 1:
        warnings.append(
            f"Subjects with no event ({sharing.size[-1]:,} of them reach the end of the grid) "
            f"share slopes with {listing(names[:-1][leader[:-1] == leader[-1]], 3, str)}, because "
            "one side has too few subjects with repeated visits. Calibration then misses how "
            "slopes differ by event time, and may be biased. Use method='exact', or a grid that "
            "ends while more subjects are followed."
        )
    else:
        events = np.bincount(leader[:-1], sharing.size[:-1])
        joined = names[leader == events.argmax()]
        # Two strata always share. With four, a simulated association of 0.40 came out as 0.49.
        if len(joined) > 2 and events.max() > events.sum() / 2:
            warnings.append(
                f"Most events share one set of slopes ({listing(joined, 3, str)}), because too "
                "few subjects with early events have repeated values of every marker. This can "
                "bias all the associations. Leave out a marker that is seldom measured, or use "
                "method='exact'."
            )
    sizes = np.bincount(leader, sharing.size)[np.unique(leader)]
    separate = options.covariance == "stratum" and len(sizes) > 1
    if separate and sizes.min() < _SUBJECTS_PER_EFFECT * effects:
        smallest = names[leader == np.unique(leader)[sizes.argmin()]]
        warnings.append(
            f"The stratum {listing(smallest, 3, str)} has {counted(int(sizes.min()), 'subjects')} "
            f"for the covariance of {effects} random effects. Such small strata inflate the "
            "variances. Use method='exact', or a coarser grid."
        )
    return tuple(warnings)
