"""The shapes that an effect may have, in place of a straight line.

A shape is a few functions of a value x, each with a coefficient. The first is x itself, so the
straight line is always a special case. The exception is "measured", which is one function of x.
`design.shapes` has the functions, once the data have placed any knots.
"""

from typing import Literal

from jc_jax.errors import DataError
from jc_jax.guards.text import quote
from jc_jax.model.curves import Spline
from jc_jax.model.trend import MAX_TERMS, BrokenLine, NaturalSpline

Shape = str | Spline | NaturalSpline | BrokenLine
ShapeKind = Literal["line", "quadratic", "spline", "broken_line", "measured"]

SHAPES: dict[str, type] = {
    "spline": Spline,
    "natural_spline": NaturalSpline,
    "broken_line": BrokenLine,
}
"""Each shape that has knots, by its name in a model file."""
_NAMED: tuple[ShapeKind, ...] = ("quadratic", "spline", "measured")


def check_shape(shape: object, of_a_marker: bool) -> None:
    """Refuse anything that is not a shape. Only a marker has a measured scale."""
    names = [name for name in _NAMED if of_a_marker or name != "measured"]
    if isinstance(shape, Spline) and len(shape.knots) > MAX_TERMS - 2:
        raise DataError(f"A shape has at most {MAX_TERMS - 2} knots. Use fewer.")
    is_named = isinstance(shape, str) and shape in names
    if not (shape is None or is_named or isinstance(shape, tuple(SHAPES.values()))):
        raise DataError(
            f"Unknown shape {quote(shape)}. Use {', '.join(map(repr, names))}, Spline(knots) or "
            "BrokenLine(knots), or leave it out for a straight line."
        )


def kind_of(shape: Shape | None) -> ShapeKind:
    """The kind of a shape. A spline with no knots is a straight line."""
    if isinstance(shape, str):
        return next(kind for kind in _NAMED if kind == shape)
    if shape is None or not shape.knots:
        return "line"
    return "broken_line" if isinstance(shape, BrokenLine) else "spline"


def shape_key(shape: Shape | None) -> str:
    """Text that is the same for equal shapes. Saved fits rely on it, so it must not change."""
    knots = (*getattr(shape, "knots", ()), *(getattr(shape, "boundary", None) or ()))
    return " ".join([kind_of(shape), *map(repr, knots)])
