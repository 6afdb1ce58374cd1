"""What the residuals within subjects show: heavy tails, correlated errors and curvature.

A residual about the subject's least-squares path is free of their random effects. Dropout
follows those effects alone, so it cannot bias these checks.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.checks.findings import Finding, one_sided, sandwich_p_value
from jc_jax.data.study import Histories, Measurements
from jc_jax.data.validate.derived import are_one_measurement
from jc_jax.design import Design
from jc_jax.design.markers.covariance import entries
from jc_jax.design.markers.summaries import orthogonalise
from jc_jax.design.markers.working import FittedMeasurement, TrueValues, true_values
from jc_jax.design.parameters import StandardParameters
from jc_jax.guards.text import quote
from jc_jax.model.trend import Polynomial

_FEWEST = 30
"""Nothing is tested with fewer residual degrees of freedom than this."""
_TAILS = 1.75
"""Tails matter if the errors' variance is this many times what their middle half suggests, about as
for Student's t with 3 degrees of freedom. The normal fit then uses only half of the information in
the values."""
_SLIPS, _CUT_BACK = 0.995, 0.991
"""Residuals are clipped at the first quantile, which leaves normal ones the second share of their
variance. Single slips are left to the check of far measurements."""
_OVERDISPERSED = 1.5
"""Overdispersion matters if the variance is this many times Poisson's."""
_CORRELATED = 0.3
"""A correlation of errors matters from this size, which puts about 0.1 into the correlation of two
paths that are measured three times."""
_SAME_ERROR = 0.98
"""Errors this close come from one reading, as those of weight and of the body mass index do."""
_CURVED = 0.25
"""Curves that the trend misses matter if their root mean square is this share of the true values'
SD."""


class WithinResiduals(NamedTuple):
    """One marker's residuals about each subject's least-squares path.

    Subjects with a censored value are left out, and so are values that the path fits exactly.
    """

    series: Measurements
    residual: Float[np.ndarray, " values"]
    """Each residual on the scale of the link, times its `weight`."""
    weight: Float[np.ndarray, " values"]
    """The information of each value, relative to 1/σ²."""
    residual_share: Float[np.ndarray, " values"]
    """One minus each value's leverage. Their sum is the residual degrees of freedom."""
    next_power: Float[np.ndarray, " values"]
    """The first power of time that the trend lacks, less its least-squares path in each subject."""


def true_values_for_scores(
    design: Design, histories: Histories, at: StandardParameters, among: Iterable[int]
) -> dict[int, TrueValues]:
    """Give the true values at the visits of each marker `among` some that has no σ, by position.

    Such a marker has no additive error, so its residuals are scores at these values.
    """
    scored = [p for p in among if not design.model.markers[p].distribution.has_noise]
    values = true_values(design, histories, at, scored) if scored else []
    return dict(zip(scored, values, strict=True))


def within_residuals(
    design: Design, at: StandardParameters, series: Measurements, p: int, true: TrueValues | None
) -> WithinResiduals:
    """Compute marker p's residuals about each subject's least-squares path.

    A marker with no σ needs its `true` values, since its score takes the place of each measurement.
    """
    paths, family = design.paths, FittedMeasurement(design, at, p)
    value, weight = series.value - family.shift(series), np.ones(len(series.value))
    if true is not None and (working := series.working) is not None:
        value, weight = working.weight * (working.value - true.mean), working.weight
    kept = np.bincount(series.subject, ~series.is_measured)[series.subject] == 0
    basis = paths.basis(p, series.time).T[paths.present[p]]
    power = ((series.time - np.mean(paths.span)) / np.ptp(paths.span)) ** len(basis)
    vectors = [*basis, value, power]
    orthogonalise(vectors, len(basis), series.subject, series.subject.max(initial=0) + 1)
    *terms, residual, curve = vectors
    norms = np.array([np.bincount(series.subject, term**2)[series.subject] for term in terms])
    free = 1 - (np.square(terms) / np.where(norms > 1e-18, norms, np.inf)).sum(axis=0)
    kept &= free > 1e-6
    return WithinResiduals(series.take(kept), residual[kept], weight[kept], free[kept], curve[kept])


def heavy_tails(design: Design, p: int, errors: WithinResiduals) -> Iterator[Finding]:
    """Test a normal marker's residuals for heavy tails.

    The evidence is the kurtosis of the standardised residuals. The size of the fault is their
    variance over the variance that the middle half of them suggests.
    """
    marker, usable = design.model.markers[p], errors.residual_share > 0.1
    if (count := errors.residual_share[usable].sum()) < _FEWEST:
        return
    size = np.abs(errors.residual[usable]) / np.sqrt(errors.residual_share[usable])
    if not (middle := np.median(size) / 0.6745) > 0:
        return
    ratio = np.mean(size.clip(max=np.quantile(size, _SLIPS)) ** 2) / (_CUT_BACK * middle**2)
    kurtosis = np.mean(size**4) / np.mean(size**2) ** 2
    name = quote(marker.expression)
    yield Finding(
        "no heavy tails",
        marker.expression,
        f"variance {ratio:.2f} times the middle half's",
        one_sided((np.log(kurtosis / 3)) / np.sqrt(24 / 9 / count)),
        bool(ratio >= _TAILS),
        "family='student'",
        f"The errors of {name} have heavy tails: their variance is {ratio:.1f} times what their "
        "middle half suggests, so a few values sway each path. Use "
        f"Marker({name}, family='student'), or a transform such as its logarithm.",
    )


def overdispersion(
    design: Design, p: int, series: Measurements, true: TrueValues
) -> Iterator[Finding]:
    """Test whether Poisson counts vary too much about their paths.

    Given all the values, let a count y have the mean μ and its true value x the variance v. Then (y
    − μ)² / μ has about the mean 1 − h, where h = μv is the leverage.
    """
    mean, name = np.exp(true.mean + true.sd**2 / 2), quote(design.model.markers[p].expression)
    parts = (series.value - mean) ** 2 / mean, (1 - mean * true.sd**2).clip(0)
    squares, free = (np.bincount(series.subject, part) for part in parts)
    if free.sum() < _FEWEST:
        return
    ratio = squares.sum() / free.sum()
    yield Finding(
        "no heavy tails",
        design.model.markers[p].expression,
        f"variance {ratio:.2f} times Poisson's",
        one_sided((squares - free).sum() / np.linalg.norm(squares - ratio * free).clip(1e-9)),
        bool(ratio >= _OVERDISPERSED),
        "family='negative_binomial'",
        f"The counts of {name} vary {ratio:.1f} times as much about their paths as Poisson's do, "
        f"so the paths look surer than they are. Use Marker({name}, family='negative_binomial').",
    )


def correlated_errors(
    design: Design, by_marker: dict[int, WithinResiduals], censored: bool
) -> Iterator[Finding]:
    """Test each marker's residuals against those of the marker that they correlate with most.

    Values are paired by visit, and a marker with several readings at a visit is left out there. The
    variance is a sandwich over subjects, and the p-value allows for the choice of partner.
    """
    keys = [errors.series.visit_keys for errors in by_marker.values()]
    # Each marker's keys are in order already, which a stable sort makes use of.
    ordered, markers = np.sort(np.concatenate(keys), stable=True), list(by_marker)
    visits = ordered[np.diff(ordered, prepend=-1) != 0]
    residual, seen = np.zeros((2, len(by_marker), len(visits)))
    for k, (errors, key) in enumerate(zip(by_marker.values(), keys, strict=True)):
        visit = np.searchsorted(visits, key)
        alone = np.bincount(visit, minlength=len(visits))[visit] == 1
        residual[k, visit[alone]], seen[k, visit[alone]] = errors.residual[alone], 1
    squares = residual**2 @ seen.T
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.nan_to_num(residual @ residual.T / np.sqrt(squares * squares.T))
    tested = (seen @ seen.T >= 2 * _FEWEST) & ~np.eye(len(by_marker), dtype=bool)
    partner = np.where(tested, np.abs(correlation), -1).argmax(axis=1)
    for a, b in sorted({(min(a, b), max(a, b)) for a, b in enumerate(partner) if tested[a, b]}):
        products = np.bincount(visits.real.astype(int), residual[a] * residual[b])
        first, second = (design.model.markers[markers[k]].expression for k in (a, b))
        option, remedy = "errors='correlated'", "Use errors='correlated'."
        if abs(correlation[a, b]) > _SAME_ERROR:
            option, remedy = "leave one out", "They are one measurement: keep one of the two."
        elif design.model.factors:
            option, remedy = "leave one out", "With factors, leave one out, or fit their mean."
        elif censored:
            remedy = f"{option} takes no limits, so compare with a fit that has it and not them."
        warning = (
            f"The errors of {quote(first)} and {quote(second)} at one visit have a correlation of "
            f"{correlation[a, b]:.2f}, which the fit takes for a correlation of their true paths. "
            + remedy
        )
        matters = bool(abs(correlation[a, b]) >= _CORRELATED)
        if matters and are_one_measurement(*(by_marker[markers[k]].series for k in (a, b))):
            option, warning = "leave one out", ""
        yield Finding(
            "independent errors",
            f"{first} ~ {second}",
            f"correlation {correlation[a, b]:.2f}",
            min(sandwich_p_value(products) * (len(by_marker) - 1), 1),
            matters,
            option,
            warning,
        )


def curvature(
    design: Design, at: StandardParameters, p: int, errors: WithinResiduals
) -> Iterator[Finding]:
    """Test whether the paths curve more than the trend allows, by adding the next power of time.

    A score test looks for a coefficient that all subjects share. For a continuous marker, a ratio
    of variances also looks for coefficients that differ between subjects. The size of the fault is
    the root mean square of the missed curves over the SD of the true values.
    """
    marker, family = design.model.markers[p], FittedMeasurement(design, at, p)
    who, curve = errors.series.subject, errors.next_power
    score = np.bincount(who, curve * errors.residual)
    information = np.bincount(who, curve * (errors.weight * curve))
    length, curved = np.bincount(who, curve**2), information > 1e-14
    if curved.sum() < _FEWEST:
        return
    score, information, length = score[curved], information[curved], length[curved]
    p_value = sandwich_p_value(score)
    squares = (score.sum() / information.sum()) ** 2 * length.sum()
    degrees_left = errors.residual_share.sum() - curved.sum()
    if marker.distribution.has_noise and degrees_left >= _FEWEST:
        explained = score**2 / information
        noise = (errors.residual @ errors.residual - explained.sum()) / degrees_left
        # The largest 2% of the subjects' curves are clipped, so that a slip does not pass for one.
        excess = np.minimum(explained, np.quantile(explained, 0.98)).sum() - noise * curved.sum()
        z = np.log(max(1 + excess / (noise * curved.sum() + 1e-300), 1e-9))
        p_of_spread = one_sided(z / np.sqrt(2 / curved.sum() + 2 / degrees_left))
        p_value = min(2 * min(p_value, p_of_spread), 1)
        squares = max(squares, excess)
    terms = p * design.paths.width + np.arange(design.paths.width)
    block = entries(at.mixed.covariance, terms[:, None], terms)
    basis = design.paths.marker_scale[p] * design.paths.basis(p, errors.series.time)
    size = np.sqrt(squares / max(np.vdot(basis @ block, basis), 1e-4 * family.sd**2 * len(basis)))
    degree = len(marker.path.terms)
    named = {2: "'quadratic'", 3: "'cubic'"}.get(degree, f"Polynomial({degree})")
    trend = f"trend={named}" if isinstance(marker.path, Polynomial) else "a trend with more knots"
    yield Finding(
        "no curvature left",
        marker.expression,
        f"curves of {size:.2f} SD of the true values",
        p_value,
        bool(size >= _CURVED),
        trend,
        f"The paths of {quote(marker.expression)} bend more than their trend allows, by {size:.2f} "
        f"of the SD of the true values. Give the marker {trend}, and random='all' if subjects "
        "differ in it.",
    )
