"""The design of the associations that are not linear in the random effects.

They are the curved functions of a shape, and products with a marker or a time-varying covariate.
`terms.nonlinear` evaluates them. Here they are put on the standard scale, where each coefficient
multiplies

    (a standard function of x) · (its weight over time) · (its multiplier) · (y − cᵧ) / sᵧ,

and y is the other side of any product. A product is centred only as far as its main effects are in
the model to make up for that, since x·y = (x − cₓ)(y − cᵧ) + cᵧ·x + cₓ·y − cₓcᵧ.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jc_jax.design.hazard.covariates import CovariateTerm
from jc_jax.design.hazard.features import Feature
from jc_jax.design.markers.paths import PathDesign
from jc_jax.design.scaling import Scaling
from jc_jax.design.shapes import FittedShape
from jc_jax.model.association import Association
from jc_jax.terms.base import MarkerPath
from jc_jax.terms.nonlinear import NonlinearPart, PathBasis

ByRow = Float[np.ndarray, "rows subjects"]


class PartDesign(NamedTuple):
    """Some coefficients of one cause that read one quantity x, and share their factor."""

    places: list[int]
    """Where the coefficients stand among the cause's."""
    feature: Feature
    """The feature of the first of them."""
    shape: FittedShape
    weights: Float[np.ndarray, "coefficients atoms"]
    """The function of x that each standard coefficient multiplies."""
    scales: Float[np.ndarray, " coefficients"]
    """Each of the user's regressors, once mixed, is its scale times that, plus its centre."""
    centres: Float[np.ndarray, " coefficients"]
    other: tuple[float, float] = (0.0, 1.0)
    """cᵧ and sᵧ."""

    @property
    def has_factor(self) -> bool:
        """Whether the function of x is multiplied by anything."""
        feature = self.feature
        return bool(feature.column or feature.changes_with_time or feature.is_product)

    def term_part(self, cause: int, paths: PathDesign) -> NonlinearPart:
        """Return the form of the part, as the event's term takes it."""
        (marker,), partner = self.feature.markers, self.feature.partner
        return NonlinearPart(
            cause,
            MarkerPath(marker, int(paths.present[marker].sum())),
            self.shape.atom,
            len(self.shape.knots) - 1,
            self.has_factor,
            None if partner is None else MarkerPath(partner, int(paths.present[partner].sum())),
        )

    def numbers(self, coefficients: int) -> Float[np.ndarray, "1+coefficients numbers"]:
        """Return the matrix that turns the cause's (1, θ) into the part's numbers."""
        atoms = self.weights.shape[1]
        matrix = np.zeros((1 + coefficients, atoms + len(self.shape.knots)))
        matrix[1 + np.array(self.places), :atoms], matrix[0, atoms:] = (
            self.weights,
            self.shape.knots,
        )
        return matrix

    def factor(self, weight: ByRow, other: ByRow | None) -> ByRow:
        """Return the factor, from the `weight` over time times the multiplier, and from any y."""
        return weight if other is None else weight * (other - self.other[0]) / self.other[1]

    def bases(
        self, paths: PathDesign, time: ByRow, weight: ByRow, varying: ByRow | None
    ) -> Iterator[PathBasis]:
        """Yield the basis of x at each `time`, and then that of any factor."""
        (marker,), partner = self.feature.markers, self.feature.partner
        yield paths.reading_basis(marker, self.feature.association, time)
        if partner is not None:
            basis = paths.reading_basis(partner, Association(), time)
            basis[:, 0] -= self.other[0]
            yield basis * (weight / self.other[1])[:, None]
        elif self.has_factor:
            yield self.factor(weight, varying)[:, None]

    def regressors(
        self, x: ByRow, factor: ByRow | float
    ) -> Float[np.ndarray, "count rows subjects"]:
        """Return what each standard coefficient multiplies, besides its level."""
        return self.shape.values(x, self.weights) * factor


def parts_of(
    features: Sequence[Feature],
    covariates: Sequence[CovariateTerm],
    paths: PathDesign,
    scaling: Scaling,
    mixing: Float[np.ndarray, "coefficients coefficients"],
) -> list[PartDesign]:
    """Gather one cause's nonlinear features into parts, and write their rows of the `mixing`.

    That matrix turns the user's regressors into ones that are further from collinear. The
    `covariates` are the last of the cause's coefficients.
    """

    families: dict[tuple, list[int]] = {}
    for j, feature in enumerate(features):
        key = feature.association, feature.markers, feature.column, feature.varying
        families.setdefault((*key, feature.interval, feature.piece), []).append(j)
    parts = []
    for places in families.values():
        if (shape := (feature := features[places[0]]).shape) is None:
            continue
        if feature.is_product:
            parts.append(_product(places[0], shape, features, covariates, paths, scaling, mixing))
            continue
        mixing[np.ix_(places, places)] = shape.mixing
        curved = slice(int(shape.has_line), None)  # The line is left to the linear predictor.
        arrays = shape.standard[curved], shape.sds[curved], shape.means[curved]
        parts.append(PartDesign(places[curved], feature, shape, *arrays))
    return parts


def _product(
    j: int,
    shape: FittedShape,
    features: Sequence[Feature],
    covariates: Sequence[CovariateTerm],
    paths: PathDesign,
    scaling: Scaling,
    mixing: np.ndarray,
) -> PartDesign:
    """Design the product x·y that is feature j."""
    feature = features[j]

    def main_effect(terms: Sequence, is_it: Callable) -> int | None:
        if feature.changes_with_time:
            return None
        lines = ((k, t) for k, t in enumerate(terms) if t.is_line and not t.changes_with_time)
        return next((k for k, term in lines if is_it(term)), None)

    def of_marker(markers: tuple[int, ...], reading: Association) -> int | None:
        key = markers, reading, 0
        return main_effect(features, lambda f: (f.markers, f.association.reading, f.column) == key)

    of_x = of_marker(feature.markers, feature.association.reading)
    if feature.partner is not None:
        mean, sd = paths.marker_centre[feature.partner], paths.marker_scale[feature.partner]
        of_y = of_marker((feature.partner,), Association())
    else:
        mean, sd = scaling.time_varying[feature.varying or 0]
        of_y = main_effect(
            covariates, lambda term: term.is_varying and term.column == feature.varying
        )
        of_y = None if of_y is None else len(mixing) - len(covariates) + of_y
    centre_x, centre_y = shape.means[0] * (of_y is not None), mean * (of_x is not None)
    for main, centre in ((of_x, centre_y), (of_y, centre_x)):
        if main is not None:
            mixing[j, main] -= centre
    size_x, size_y = (
        np.hypot(shape.sds[0], shape.means[0] - centre_x),
        np.hypot(sd, mean - centre_y),
    )
    weights = (shape.user - [centre_x, 0]) / size_x
    scales, centres = np.array([size_x * size_y]), np.array([-centre_x * centre_y])
    return PartDesign([j], feature, shape, weights, scales, centres, (centre_y, size_y))
