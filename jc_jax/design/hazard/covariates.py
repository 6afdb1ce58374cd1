"""What each coefficient of a hazard's covariates multiplies.

One covariate may need many: one for each level or each function of its shape, and for each of
those, one for each function of time.
"""

from itertools import product
from typing import NamedTuple

from jc_jax.data.study import Coding
from jc_jax.design.hazard.bases import periods_of
from jc_jax.design.parameters import Label
from jc_jax.design.scaling import covariate_columns
from jc_jax.design.shapes import FittedShape
from jc_jax.model.covariate import Covariate, as_covariates
from jc_jax.model.curves import TimeCurve
from jc_jax.model.description import Description


class CovariateTerm(NamedTuple):
    """What one coefficient of a covariate multiplies."""

    label: Label
    covariate: Covariate
    is_varying: bool
    column: int
    """Its standard column. Those that never change count from 1, and time-varying ones from 0."""
    shape: FittedShape | None
    """The functions of the covariate, if it is curved."""
    function: int
    """Which of those functions it has. That is 0 for a line, and for any level."""
    term_without_times: str = ""
    """If the effect changes with time, its label in the table without the times."""
    piece: int | None = None
    """Which basis function of `Covariate.over_time` it has, if that is given."""
    interval: None = None
    """A covariate has no coefficients by interval, as an association may."""

    @property
    def over_time(self) -> TimeCurve | None:
        """The curve by which the effect changes with time, if it does."""
        return self.covariate.over_time

    @property
    def changes_with_time(self) -> bool:
        """Whether the coefficient is one of several that share follow-up between them."""
        return self.piece is not None

    @property
    def is_line(self) -> bool:
        """Whether it multiplies the covariate's column as it is."""
        return self.function == 0


def covariate_terms(model: Description, coding: Coding, cause: str) -> list[CovariateTerm]:
    """List the coefficients of one cause's constant covariates, and then of its varying ones."""
    terms = []
    for is_varying, listed in ((False, model.covariates), (True, model.time_varying)):
        for covariate in as_covariates(listed):
            columns = enumerate(covariate_columns(coding, covariate, is_varying))
            shape = FittedShape(coding.curve(covariate.curve_name)) if covariate.is_curved else None
            periods = periods_of(covariate.over_time, coding)
            for (k, (column, name)), (when, piece) in product(columns, periods):
                label = Label("hazard_covariate", name + when, cause=cause)
                place = is_varying, column, shape, k if shape else 0
                terms.append(CovariateTerm(label, covariate, *place, name * bool(when), piece))
    return terms
