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
from jc_jax.methods.base import Estimate, Optimisation
from jc_jax.methods.calibration import Calibration
from jc_jax.methods.calibration.strata import UNKNOWN, Sharing, Strata
from jc_jax.methods.two_stage.hazard import Rows, Terms
from jc_jax.methods.two_stage.pairwise.fitter import Grouped, Progress, pair_names
from jc_jax.methods.two_stage.pairwise.projection import describe
from jc_jax.model.marker import Marker
from jc_jax.numerics.status import Status
from jc_jax.runtime.arrays import Array, namespace

_SUBJECTS_PER_EFFECT = 3
"""With fewer in a stratum, its covariance is too noisy: see docs/reference/calibration.md."""
_STRONG = {"probit": (1.2, "10% to 17%"), "cox": (1.0, "5% to 20%")}
"""For each second stage, the SD of the fitted predictor from which simulations lose about a tenth
of an association, and what they lost: see docs/evidence/studies.md."""


class FirstStep(NamedTuple):
    """Step 1."""

    model: Grouped
    """With a covariance for every stratum, unless they are pooled, and before any projection."""
    sharing: Sharing
    survival: Array
    progress: Progress
    smallest_eigenvalue: Array
    largest_change: Array
    slope_factor: Array | None = None
    """With limited early slopes, the factor by which each marker's were shrunk in each stratum."""


class Imputed(NamedTuple):
    """Steps 3 to 5 of an imputation, or of several: their estimates together, and the worst end."""

    estimate: StandardParameters
    """In each imputation, an `diverging` has the length 1."""
    marginal: Progress
    hazard: Progress
    diverged: Array
    """The number of imputations that did."""
    smallest_eigenvalue: Array
    largest_change: Array
    start: Array
    """For later fits of the hazard: NaN where this one gives none."""
    likelihood: tuple[Rows, Terms] | None
    """That of step 5, if it is to be sampled. Like `start`, it is of the last imputation."""

    def plus(self, new: "Imputed") -> "Imputed":
        """Add the estimates. A direction in which any imputation escapes is thus kept."""
        xp = namespace(new.start)
        # What a resample cannot tell, none of its imputations can, but their signs differ.
        ours, theirs = xp.asarray(self.estimate.unknown), xp.asarray(new.estimate.unknown)
        unknown = xp.where(theirs @ theirs > ours @ ours, theirs, ours)
        return new._replace(
            estimate=jax.tree.map(operator.add, self.estimate, new.estimate)._replace(
                unknown=unknown
            ),
            marginal=jax.tree.map(xp.maximum, self.marginal, new.marginal),
            hazard=jax.tree.map(xp.maximum, self.hazard, new.hazard),
            diverged=self.diverged + new.diverged,
            smallest_eigenvalue=xp.minimum(self.smallest_eigenvalue, new.smallest_eigenvalue),
            largest_change=xp.maximum(self.largest_change, new.largest_change),
        )

    def over(self, imputations: Any) -> "Imputed":
        """Turn the sum of so many estimates into their mean."""
        return self._replace(estimate=jax.tree.map(lambda sum_: sum_ / imputations, self.estimate))


def average(each: Imputed) -> Imputed:
    """Step 6, for imputations that stand along a first axis."""
    count = len(each.start)
    rows = (jax.tree.map(operator.itemgetter(m), each) for m in range(count))
    return functools.reduce(Imputed.plus, rows).over(count)


def worst_status(first: FirstStep, imputed: Imputed) -> np.ndarray:
    """The status of each replicate's whole estimate."""
    steps = first.progress.status, imputed.marginal.status, imputed.hazard.status[:, None]
    return np.hstack(steps).max(axis=1)


def replicate_details(first: FirstStep, imputed: Imputed) -> dict[str, np.ndarray]:
    """`Replicates.details`."""
    leader = first.sharing.leader
    return {
        "shared_strata": (leader != np.arange(leader.shape[1])).sum(axis=1),
        "diverged_imputations": imputed.diverged,
        "largest_projection": np.maximum(first.largest_change, imputed.largest_change),
    }


def point_estimate(
    options: Calibration, design: Design, strata: Strata, first: FirstStep, own: Imputed
) -> Estimate:
    """The estimate with its diagnostics. `own` has a first axis of imputations."""
    names = np.array([*(f"event in {n}" for n in interval_names(design.coding.grid)), "no event"])
    leader, lender = first.sharing.leader, first.sharing.intercept
    groups = [names[leader == s].tolist() for s in np.unique(leader)]
    censored = int((strata.stratum == UNKNOWN).sum())
    error = None
    if options.imputations > 1:
        with np.errstate(invalid="ignore"):
            values = design.table.values(design.to_user(own.estimate))
            error = values.std(axis=0, ddof=1) / np.sqrt(options.imputations)
    details: dict[str, Any] = {
        "imputations": options.imputations,
        "diverged_imputations": int((own.hazard.status == Status.DIVERGED).sum()),
        "stratum_sizes": dict(
            zip(names.tolist(), first.sharing.size.astype(int).tolist(), strict=True)
        ),
        "subjects_with_drawn_stratum": censored,
        "shared_strata": [" + ".join(group) for group in groups if len(group) > 1],
        "borrowed_intercepts": [
            f"{design.paths.markers[p].expression}: {names[s]} from {names[lender[p, s]]}"
            for p, s in np.argwhere(lender != np.arange(len(names)))
        ],
        "projections": [
            {"step": step, **describe(found.smallest_eigenvalue, found.largest_change)}
            for step, found in ((1, first), (3, own))
        ],
    }
    if first.slope_factor is not None:
        details["limited_slopes"] = [
            f"{design.paths.markers[p].expression}: {names[s]} by {first.slope_factor[p, s]:.2f}"
            for p, s in np.argwhere(first.slope_factor < 1)
        ]
    parameters = design.to_user(average(own).estimate)
    return Estimate(
        parameters,
        _optimisations(options, design, first, own),
        monte_carlo_error=error,
        details=details,
        notes=_notes(options, censored),
        warnings=(*_warnings(options, design, first.sharing, names), *_strong(design, parameters)),
    )


def _optimisations(
    options: Calibration, design: Design, first: FirstStep, own: Imputed
) -> tuple[Optimisation, ...]:
    pairs = pair_names(design.paths.markers) if options.combine == "average" else ["all pairs"]
    rows = [
        ("1: markers given the event time", *row)
        for row in zip(pairs, *first.progress, strict=True)
    ]
    for m in range(options.imputations):
        status, evaluations = own.marginal.status[m], own.marginal.evaluations[m]
        # Pairs in closed form share a row, or 100 markers would make 50,000 of them.
        rows += [
            ("3: marginal model", f"imputation {m + 1}: {pairs[i]}", status[i], evaluations[i])
            for i in np.flatnonzero(evaluations)
        ]
        if closed := int((evaluations == 0).sum()):
            part = f"imputation {m + 1}: {counted(closed, 'fits')} in closed form"
            rows.append(("3: marginal model", part, Status.CONVERGED, 0))
        rows.append(
            ("5: hazard", f"imputation {m + 1}", own.hazard.status[m], own.hazard.evaluations[m])
        )
    return tuple(Optimisation(step, part, Status(s), int(n)) for step, part, s, n in rows)


def _notes(options: Calibration, censored: int) -> tuple[str, ...]:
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
    """A warning if the markers' part of the predictor, aₖ'γ, has a large SD: √mean(aₖ'Σaₖ)."""
    hazard, standard = design.hazard, design.to_standard(parameters)
    assert standard.markers is not None
    loading = hazard.loading.weighted(standard.hazard)
    spread = np.sqrt(np.vecdot(loading @ standard.markers.covariance, loading).mean().clip(0))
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
    """See "Associations and trends" in docs/evidence/studies.md."""
    forms = marker.associations
    beside = len(forms) > 1 and any(form.form == "slope" for form in forms)
    return beside or any(form.lag or form.by_interval or form.interaction for form in forms)


def _warnings(
    options: Calibration, design: Design, sharing: Sharing, names: np.ndarray
) -> tuple[str, ...]:
    leader, effects = sharing.leader, len(design.paths.random_labels)
    found = []
    if biased := [marker.expression for marker in design.paths.markers if _is_biased(marker)]:
        found.append(
            f"Calibration is biased for the association of {listing(biased)}. In simulations it "
            "missed a lagged value, a slope beside a value, a coefficient by interval and an "
            "interaction by 12% to 54%. Use method='exact'."
        )
    if leader[-1] != len(leader) - 1:
        found.append(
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
            found.append(
                f"Most events share one set of slopes ({listing(joined, 3, str)}), because too "
                "few subjects with early events have repeated values of every marker. This can "
                "bias all the associations. Leave out a marker that is seldom measured, or use "
                "method='exact'."
            )
    sizes = np.bincount(leader, sharing.size)[np.unique(leader)]
    separate = options.covariance == "stratum" and len(sizes) > 1
    if separate and sizes.min() < _SUBJECTS_PER_EFFECT * effects:
        smallest = names[leader == np.unique(leader)[sizes.argmin()]]
        found.append(
            f"The stratum {listing(smallest, 3, str)} has {counted(int(sizes.min()), 'subjects')} "
            f"for the covariance of {effects} random effects. Such small strata inflate the "
            "variances. Use method='exact', or a coarser grid."
        )
    return tuple(found)
