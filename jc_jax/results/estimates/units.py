"""What each association multiplies: its unit in words, and its standard deviation."""

import numpy as np

from jc_jax.design import Design
from jc_jax.design.hazard.features import Feature
from jc_jax.design.markers.covariance import Covariance, entries
from jc_jax.methods.record import Record
from jc_jax.model.association import FORMS, Association
from jc_jax.model.description import Description

_QUANTITIES = {
    "value": "{}",
    "slope": "the slope of {}",
    "average": "the average so far of {}",
    "change": "the change so far in {}",
    "random_intercept": "the random intercept of {}",
    "random_slope": "the random slope of {}",
}


def quantity(association: Association, of: str) -> str:
    """An association's form in words, as in "the slope of albumin"."""
    words = _QUANTITIES[association.form]
    if association.window:
        words = words.replace(" so far", "") + f" over a window of {association.window:g}"
    return words.format(of)


def is_rate(feature: Feature) -> bool:
    """Whether an association's coefficient changes with the unit of time."""
    return FORMS[feature.association.form].measures == "rate"


def unit(design: Design, feature: Feature) -> str:
    """The unit of an association in words, such as "per unit of the marker's log odds"."""
    shape = feature.shape
    what = "the markers' mean" if feature.association.shared else "the marker"
    if scale := _link_scale(design, feature):
        what = f"the marker's {scale}"
    if shape is not None and not shape.has_line:
        is_binary = design.model.markers[feature.markers[0]].distribution.max_levels == 2
        what = f"the marker's {'probability' if is_binary else 'mean'}"
    is_curved = shape is not None and len(shape.names) > 1
    words = ("between two values of " if is_curved else "per unit of ") + quantity(
        feature.association, what
    )
    if is_rate(feature):
        words += f" (marker units per {time_unit(design.model)})"
    if feature.partner is not None:
        words += " and of the other marker"
    elif (feature.column or feature.is_product) and not is_curved:
        is_number = _multiplier_sd(design, feature) is not None
        words += " and of the covariate" if is_number else ", against the reference level"
    return words


def _link_scale(design: Design, feature: Feature) -> str:
    """The scale of the true path, such as "log odds", or "" if that is the measured scale."""
    marker = design.model.markers[feature.markers[0]]
    return marker.distribution.scale * (design.models_markers and len(feature.markers) == 1)


def time_unit(model: Description) -> str:
    """The unit of time in words: "day", say, or else a phrase that quotes its expression."""
    return model.unit.removesuffix("s") if model.unit else f"unit of '{model.time}'"


def _multiplier_sd(design: Design, feature: Feature) -> float | None:
    """The SD of the number by which a feature is multiplied, or None if there is no such number."""
    if feature.partner is not None:
        return design.paths.marker_scale[feature.partner]
    is_varying = feature.varying is not None
    coded = design.coding.of_kind(is_varying)
    if (column := feature.column - 1 if feature.varying is None else feature.varying) < 0:
        return None
    by_term = [covariate for covariate in coded for _ in covariate.terms]
    return None if by_term[column].levels else design.scaling.moments(is_varying)[column][1]


def standard_deviations(record: Record) -> np.ndarray:
    """The SD of what each association multiplies, or NaN where subjects do not differ in it.

    It is the SD of the true values between subjects, from the fitted random effects. The SD of the
    measurements would add their errors and any drift of the mean. Only a method with no model of
    the markers takes that, since its associations multiply the measurements themselves. An
    interaction with a number is multiplied by that number's SD.
    """
    design, covariance = record.design, record.estimate.parameters.sigma
    sds = []
    for feature in design.hazard.features:
        if (shape := feature.shape) is not None and not (shape.has_line and not feature.function):
            sd = shape.sds[feature.function]
        elif covariance is None:
            sd = design.paths.marker_scale[list(feature.markers)].mean()
        else:
            sd = _between_subjects(record, feature, covariance)
        sd *= _multiplier_sd(design, feature) or 1.0
        sds.append(sd if sd > 0 else np.nan)
    return np.array(sds)


def _between_subjects(record: Record, feature: Feature, covariance: Covariance) -> float:
    """The SD between subjects of what an association multiplies: √(mean of ℓ(t)′Σℓ(t)).

    Σ is the covariance of the random effects, and ℓ(t) holds the weight of each effect in that
    quantity at time t. The mean is over the `_reference_times`.
    """
    paths, times = record.design.paths, _reference_times(record, feature)
    blocks = [
        feature.association.loading(marker.path, times, paths.span)[:, marker.random_terms]
        for marker in map(paths.markers.__getitem__, feature.markers)
    ]
    loading = np.concatenate(blocks, axis=1) / len(feature.markers)
    places = paths.places(covariance)[np.isin(paths.random.nonzero()[0], feature.markers)]
    among = entries(covariance, places[:, None], places)
    return float(np.sqrt(np.vecdot(loading @ among, loading).mean().clip(0)))


def _reference_times(record: Record, feature: Feature) -> np.ndarray:
    """The times at which subjects are compared.

    Paths with different slopes fan out, so an SD of their levels over all of follow-up would grow
    with its length. A level is therefore compared at the start, and a slope or a change
    throughout.
    With delayed entry that is the median entry: at the earliest, nearly every path is extrapolated.
    """
    design, entry = record.design, record.usage.median_entry
    if feature.interval is not None:
        return design.hazard.times[[feature.interval]]
    if FORMS[feature.association.form].measures in ("level", "start"):
        start = design.paths.span[0] if entry is None else np.clip(entry, *design.paths.span)
        return np.array([start + feature.association.lag])
    if design.model.is_continuous:
        return np.linspace(*design.paths.span, 401)[1::2]
    return design.hazard.times
