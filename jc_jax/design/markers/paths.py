"""The markers' true paths in a standard basis (equation 3)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jc_jax.data.study import Coding
from jc_jax.design.markers.covariance import Covariance, Factored
from jc_jax.design.parameters import Label, MixedParameters
from jc_jax.design.scaling import Scaling, locate
from jc_jax.model.marker import Marker


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Set arrays along the diagonal of their first two axes. SciPy's is slow to import."""
    rows, columns = np.cumsum([(0, 0), *(block.shape[:2] for block in blocks)], axis=0).T
    matrix = np.zeros((rows[-1], columns[-1], *blocks[0].shape[2:]), np.result_type(*blocks))
    for i, block in enumerate(blocks):
        matrix[rows[i] : rows[i + 1], columns[i] : columns[i + 1]] = block
    return matrix


class PathDesign:
    """The basis, fixed effects and random effects of every marker.

    A marker's standard terms are orthonormal over the grid's span, which is extended back past any
    earlier knot. The random ones come first, the very first is the constant 1, and zeros pad every
    marker to the same `width`.

    Attributes
    ----------
    rotations : list of arrays, each [user's terms, width]
        The user's basis times this is the standard basis.
    present, random : bool arrays [markers, width]
        Which terms exist, and which are random.
    path_columns : int array
        The columns on which some marker's mean depends.
    marker_centre, marker_scale : arrays [markers]
        Of the true values, on the scale of their link.
    visit_scale : list of arrays
        The SD of each marker's visit covariates. They are not centred: the true path is at zero.
    noisy : int array
        The markers whose family has a σ. For the others it stays at 1.
    """

    def __init__(
        self, markers: Sequence[Marker], coding: Coding, scaling: Scaling, are_modelled: bool = True
    ) -> None:
        """Unless they `are_modelled`, measurements of any family are plain numbers."""
        self.markers, self.are_modelled = tuple(markers), are_modelled
        self.span = (coding.grid[0], coding.grid[-1])
        self.width = max(len(marker.path.terms) for marker in markers)
        self.columns = 1 + len(scaling.covariates)
        moments = [
            marker.distribution.standard(*own) if are_modelled else own
            for marker, own in zip(markers, scaling.markers, strict=True)
        ]
        self.marker_centre, self.marker_scale = np.array(moments).T
        ends = np.cumsum([len(coding.of_marker(p).terms) for p in range(len(markers))])
        self.visit_scale = np.split(np.reshape(scaling.visit_covariates, (-1, 2))[:, 1], ends[:-1])
        self.noisy = np.flatnonzero([marker.distribution.has_noise for marker in markers])
        self.noise_labels = [
            Label(noise, marker.expression)
            for marker in markers
            if (noise := marker.distribution.noise)
        ]
        position = np.arange(self.width)
        self.present = np.array([position < len(marker.path.terms) for marker in markers])
        self.random = np.array([position < len(marker.random_terms) for marker in markers])
        self.rotations = [self._rotation(marker) for marker in markers]

        self._effects = [_fixed_effects(marker, coding) for marker in markers]
        self._user_columns = scaling.user_columns
        self.fixed_labels = [label for own in self._effects for label, _, _ in own]
        self.path_columns = np.unique([column for own in self._effects for _, _, column in own])
        self.random_labels = [
            (marker.expression, marker.path.terms[term])
            for marker in markers
            for term in marker.random_terms
        ]

    # The maps grow as the square of the columns, and a method with no marker model needs none.
    @cached_property
    def mean_maps(self) -> Float[np.ndarray, "markers width*columns width*columns"]:
        """Orthonormal columns, then zeros, that span the mean paths which the model allows."""
        size = self.width * self.columns
        maps = np.zeros((len(self.markers), size, size))
        for own, block in zip(maps, self._fixed_blocks[1], strict=True):
            own[:, : block.shape[1]] = np.linalg.qr(block).Q
        return maps

    @cached_property
    def fixed_map(self) -> Float[np.ndarray, "fixed terms*columns"]:
        """With `fixed_offset`, from the standard mean paths to the user's fixed effects."""
        return block_diagonal(self._fixed_blocks[0])

    @cached_property
    def fixed_offset(self) -> Float[np.ndarray, " fixed"]:
        """Each marker's centre, in the place of its intercept."""
        centres = zip(self._effects, self.marker_centre, strict=True)
        return np.concatenate([np.eye(len(own))[0] * centre for own, centre in centres])

    @cached_property
    def random_map(self) -> Float[np.ndarray, "random terms"]:
        """From the standard random effects to the user's."""
        return block_diagonal(list(self.random_stacks[0]))[self.random.ravel()]

    @cached_property
    def _random_back(self) -> Float[np.ndarray, "terms random"]:
        return block_diagonal(list(self.random_stacks[1]))[:, self.random.ravel()]

    @cached_property
    def fixed_stacks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_fixed_blocks` filled up to one size, and which of a marker's places hold an effect."""
        size, (to_user, to_standard) = self.width * self.columns, self._fixed_blocks
        most = max(map(len, to_user))
        forth, back = np.zeros((2, len(self.markers), most, size))
        for p, (one, other) in enumerate(zip(to_user, to_standard, strict=True)):
            forth[p, : len(one)], back[p, : len(one)] = one, other.T
        return forth, back.mT, np.arange(most) < np.array([*map(len, to_user)])[:, None]

    @cached_property
    def random_stacks(self) -> Float[np.ndarray, "2 markers width width"]:
        """The blocks of `random_map`, filled up with zeros, and those of the way back."""
        stacks = np.zeros((2, len(self.markers), self.width, self.width))
        for p, marker in enumerate(self.markers):
            (forth, back), own = self._change(p), list(marker.random_terms)
            stacks[:, p, : len(own), : len(own)] = forth[own, : len(own)], back[: len(own), own]
        return stacks

    def places(self, covariance: Covariance) -> np.ndarray:
        """Where each of `random_labels` stands in a covariance on the user's scale."""
        if isinstance(covariance, Factored):
            return np.flatnonzero(self.random)
        return np.arange(len(self.random_labels))

    @cached_property
    def _fixed_blocks(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each marker's map of its fixed effects to the user's scale, and back."""
        standard_columns, to_user, to_standard = np.linalg.inv(self._user_columns), [], []
        for p, own in enumerate(self._effects):
            forth, back = self._change(p)
            chosen = [term * self.columns + column for _, term, column in own]
            to_user.append(np.kron(forth, standard_columns.T)[chosen])
            to_standard.append(np.kron(back, self._user_columns.T)[:, chosen])
        return to_user, to_standard

    def _change(self, p: int) -> tuple[np.ndarray, np.ndarray]:
        """From a marker's standard coefficients to the user's, and back."""
        forth = self.marker_scale[p] * self.rotations[p]
        back = np.zeros(forth.T.shape)
        back[: len(forth)] = np.linalg.inv(forth[:, : len(forth)])
        return forth, back

    @property
    def terms(self) -> int:
        """The number of standard terms of all markers together, padding included."""
        return self.random.size

    def standard_term(self, marker: int, term: int) -> Float[np.ndarray, " width"]:
        """The standard coefficients of one of the user's terms."""
        return self._change(marker)[1][:, term]

    def basis(self, marker: int, time: np.ndarray) -> np.ndarray:
        """One marker's standard terms, with a row for each time."""
        return self.markers[marker].path.basis(time, self.span) @ self.rotations[marker]

    def true_value_basis(
        self, marker: int, time: Float[np.ndarray, "rows subjects"]
    ) -> Float[np.ndarray, "rows 1+size subjects"]:
        """Return what (1, the marker's standard coefficients) multiply to give its true value."""
        basis = (
            self.marker_scale[marker] * self.basis(marker, time.ravel())[:, self.present[marker]]
        )
        basis = np.c_[np.full(time.size, self.marker_centre[marker]), basis]
        return basis.reshape(*time.shape, -1).swapaxes(1, 2)

    def to_user(self, mixed: MixedParameters) -> tuple[Any, Any, Any]:
        """The fixed effects, covariance and residual SDs. JAX arrays may pass through."""
        (forth, _, used), sigma = self.fixed_stacks, mixed.covariance
        path = mixed.fixed_effects.reshape(
            *mixed.fixed_effects.shape[:-2], len(forth), forth.shape[2], 1
        )
        return (
            (forth @ path)[..., *used.nonzero(), 0] + self.fixed_offset,
            sigma.changed(self.random_stacks[0])
            if isinstance(sigma, Factored)
            else self.random_map @ sigma @ self.random_map.T,
            (mixed.residual_variance**0.5 * self.marker_scale)[..., self.noisy],
        )

    def to_standard(self, fixed: Any, covariance: Any, residual_sd: Any) -> MixedParameters:
        """Undo `to_user`. JAX arrays may pass through."""
        _, back, used = self.fixed_stacks
        path = back @ (fixed - self.fixed_offset)[..., used.cumsum().reshape(used.shape) - 1, None]
        variance = (residual_sd / self.marker_scale[self.noisy]) ** 2
        if len(self.noisy) < len(self.markers):
            whole = np.ones((*variance.shape[:-1], len(self.markers)))
            whole[..., self.noisy], variance = variance, whole
        return MixedParameters(
            path.reshape(*path.shape[:-3], self.terms, self.columns),
            covariance.changed(self.random_stacks[1])
            if isinstance(covariance, Factored)
            else self._random_back @ covariance @ self._random_back.T,
            variance,
        )

    def _rotation(self, marker: Marker) -> np.ndarray:
        terms = len(marker.path.terms)
        order = [*marker.random_terms, *(t for t in range(terms) if t not in marker.random_terms)]
        time = np.linspace(*marker.path.extent(*self.span), 201)
        basis = marker.path.basis(time, self.span)[:, order]
        triangle = np.linalg.qr(basis / np.sqrt(len(basis)), mode="r")
        rotation = np.zeros((terms, self.width))
        rotation[order, :terms] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        return rotation


def _fixed_effects(marker: Marker, coding: Coding) -> list[tuple[Label, int, int]]:
    """Each fixed effect's label, its term of the trend, and its covariate column."""
    name, terms = marker.expression, marker.path.terms
    effects = [(Label("intercept", name), 0, 0), (Label("slope", name), 1, 0)]
    effects += [(Label("curve", f"{name}: {terms[t]}"), t, 0) for t in range(2, len(terms))]
    effects += [
        (Label("marker_covariate", f"{name}: {covariate}"), 0, column)
        for column, covariate in locate(coding.covariates, marker.covariates)
    ]
    effects += [
        (Label("trend_covariate", f"{name}: {covariate} × {terms[t]}"), t, column)
        for column, covariate in locate(coding.covariates, marker.trend_covariates)
        for t in range(1, len(terms))
    ]
    return effects
