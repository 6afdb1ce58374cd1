"""A covariate whose effect is curved, or changes with time, and the lists of covariates."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field

from jc_jax.errors import DataError
from jc_jax.guards.limits import MAX_COVARIATES
from jc_jax.guards.text import quote
from jc_jax.model.curves import TimeCurve, check_over_time
from jc_jax.model.expression import check_text
from jc_jax.model.options import ADDED, as_tuple, check_distinct, check_label
from jc_jax.model.shapes import Shape, check_shape, kind_of, shape_key


@dataclass(frozen=True)
class Covariate:
    """A covariate with options. A bare expression is a `Covariate` with none.

    It may stand among the `covariates` or the `time_varying` of a model, and among the `covariates`
    of a cause or of a marker.

    Parameters
    ----------
    expression : str
        A column, or an expression such as ``"log(age)"``.
    shape : {"quadratic", "spline"}, Spline, NaturalSpline or BrokenLine, optional
        A curve in place of a straight line, with any knots in the covariate's units. ``"spline"``
        puts its knots at quantiles.
    over_time : Piecewise or Spline, optional
        Let the effect on the hazard change with time, in steps or smoothly.
    label : str, optional
        What printed tables and plots call it. The tidy table keeps the expression.

    Examples
    --------
    >>> import jc_jax as jc
    >>> age = jc.Covariate("age", shape="quadratic", label="Age (years)")
    >>> model = jc.JointModel(
    ...     "log(bili)", id="id", time="day", event_time="futime", event="status", covariates=age
    ... )
    >>> model.constant_covariates
    ('age',)
    """

    expression: str
    _: KW_ONLY
    shape: Shape | None = field(default=None, metadata=ADDED)
    over_time: TimeCurve | None = field(default=None, metadata=ADDED)
    label: str | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        object.__setattr__(self, "expression", check_text(self.expression, "A covariate"))
        check_shape(self.shape, of_a_marker=False)
        check_over_time(self.over_time)
        check_label(self.label, self.expression)

    @property
    def is_curved(self) -> bool:
        """Whether its effect is not a straight line."""
        return kind_of(self.shape) != "line"

    @property
    def curve_name(self) -> str:
        """The name under which a study's `Coding` keeps the knots of its shape."""
        return f"covariate {self.expression}: {shape_key(self.shape)}"


def as_covariates(given: Iterable[str | Covariate]) -> tuple[Covariate, ...]:
    """Give each bare expression of a list as a `Covariate`."""
    return tuple(Covariate(item) if isinstance(item, str) else item for item in given)


def expressions(given: Iterable[str | Covariate]) -> tuple[str, ...]:
    """The expression of each covariate in a list."""
    return tuple(item if isinstance(item, str) else item.expression for item in given)


def labels_of(given: Iterable[str | Covariate]) -> dict[str, str]:
    """The label of each covariate that has one, by its expression. Of several, the first counts."""
    return {c.expression: c.label for c in reversed(as_covariates(given)) if c.label}


def covariate_list(
    given: object, option: str, has_options: bool = False
) -> tuple[str | Covariate, ...]:
    """Check one covariate or a list of distinct ones, and give them as a tuple.

    A `Covariate` with no options becomes its expression. Any other is refused unless the list
    `has_options`.
    """
    items = () if given is None else as_tuple(given, option, MAX_COVARIATES)
    covariates: list[str | Covariate] = []
    for item in items:
        if not isinstance(item, Covariate):
            covariates.append(check_text(item, f"Each of {option}"))
        elif item == Covariate(item.expression):
            covariates.append(item.expression)
        elif has_options:
            covariates.append(item)
        else:
            raise DataError(
                f"{option} takes bare expressions, so {quote(item.expression)} can have no shape, "
                "over_time or label there. For a curve, add a power such as "
                f"{quote(f'({item.expression}) ** 2')}."
            )
    check_distinct(expressions(covariates), option)
    return tuple(covariates)
