"""The example data that come with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["pbc"]


def pbc() -> pd.DataFrame:
    """Return the Mayo Clinic follow-up study of primary biliary cirrhosis.

    The table has 1,945 visits of 312 patients (Murtaugh et al. 1994). It is ``pbcseq`` of R's
    ``survival`` package, version 3.5-3 (LGPL 2 or later), unchanged.

    Returns
    -------
    pandas.DataFrame
        One row a visit. ``day`` is the visit's day, ``futime`` the last day of follow-up, and
        ``status`` is 0 for censored, 1 for a transplant and 2 for death.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.datasets.pbc().shape
    (1945, 19)
    """
    with files(__name__).joinpath("pbcseq.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
