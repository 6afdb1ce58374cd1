"""Opening a saved fit."""

import os

from jc_jax.fit import Fit
from jc_jax.guards.files import as_path
from jc_jax.joint_model import JointModel
from jc_jax.results.storage import saving


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit from its file, or from the folder of an export. Nothing in the file can run code.

    Parameters
    ----------
    path : str or path
        A file that `Fit.save` wrote, or a folder that `Fit.export` wrote.

    Returns
    -------
    Fit
        It holds no data about a single subject, so a method that needs the data takes them again.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a fit, or from a newer release.

    Examples
    --------
    >>> import tempfile
    >>> import jc_jax as jc
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status > 0", grid=4
    ... )
    >>> fit = model.fit(jc.datasets.pbc(), method="observed", bootstrap=100)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/pbc.jcfit")
    ...     jc.load(f"{folder}/pbc.jcfit").tidy().equals(fit.tidy())
    True
    """
    record, provenance = saving.load(as_path(path), JointModel)
    fit = Fit(record)
    fit._provenance, fit._warning_count = provenance, provenance.data_warnings
    return fit
