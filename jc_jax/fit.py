"""The public fit: a result that can also be drawn and written as a report."""

import copy
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jc_jax.guards.files import as_path
from jc_jax.results.result import Result
from jc_jax.runtime.imports import collector_at_rest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Result):
    """A fitted joint model, as `JointModel.fit` and `load` return it. Print it for a table.

    Examples
    --------
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status > 0", grid=4
    ... )
    >>> fit = model.fit(jc.datasets.pbc(), method="observed", bootstrap=100)
    >>> fit.usage.subjects, list(fit.tidy().columns[:3])
    (312, ['parameter', 'term', 'estimate'])
    >>> fit.summary().index[0]
    'association[log(bili)]'
    >>> fit.to_arviz().posterior["association"].shape
    (1, 100, 1)
    >>> fit.plot().get_xlabel()
    'Association (probit), 95% interval'
    """

    def plot(
        self,
        *,
        parameter: str = "association",
        per_sd: bool = False,
        ratio: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the forest plot of this fit. See `plots.forest`."""
        from jc_jax.plots import forest

        return forest(self, parameter=parameter, per_sd=per_sd, ratio=ratio, ax=ax)

    def report(
        self, path: str | os.PathLike[str], visits: Any = None, subjects: Any = None
    ) -> None:
        """Write one self-contained HTML page: the result, warnings, data, plots and methods.

        Parameters
        ----------
        path : str or path
            The file to write. An earlier file there is replaced.
        visits, subjects : DataFrame, optional
            The tables that were fitted. A loaded fit needs them for the plots of the data.
        """
        with collector_at_rest("jc_jax.report.export"):
            from jc_jax.report.export import write_report

            write_report(self._with_data(visits, subjects), as_path(path))

    def export(
        self, folder: str | os.PathLike[str], visits: Any = None, subjects: Any = None
    ) -> list[Path]:
        """Write the table, the diagnostics, the plots, the report and the fit into a folder.

        Parameters
        ----------
        folder : str or path
            The folder is made if need be. An earlier export in it is replaced.
        visits, subjects : DataFrame, optional
            The tables that were fitted. A loaded fit needs them for the plots of the data.

        Returns
        -------
        list of Path
            The files written.
        """
        with collector_at_rest("jc_jax.report.export"):
            from jc_jax.report.export import export

            return export(self._with_data(visits, subjects), as_path(folder))

    def _with_data(self, visits: Any, subjects: Any) -> "Fit":
        """Copy the fit, with the study that these tables give or else the one that it holds."""
        fit = copy.copy(self)
        fit._study = self._study_if_any(visits, subjects)
        return fit
