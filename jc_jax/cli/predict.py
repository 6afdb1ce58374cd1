"""The subcommand ``jc-jax predict``, which applies a saved fit to patients in a file."""

from typing import Annotated, Literal

from cyclopts import Parameter

import jc_jax as jc
from jc_jax.cli.file_flags import FILE_DEFAULTS, FileFlags
from jc_jax.cli.model_flags import Signed, numbers
from jc_jax.cli.output import Format, emit_frame
from jc_jax.cli.paths import expand_one
from jc_jax.guards.text import quote


def predict(
    fit: str,
    file: list[str],
    /,
    *,
    landmark: Annotated[str, Signed],
    show: Literal["survival", "risk", "paths", "effects"] = "survival",
    times: Annotated[str | None, Signed] = None,
    time_varying: str | None = None,
    intervals: Annotated[bool, Parameter(negative="--no-intervals")] = True,
    files: FileFlags = FILE_DEFAULTS,
    format: Format = "table",
) -> None:
    """Predict for patients from a saved fit.

    Parameters
    ----------
    fit
        A saved fit, or the folder that `jc-jax fit --out` wrote.
    file
        The patients' visits, with the columns that the model names. Event columns are not needed.
        Several files are joined.
    landmark
        The time up to which a patient is known to be event-free, and their visits count. With
        last, it is each patient's last visit.
    show
        The chance of staying event-free, the risk of each cause, the markers' true paths, or the
        random effects.
    times
        The times to predict at, as in 2,5,10. The default is round times, or the grid.
    time_varying
        A file with the future values of covariates that change.
    intervals
        Whether to work out the limits. It is quicker without them.
    """
    if times is not None and show == "effects":
        raise jc.DataError("Random effects do not change with time. Leave --times out.")
    if time_varying is not None and show not in ("survival", "risk"):
        raise jc.DataError("--time-varying goes with --show survival or risk.")
    if not intervals and show == "effects":
        raise jc.DataError("Random effects have no limits to skip. Leave --no-intervals out.")
    at = None if times is None else numbers(times, "--times")
    start = _landmark(landmark)
    loaded = jc.load(expand_one(fit, "FIT"))
    future = None
    if time_varying is not None:
        future = files.read(expand_one(time_varying, "--time-varying"), loaded.model.id)
    tables = files.read_study(file, loaded.model, future)
    if show in ("survival", "risk"):
        method = loaded.predict if show == "survival" else loaded.predict_risk
        table = method(*tables, landmark=start, times=at, time_varying=future, intervals=intervals)
    elif show == "paths":
        table = loaded.predict_paths(*tables, landmark=start, times=at, intervals=intervals)
    else:
        table = loaded.random_effects(*tables, landmark=start)
    emit_frame(table, format)


def _landmark(text: str) -> float | str:
    """Read the value of --landmark: a time, or the word "last"."""
    try:
        return text if text == "last" else float(text)
    except ValueError:
        raise jc.DataError(
            f"--landmark must be a time, in the unit of the fit, or last, not {quote(text)}."
        ) from None
