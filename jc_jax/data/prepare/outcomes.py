"""Each subject's follow-up as the tables give it: entry, the event or its window, the weight."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jc_jax.data.prepare.times import Clock, without_infinity
from jc_jax.data.tables.columns import to_labels
from jc_jax.data.tables.records import Records
from jc_jax.data.validate import suspects
from jc_jax.data.validate.clusters import few_clusters_notes
from jc_jax.errors import DataError
from jc_jax.guards.text import counted, listing, quote
from jc_jax.model.causes import about_cause
from jc_jax.model.description import Description
from jc_jax.model.expression import Name

_UNSEEN = "for subjects who had no event"


class FollowUp(NamedTuple):
    """The outcome of every subject in the tables. What the model does not ask for is None.

    The fields mean what those of `Study` do.
    """

    event_time: Float[np.ndarray, " subjects"]
    event: Bool[np.ndarray, " subjects"]
    entry: Float[np.ndarray, " subjects"] | None
    event_after: Float[np.ndarray, " subjects"] | None
    weight: Float[np.ndarray, " subjects"] | None
    cluster: Int[np.ndarray, " subjects"] | None
    cause: Int[np.ndarray, " subjects"] | None

    def entry_or(self, start: float) -> Float[np.ndarray, " subjects"]:
        """Each subject's time of entry, which is `start` for all unless entry is delayed."""
        return np.full(len(self.event), start) if self.entry is None else self.entry

    @property
    def has_weight(self) -> Bool[np.ndarray, " subjects"]:
        """Whether each subject counts, as all do but those with a weight of zero."""
        return np.ones(len(self.event), dtype=bool) if self.weight is None else self.weight > 0


def read_follow_up(model: Description, records: Records, clock: Clock, fitting: bool) -> FollowUp:
    """Read and check each subject's outcome. Events are required only when `fitting`."""
    event_time, after, is_open = _ends(model, records, clock)
    title = f"The event_time {quote(model.event_time)}"
    records.require(title, np.isnan(event_time), f"with the end of their follow-up {_UNSEEN}")
    events = np.array([_event(model, records, name, fitting, is_open) for name in model.causes])
    if (both := events.sum(axis=0) > 1).any():
        names = np.array(list(model.causes))[events[:, both.argmax()]].tolist()
        raise DataError(
            f"More than one cause is true for {records.name_subjects(both)}. The first has "
            f"{listing(names)}. Follow-up ends with the first event alone: write the expressions "
            "so that they exclude each other, and let event_time be the time of that event."
        )
    event = events.sum(axis=0) > 0
    return FollowUp(
        event_time,
        event,
        read_entry(model, records, clock),
        None if after is None else _window(model, records, after, event_time, event),
        read_weights(model, records),
        _clusters(model, records, fitting),
        np.where(event, events.argmax(axis=0), -1) if model.competes else None,
    )


def _ends(
    model: Description, records: Records, clock: Clock
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Read the end of follow-up, any `event_after`, and a mask of the windows with no right end.

    As in R's ``Surv(type="interval2")``, a subject with such a window is censored at its left end.
    An infinite right end is always open, and an empty one is open unless the subject has the event.
    """
    if model.event_after is None:
        event_time = clock.subject_times(model.event_time, "event_time") + 0.0
        return event_time, None, np.zeros(len(event_time), dtype=bool)
    right = clock.open_times(model.event_time, "event_time", np.inf)
    left = clock.open_times(model.event_after, "event_after", -np.inf)
    (cause,) = model.causes.values()
    event = without_infinity(records.by_subject(cause.expression, "event"), np.inf)[0].truths()
    is_open = np.isinf(right) | (np.isnan(right) & (event != 1) & np.isfinite(left))
    if (unknown := is_open & ~np.isfinite(left)).any():
        raise DataError(
            f"The event_time {quote(model.event_time)} is infinite for "
            f"{records.name_subjects(unknown)}, and the event_after {quote(model.event_after)} "
            "does not say how long they were event-free. Fill that in, or drop those subjects."
        )
    if count := int(is_open.sum()):
        records.remarks.append(
            f"Censored at event_after, with an infinite or empty event_time: "
            f"{counted(count, 'subjects')}."
        )
    return np.where(is_open, left, right) + 0.0, left, is_open


def _event(
    model: Description, records: Records, name: str, fitting: bool, is_open: np.ndarray
) -> np.ndarray:
    """Read who has the event of the cause with this `name`. A subject who `is_open` does not."""
    text = model.causes[name].expression
    expression = records.by_subject(text, "event")
    if is_open.any():  # The event may be read from the right end, as in 'right > 0'.
        expression, _ = without_infinity(expression, np.inf)
    event = np.where(is_open, 0.0, expression.truths())
    title = about_cause(name, expression.title)
    records.require(title, np.isnan(event), f"with 0 or false {_UNSEEN}")
    if fitting:
        expression.note_absent_labels()
        records.notes += suspects.censoring_flag_notes(expression)
        if not event.any():
            fault = (
                f"There are no events: {quote(text)} is false for every subject. Check how the "
                "event is coded, and write the comparison that picks it, as in 'status == 2'."
            )
            raise DataError(about_cause(name, fault))
        if event.all() and not isinstance(expression.node, Name):
            records.notes.append(
                f"{expression.title} is true for every subject, so nobody is censored. If the "
                "codes are 1 for censored and 2 for the event, compare as in 'status == 2'."
            )
    return event == 1


def read_entry(model: Description, records: Records, clock: Clock) -> np.ndarray | None:
    """Read each subject's time of entry, or give None if entry is not delayed."""
    if model.entry is None:
        return None
    entry = clock.subject_times(model.entry, "entry") + 0.0
    title = f"The entry {quote(model.entry)}"
    records.require(title, np.isnan(entry), "with the time at which they joined")
    return entry


def _window(
    model: Description,
    records: Records,
    after: np.ndarray,
    event_time: np.ndarray,
    event: np.ndarray,
) -> np.ndarray:
    """Check the start of each event's window, which is `event_time` if exact or censored."""
    slack = 1e-9 * np.ptp(event_time)
    if (backward := event & (after > event_time + slack)).any():
        raise DataError(
            f"The event's window ends before it starts for {records.name_subjects(backward)}: the "
            f"event_after {quote(model.event_after)} is later than the event_time "
            f"{quote(model.event_time)}. Give the last time at which they were known to be "
            "event-free, in the same unit, or the event_time itself for an exact time."
        )
    if (empty := event & np.isnan(after)).any():
        records.remarks.append(
            f"Taken as exact, with an empty event_after: {counted(int(empty.sum()), 'events')}."
        )
        records.notes.append(
            f"The event_after {quote(model.event_after)} is empty for "
            f"{records.name_subjects(empty)} with the event, so their event times are taken as "
            "exact. If empty means 'before the first visit', as in R's interval2, those times are "
            "too late and the early hazard too low: fill in 0, or the time of entry. If they are "
            "exact, fill in the event_time."
        )
    return np.where(event & (after < event_time - slack), after, event_time) + 0.0


def read_weights(model: Description, records: Records) -> np.ndarray | None:
    """Read each subject's sampling weight, or give None if the model has no weights."""
    if model.weights is None:
        return None
    expression = records.by_subject(model.weights, "weights")
    weight = expression.numbers().values + 0.0
    records.require(expression.title, np.isnan(weight), "with 1 over their chance of being sampled")
    if (negative := weight < 0).any():
        raise DataError(
            f"{expression.title} is negative for {records.name_subjects(negative)}. A weight is "
            "the number of people that a subject stands for: correct it, or drop those subjects."
        )
    return weight


def _clusters(model: Description, records: Records, fitting: bool) -> np.ndarray | None:
    """Number each subject's cluster from 0, or give None if the model has no clusters."""
    if model.cluster is None:
        return None
    expression = records.by_subject(model.cluster, "cluster")
    labels = to_labels(expression.value()).used()
    how = "with a label of their own if they stand alone"
    records.require(expression.title, labels.missing, how)
    if not fitting:
        return labels.codes
    if len(labels.levels) < 3:
        raise DataError(
            f"{expression.title} has {counted(len(labels.levels), 'clusters')}, too few to measure "
            "how clusters vary. Enter it as a covariate or as strata."
        )
    records.notes += few_clusters_notes(expression.title, labels.codes)
    return labels.codes
