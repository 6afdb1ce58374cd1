"""``jc-jax predict``."""

from typing import Annotated, Literal

import jc_jax as jc
from jc_jax.cli.file_flags import FILE_DEFAULTS, FileFlags
from jc_jax.cli.model_flags import Signed, given, numbers
from jc_jax.cli.output import Format, emit_frame
from jc_jax.cli.paths import expand_one
from jc_jax.text import quote


def predict(
    fit: str,
    file: list[str],
    /,
    *,
    landmark: Annotated[str, Signed],
    show: Literal["survival", "paths", "effects"] = "survival",
    times: Annotated[str | None, Signed] = None,
    time_varying: str | None = None,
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
        The chance of staying event-free, the markers' true paths, or the random effects.
    times
        For paths, the times to give them at, as in 0,1,2.
    time_varying
        A file with the future values of covariates that change.
    """
    if times is not None and show != "paths":
        raise jc.DataError("--times goes with --show paths. Survival is given at the grid's times.")
    if time_varying is not None and show != "survival":
        raise jc.DataError("--time-varying goes with --show survival.")
    start = _landmark(landmark)
    loaded, future = jc.load(expand_one(fit, "FIT")), None
    if time_varying is not None:
        future = files.read(expand_one(time_varying, "--time-varying"), loaded.model.id)
    tables = files.read_study(file, loaded.model, future)
    if show == "survival":
        table = loaded.predict(*tables, landmark=start, **given(time_varying=future))
    elif show == "paths":
        at = None if times is None else numbers(times, "--times")
        table = loaded.predict_paths(*tables, landmark=start, times=at)
    else:
        table = loaded.random_effects(*tables, landmark=start)
    emit_frame(table, format)


def _landmark(text: str) -> float | str:
    try:
        return text if text == "last" else float(text)
    except ValueError:
        raise jc.DataError(
            f"--landmark must be a time, in the unit of the grid, or last, not {quote(text)}."
        ) from None
