"""The multivariate mixed model of the markers alone, with no event.

`fitting` runs a fit from start to end. `pairs` fits and averages the pairs of markers, `influence`
and `sandwich` give the standard errors, and `caveats` flags those that cannot be trusted.
"""

import datetime
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_PAIRED
from jc_jax.model.expression import check_text
from jc_jax.model.marker import Marker, marker_list, refuse_unless_normal
from jc_jax.model.options import check_origin

if TYPE_CHECKING:
    from jc_jax.mixed_model.result import MixedFit

INSTEAD = "Use a JointModel with method='exact', which fits the markers together with an event."


@dataclass(frozen=True, init=False)
class MixedModel:
    """Markers measured with error, whose true paths have correlated random effects.

    Each pair of markers is fitted by maximum likelihood and the estimates are averaged, with
    sandwich standard errors (Fieuws and Verbeke 2006). If subjects leave because of their
    markers' true values, as by death, the estimates are biased: use `JointModel`.

    Parameters
    ----------
    markers : list of str or Marker
        As for `JointModel`. With no hazard, a marker's ``association`` plays no part.
    id : str
        The column that identifies a subject.
    time : str
        The time of a visit.
    origin, unit : optional
        For times that are dates, as for `JointModel`.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.MixedModel(["log(bili)", "log(albumin)"], id="id", time="day / 365.25")
    >>> table = model.fit(jc.datasets.pbc()).tidy()
    >>> table.query("parameter == 'slope'").estimate.round(2).tolist()
    [0.19, -0.04]
    """

    markers: tuple[Marker, ...]
    _: KW_ONLY
    id: str
    time: str
    origin: str | None = None
    unit: str | None = None

    # Written out because it accepts wider types than the fields hold.
    def __init__(
        self,
        markers: str | Marker | Sequence[str | Marker],
        *,
        id: str,
        time: str,
        origin: str | datetime.date | None = None,
        unit: str | None = None,
    ) -> None:
        vars(self).update(
            markers=marker_list(markers),
            id=check_text(id, "id"),
            time=check_text(time, "time"),
            origin=check_origin(origin, unit),
            unit=unit,
        )
        refuse_unless_normal(self.markers, "MixedModel", INSTEAD)
        if len(self.markers) > MAX_PAIRED:
            raise DataError(
                f"MixedModel fits every pair, and the limit is {MAX_PAIRED} markers. For more, use "
                "a JointModel with factors."
            )

    def fit(
        self,
        visits: Any,
        subjects: Any = None,
        *,
        level: float = 0.95,
        memory: int | str | None = None,
        workers: int | None = None,
        progress: bool | None = None,
    ) -> "MixedFit":
        """Fit the model to every visit.

        Parameters
        ----------
        visits : DataFrame, or a list of them
            One row a visit.
        subjects : DataFrame, optional
            One row a subject, with the covariates that `visits` lacks.
        level : float
            The coverage of the intervals.
        memory : int or str, optional
            A budget for working arrays, in bytes or as in ``"4GB"``. The default is 1 GB.
        workers : int, optional
            The number of threads. The default is one per usable core.
        progress : bool, optional
            Whether a long fit shows its progress. By default it does in a terminal or a notebook.

        Returns
        -------
        MixedFit
        """
        from jc_jax.mixed_model.fitting import fit

        return fit(self, visits, subjects, level, memory=memory, workers=workers, progress=progress)
