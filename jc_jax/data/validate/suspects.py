"""Values that can be fitted, but probably do not mean what the model takes them for."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jc_jax.data.study import CodedCovariate, Histories, Study
from jc_jax.data.tables.columns import Numbers
from jc_jax.data.tables.evaluate import Expression
from jc_jax.data.tables.records import Records
from jc_jax.data.validate.collinearity import markers_have, select_constant
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.description import Description
from jc_jax.model.expression import Name, names
from jc_jax.model.marker import Marker

_CODES = [sign * int(digit * n) for sign in (-1, 1) for digit in "789" for n in range(2, 8)] + [-9]
"""Numbers that often stand for a missing value: −9, and ±77, ±88, ±99, ±777 and so on."""
_CENSORING = re.compile(r"cnsr|censor|(?<![a-z])cens(?![a-z])", re.IGNORECASE)
_SAME = 0.9999
"""The correlation at which a column is another under a new name, whatever its unit and rounding."""
_FEWEST_SUBJECTS = 20
"""Among fewer subjects, a covariate can match the events by chance."""
_FIRST_SUBJECTS = 4000
"""These subjects are looked at before all the others, which is only for speed."""
_PER_LEVEL = 5
"""With fewer subjects for each level, or fewer events, the levels can match them by chance."""
_FAR_ZERO = 10.0
"""A visit covariate's zero is far away if it lies this many SDs from the mean, as a calendar year's
does."""


def missing_code_notes(records: Records) -> list[str]:
    """Warn of a number such as 999 or −99 that lies far from the rest of its column."""
    places: dict[float, list[str]] = {}
    for table, position, column in records.columns_read():
        if isinstance(column, Numbers) and column.kind == "number":
            for code in _outlying_codes(column.values):
                rows = counted(int((column.values == code).sum()), "rows")
                place = f"{quote(table.headers[position])} has {code:.0f} in {rows}"
                places.setdefault(code, []).append(place)
    return [
        f"The column {listing(where, 5, str)}, far from the other values. It is used as a number: "
        f"if it stands for a missing value, leave it empty, or read the file with "
        f"missing=[{code:.0f}]."
        for code, where in places.items()
    ]


def _outlying_codes(values: np.ndarray) -> list[float]:
    """Find the missing-value codes that are a column's extremes, and far from its other values."""
    ends = [reduce(values, initial=np.nan) for reduce in (np.fmin.reduce, np.fmax.reduce)]
    if not (codes := [end for end in ends if end in _CODES]):
        return []
    rest = values[np.isfinite(values) & ~np.isin(values, _CODES)]
    if not rest.size or (low := rest.min()) == (high := rest.max()):
        return []
    far = 2 * (high - low)
    return [code for code in codes if max(low - code, code - high) > far or (code < -9 and low > 0)]


def two_value_notes(markers: Sequence[Marker], histories: Histories) -> list[str]:
    """Warn of a yes/no finding entered as a marker."""
    names = [
        marker.expression
        for marker, series in zip(markers, histories.measurements, strict=True)
        if marker.distribution.noise
        and ((series.value == series.value.min()) | (series.value == series.value.max())).all()
    ]
    if not names:
        return []
    return [
        f"{markers_have(names)} only two values, which are fitted as a smooth path with normal "
        "errors. For a yes/no finding use family='binary', or enter it as a time_varying covariate."
    ]


def measurement_notes(model: Description, study: Study) -> list[str]:
    """Warn of a visit covariate whose zero is far away, and of errors that cannot be paired.

    Correlated errors are refused if no two markers are ever measured at one visit.
    """
    series, notes = study.histories.measurements, []
    for p, marker in enumerate(model.markers):
        notes += [
            f"The true path of {quote(marker.expression)} is that measured where {quote(term)} is "
            f"0, which lies far from its values. Subtract a usual value, as in "
            f"'{term} - {values.mean():.4g}'."
            for term, values in zip(study.coding.of_marker(p).terms, series[p].columns, strict=True)
            if abs(values.mean()) > _FAR_ZERO * values.std()
        ]
    if not model.correlated:
        return notes
    visits = {p: series[p].visit_keys for p in model.correlated}
    pairs = list(combinations(model.correlated, 2))
    apart = [(p, q) for p, q in pairs if not np.isin(visits[p], visits[q]).any()]
    if apart == pairs:
        raise DataError(
            "errors='correlated' joins the errors of markers at one visit, but no visit has two "
            "normal markers. Leave it out, or give such values the same time."
        )
    names = [quote(marker.expression) for marker in model.markers]
    if apart:
        shown = listing(apart, 3, lambda pair: " and ".join(names[p] for p in pair))
        notes.append(
            f"{shown} are never measured at one visit, so the data say nothing of the correlation "
            "of their errors. Disregard that estimate, or give paired values the same time."
        )
    return notes


def censoring_flag_notes(event: Expression) -> list[str]:
    """Warn of an event that is a bare column named as a flag of censoring."""
    if not isinstance(event.node, Name) or not _CENSORING.search(name := names(event.node)[0]):
        return []
    return [
        f"{event.title} is read as an event where it is 1 or true, but its name suggests a flag "
        "that marks censoring, as CDISC's CNSR does. Say which is meant with a comparison: "
        f"event={quote(f'{name} == 0')} if 1 means censored, or {quote(f'{name} == 1')}."
    ]


def outcome_notes(model: Description, records: Records, study: Study) -> list[str]:
    """Warn of a covariate that is the outcome: it reads the outcome's column, or is a copy."""

    def columns(text: str) -> set[str]:
        return set(records.names_in(text))

    # In a difference such as 'end - enrolled', one column is known from the start.
    ends = columns(model.event_time) - columns(model.time) - columns(model.entry or model.time)
    events = [cause.expression for cause in model.causes.values()]
    outcome = (ends if len(ends) == 1 else set()).union(*map(columns, events))
    targets = [("event", text, study.of_cause(c).event) for c, text in enumerate(events)]
    targets += [("event", " or ".join(events), study.event)] * model.competes
    faults = {
        text: f"uses the column {quote(min(shared))}, which is the outcome"
        for text in (*model.constant_covariates, *model.varying_covariates)
        if (shared := columns(text) & outcome)
    }
    for covariate in study.coding.covariates:
        text = covariate.expression
        _, values = select_constant(study, [text])
        for role, source, target in (*targets, ("event_time", model.event_time, study.event_time)):
            is_copy = any(_is_copy(column, target) for column in values)
            if is_copy or (role == "event" and levels_fix_the_event(covariate, values, target)):
                faults.setdefault(text, f"repeats the {role} {quote(source)}, the outcome")
    return [
        f"The covariate {quote(text)} {fault}. It is not known when follow-up starts, so it "
        "biases the associations and makes predictions look better than they can be. Take it out."
        for text, fault in faults.items()
    ]


def _is_copy(values: np.ndarray, target: np.ndarray) -> bool:
    """Whether a column is the `target` in another unit, up to rounding."""
    a, b = values - values.mean(), target - target.mean()
    return len(a) >= _FEWEST_SUBJECTS and bool((a @ b) ** 2 > _SAME**2 * (a @ a) * (b @ b))


def levels_fix_the_event(covariate: CodedCovariate, columns: np.ndarray, event: np.ndarray) -> bool:
    """Whether at each level of a covariate either all subjects have the event or none has.

    A status column is like that, in words or in codes. A study too small to tell gives False.
    """
    is_number = covariate.levels is None
    codes = columns[0] if is_number else np.arange(1, len(columns) + 1) @ columns
    # In most studies the first subjects already show a level with both outcomes.
    first, ended = codes[:_FIRST_SUBJECTS], event[:_FIRST_SUBJECTS]
    if np.intersect1d(first[ended], first[~ended]).size:
        return False
    with_event, without = np.unique(codes[event]), np.unique(codes[~event])
    smaller = min(event.sum(), (~event).sum())
    few_levels = _PER_LEVEL * (len(with_event) + len(without)) <= len(event)
    is_telling = len(event) >= _FEWEST_SUBJECTS and smaller >= _PER_LEVEL and few_levels
    return bool(is_telling and not np.isin(with_event, without).any())
