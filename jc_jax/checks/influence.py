"""The influence of some measurements on the associations, found by fitting again without them.

A shift is the change in an association, counted in standard errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jc_jax.checks import sample
from jc_jax.checks.outliers import Outlier, without
from jc_jax.data.study import Histories, Study
from jc_jax.design.parameters import UserParameters
from jc_jax.design.scaling import Scaling
from jc_jax.errors import DataError
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import listing, quote
from jc_jax.methods.base import Estimator, Method
from jc_jax.methods.exact import Exact, Penalty
from jc_jax.methods.extremes import between_subjects
from jc_jax.methods.record import Record

MATTERS = 0.5
"""A shift of this many standard errors takes the coverage of a 95% interval to 92%."""
_ALWAYS_MATTERS = 2.0
"""With this shift the interval misses the other estimate, however many values share the blame."""
_WORTH_A_FIT = 0.1
"""A value whose rough shift is under a fifth of what matters is not tried alone."""
_LINEAR, _MARGIN = 3.0, 0.8
"""While far values at most quadruple a residual variance, one Newton step is trusted if its shift
is under `_MARGIN` times the shift that matters."""
_MILD = 1.0
"""Far values that less than double a residual variance are not gross."""
_AS_A_HORSESHOE = 4.0
"""The ridge that stands in for a horseshoe: a prior SD of a half."""
_APART = 2.0
"""Values this many times as far out as the next are taken to be slips, not the marker's tail."""
_MOST_SUSPECTS, _MOST_ALONE = 100, 2
"""How many of the farthest values get a rough shift, and how many of those are refitted singly."""


@dataclass(frozen=True)
class Sensitivity:
    """The associations as `fitted` with some measurements, and as `refitted` without them."""

    method: Method
    """The method that gave both sets of estimates."""
    fitted: Float[np.ndarray, " associations"]
    refitted: Float[np.ndarray, " associations"]
    std_error: Float[np.ndarray, " associations"]
    """The standard errors without the suspect values, since a gross one distorts those of the first
    fit."""

    @property
    def shift(self) -> Float[np.ndarray, " associations"]:
        """Each association's move in standard errors; infinite if just one is finite."""
        was_finite, is_finite = np.isfinite([self.fitted, self.refitted])
        with np.errstate(invalid="ignore", divide="ignore"):
            shift = np.nan_to_num(np.abs(self.fitted - self.refitted) / self.std_error, posinf=0)
        return np.where(was_finite == is_finite, shift, np.inf)

    def beyond(self, least: float) -> list[int]:
        """List the associations that move by at `least` so many standard errors, largest first."""
        shift = self.shift
        return [j for j in np.argsort(-shift, stable=True).tolist() if shift[j] >= least]

    def describe(self, record: Record, associations: list[int]) -> str:
        """Complete the sentence "Without them", with how some associations move."""

        def show(j: int) -> str:
            fitted, refitted = (
                f"{value:.3g}" if np.isfinite(value) else "no finite estimate"
                for value in (self.fitted[j], self.refitted[j])
            )
            has_error = np.isfinite(self.shift[j]) and not self.method.is_penalised
            size = f" (about {self.shift[j]:.1f} standard errors)" * bool(has_error)
            name = quote(record.design.hazard.labels[j].key)
            return f"{name} goes from {fitted} to {refitted}{size}"

        is_same = self.method is record.method or record.method.is_penalised
        by = "" if is_same else f", by {self.method.describe()},"
        return f"{by} the association of {listing(associations, 3, show)}"


@dataclass(frozen=True)
class Influence(Sensitivity):
    """The change in the associations when some far measurements are left out."""

    outliers: list[Outlier]

    @property
    def moved(self) -> list[int]:
        """The associations whose shift matters, the farthest first."""
        return self.beyond(_joint_threshold(len(self.outliers)))


class _Refit:
    """The point estimate of a fitted model on other measurements of the same subjects.

    The seed and the subjects' order are those of the estimator that it is `like`. So are
    calibration's random draws, whose Monte Carlo error therefore all but cancels. The search starts
    from the parameters `near`, if they are given.
    """

    def __init__(
        self, method: Method, like: Estimator, histories: Histories, near: UserParameters | None
    ) -> None:
        self.study, self.design = replace(like.study, histories=histories), like.design
        estimate = None if near is None else like.point_with(histories)
        if estimate is None:
            self.design = method.design(like.design.model, like.study.coding, Scaling.of(histories))
            estimator = method.estimator(self.design, self.study, like.seed, like.resources)
            estimate = estimator.point() if near is None else estimator.point_near(near)
        self.estimate, self._rows = estimate, self.design.hazard.associations
        self._is_penalised = method.is_penalised
        self.values = self.design.table.values(self.estimate.parameters)[self._rows]

    @cached_property
    def _covariance(self) -> np.ndarray:
        return sample.covariance(self.design, self.estimate.parameters, self.study)

    @cached_property
    def std_error(self) -> np.ndarray:
        """The associations' standard errors: the method's if it has any, or else approximate.

        A second bootstrap would double the time of the fit.
        """
        estimate, rows = self.estimate, self._rows
        if self._is_penalised:  # Each gets about the error that it would have if fitted alone.
            markers = self.design.to_standard(estimate.parameters).mixed
            sd = between_subjects(self.design, markers.covariance).clip(0.1)
            events = self.study.usage.events / len(self.design.hazard.causes)
            return self.design.hazard.to_user.diagonal / (sd * np.sqrt(events / 2))
        if estimate.std_error is not None and np.isfinite(estimate.std_error[rows]).all():
            return estimate.std_error[rows]
        if not sample.is_finite(estimate.parameters):
            return np.full(len(self.values), np.nan)
        to_user = self.design.hazard.to_user.matrix[rows]
        variance = np.vecdot(to_user @ self._covariance, to_user)
        if estimate.monte_carlo_error is not None:
            # Rubin's rule adds (1 + 1/M) times the variance between the M imputations.
            between = np.nan_to_num(estimate.monte_carlo_error[rows]) ** 2
            variance += (estimate.details["imputations"] + 1) * between
        return np.sqrt(variance)

    def rough_shifts(self, whole: Study, outliers: list[Outlier]) -> np.ndarray:
        """Approximate the largest shift from putting each value back, to tell which to refit.

        One Newton step gives the shift through the value's subject's score. A value z SDs out also
        adds the share z² / N to the variance of N errors, and may move an association by that
        share.
        """
        design, parameters = self.design, self.estimate.parameters
        series = whole.histories.measurements
        subjects = [series[outlier.marker].subject[outlier.position] for outlier in outliers]
        who, position = np.unique(subjects, return_inverse=True)
        change = sample.scores(design, parameters, whole, who)
        change -= sample.scores(design, parameters, self.study, who)
        step = design.hazard.to_user.matrix[self._rows] @ self._covariance @ change[:, position]
        share, _ = _variance_shares(whole.histories, outliers)
        return ((np.abs(step) + np.outer(np.abs(self.values), share)).T / self.std_error).max(1)


def are_harmless(estimator: Estimator, outliers: list[Outlier]) -> bool:
    """Whether one Newton step shows, with room to spare, that no refit would find a shift.

    A value z SDs out adds the share z² / N to the variance of N errors. The step is taken at that
    inflated variance, and so falls short by about the same share.
    """
    histories = estimator.study.histories
    shares, total = _variance_shares(histories, outliers)
    if total > _LINEAR:
        return False
    shifts = estimator.shifts_with(without(histories, outliers))
    if shifts is None:
        return False
    alone = np.abs(shifts).max() * (1 + shares.max())
    together = np.abs(shifts.sum(axis=1)).max() * (1 + total)
    return bool(alone < _MARGIN * MATTERS and together < _MARGIN * _joint_threshold(len(outliers)))


def _variance_shares(histories: Histories, outliers: list[Outlier]) -> tuple[np.ndarray, float]:
    """Each value's share z² / N of a residual variance, and the largest sum for a marker."""
    marker = [outlier.marker for outlier in outliers]
    sizes = np.array([len(series.value) for series in histories.measurements])
    shares = np.array([outlier.distance**2 for outlier in outliers]) / sizes[marker]
    return shares, np.bincount(marker, shares).max()


def _joint_threshold(count: int) -> float:
    """The shift that matters for `count` values together.

    k values whose shifts each just matter, in random directions, add up to about √k times that.
    """
    return min(MATTERS * count**0.5, _ALWAYS_MATTERS)


def change_without(record: Record, estimator: Estimator, kept: Histories) -> Sensitivity | None:
    """Fit again to the measurements that are `kept`. The result is None if they do not suffice."""
    try:
        return _refit(record, estimator, kept, None)[0]
    except DataError:
        return None


def _refit(
    record: Record, estimator: Estimator, kept: Histories, near: UserParameters | None
) -> tuple[Sensitivity, _Refit]:
    """Refit to the `kept` measurements, and give the change with the refit itself.

    `near` is the first fit's parameters, if the two fits should be close. They are then a good
    start, and the first fit's standard errors will do.
    """
    design, quick = record.design, _without_sampling(record)
    fitted = design.table.values(record.estimate.parameters)[design.hazard.associations]
    if quick is not record.method and not record.method.is_penalised:
        fitted = _Refit(quick, estimator, estimator.study.histories, near).values
    clean = _Refit(quick, estimator, kept, near)
    if near is not None and clean.estimate.std_error is None:
        clean.estimate = replace(clean.estimate, std_error=record.estimate.std_error)
    std_error = _bootstrap_widened(clean.std_error, record)
    return Sensitivity(quick, fitted, clean.values, std_error), clean


def influence(record: Record, estimator: Estimator, outliers: list[Outlier]) -> Influence | None:
    """Find the fewest outliers that account for a shift, or else give the influence of all.

    It takes at most four refits. All outliers are left out together first, since gross values hide
    each other: without one, the rest still spoil the fit. The result is None if the study cannot be
    fitted without them.
    """
    model, histories = record.design.model, estimator.study.histories
    is_mild = _variance_shares(histories, outliers)[1] < _MILD
    near = record.estimate.parameters if is_mild else None
    try:
        change, clean = _refit(record, estimator, without(histories, outliers), near)
    except DataError:
        return None
    best = of_all = Influence(**vars(change), outliers=outliers)
    if change.method.is_penalised or (model.factors and len(model.markers) >= MANY):
        return of_all  # each further fit would take as long as the first
    # If they matter together, one value is named only if it leaves the rest no shift that matters.
    least, excess = _WORTH_A_FIT, of_all.shift.max() - _joint_threshold(len(outliers))
    if is_mild and np.isfinite(excess):
        least = max(least, excess * _WORTH_A_FIT / MATTERS)
    for some in _suspects(clean, estimator.study, outliers, least):
        try:
            refit = _Refit(change.method, estimator, without(histories, some), near)
        except DataError:  # those that are left may spoil the fit altogether
            continue
        part = replace(of_all, outliers=some, refitted=refit.values)
        rest = replace(of_all, outliers=list(set(outliers) - set(some)), fitted=part.refitted)
        if part.moved and not rest.moved:
            return part
        if part.moved and not best.moved:
            best = part
    return best


def _bootstrap_widened(error: np.ndarray, record: Record) -> np.ndarray:
    """Raise the model's standard errors to the bootstrap's, but at most to twice their size.

    On PBC the bootstrap's are up to 1.7 times the model's. Beyond twice, the far values themselves
    are the likelier cause.
    """
    draws = None if record.replicates is None else record.sample
    if draws is None or len(draws.hazard) < 2:
        return error
    spread = draws.hazard[:, record.design.hazard.associations].std(axis=0, ddof=1)
    return np.fmax(error, np.minimum(spread, 2 * error))


def _suspects(
    clean: _Refit, study: Study, outliers: list[Outlier], least: float
) -> Iterator[list[Outlier]]:
    """Yield the sets of outliers that are worth a refit.

    The farthest values come together if they stand apart from the rest. Single values follow, in
    the order of their rough shifts, if those exceed the `least`.
    """
    if len(outliers) == 1 or not np.isfinite([clean.values, clean.std_error]).all():
        return
    distance = np.array([outlier.distance for outlier in outliers])
    apart = np.flatnonzero(distance[:-1] > _APART * distance[1:])
    if apart.size and apart[-1] > 0:
        yield outliers[: apart[-1] + 1]
    shifts = np.nan_to_num(clean.rough_shifts(study, outliers[:_MOST_SUSPECTS]))
    for k in np.argsort(-shifts, stable=True)[:_MOST_ALONE]:
        if shifts[k] > least:
            yield [outliers[k]]


def _without_sampling(record: Record) -> Method:
    """Choose the method for refits, which replaces sampling by maximum likelihood.

    A second run of the chains would be slow and noisy. A penalised method keeps the strength that
    it chose.
    """
    method, options = record.method, record.method.to_dict()
    if method.name == "bayes":
        is_many = method.shrinks and len(record.design.model.markers) >= MANY
        return Exact(penalty=Penalty(0, _AS_A_HORSESHOE) if is_many else None)
    if method.is_penalised:
        fixed = {"strength": record.estimate.details["penalty_strength"], "resamples": 0}
        return method.from_dict(options | {"penalty": options["penalty"] | fixed})
    if options.get("second_stage") == "sampled_probit":
        return method.from_dict(options | {"second_stage": "probit"})
    return method
