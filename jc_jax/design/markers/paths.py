"""The markers' true paths in a standard basis: equation 3 of Albert and Shih (2010).

A subject's true path of one marker is a linear combination of a few basis functions of time, b(t):

    true value = centre + scale · b(t)'(M d + γ).

d has the subject's covariate columns, M the fixed effects, and γ the subject's random effects. The
user's basis, such as (1, t, t²), is badly conditioned, so every method works with an orthonormal
one. `PathDesign` holds that basis, and the linear maps between its parameters and the user's.

In the shape of an array, `width` counts one marker's basis functions, and `terms` those of all the
markers in turn.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jc_jax.data.study import Coding
from jc_jax.design.markers.covariance import Covariance, Factored
from jc_jax.design.parameters import Label, MixedParameters
from jc_jax.design.scaling import Scaling, covariate_columns, locate
from jc_jax.model.association import Association
from jc_jax.model.covariate import as_covariates
from jc_jax.model.marker import Marker


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Set arrays along the diagonal of their first two axes. SciPy's is slow to import."""
    rows, columns = np.cumsum([(0, 0), *(block.shape[:2] for block in blocks)], axis=0).T
    matrix = np.zeros((rows[-1], columns[-1], *blocks[0].shape[2:]), np.result_type(*blocks))
    for i, block in enumerate(blocks):
        matrix[rows[i] : rows[i + 1], columns[i] : columns[i + 1]] = block
    return matrix


class MarkerMaps(NamedTuple):
    """For each marker, the matrices between some of its standard parameters and the user's.

    Zeros pad the matrices to one size, and `used` marks the user's parameters that exist.
    """

    to_user: Float[np.ndarray, "markers user standard"]
    to_standard: Float[np.ndarray, "markers standard user"]
    used: Bool[np.ndarray, "markers user"]


class PathDesign:
    """The basis, the fixed effects and the random effects of every marker.

    A marker's standard basis functions are orthonormal over follow-up, which is extended back past
    any earlier knot. Those with a random coefficient come first, the very first is the constant 1,
    and zeros pad every marker to the same `width`. Unless the markers `are_modelled`, measurements
    of any family are taken as plain numbers.

    Attributes
    ----------
    rotations : list of arrays, each [user's basis functions, width]
        The user's basis times this is the standard basis.
    present, random : bool arrays [markers, width]
        Which basis functions exist, and which have a random coefficient.
    terms, columns : int
        The numbers of all markers' basis functions, with the padding, and of a subject's columns.
    path_columns : int array
        The columns on which some marker's mean depends.
    marker_centre, marker_scale : arrays [markers]
        The centre and the scale of the true values, on the scale of their link.
    visit_scale : list of arrays
        The SD of each marker's visit covariates. They are not centred: the true path is at zero.
    noisy : int array
        The markers whose family has a residual SD. For the others it stays at 1.
    fixed_labels, noise_labels : lists of Label
        The tidy table's row for each of the user's fixed effects and residual SDs.
    random_labels : list of pairs
        The marker and the name of the basis function, for each of the user's random effects.
    """

    def __init__(
        self, markers: Sequence[Marker], coding: Coding, scaling: Scaling, are_modelled: bool = True
    ) -> None:
        self.markers, self.are_modelled = tuple(markers), are_modelled
        self.span = (coding.grid[0], coding.grid[-1])
        self.width = max(len(marker.path.terms) for marker in markers)
        self.terms, self.columns = len(markers) * self.width, len(scaling.user_columns)
        moments = [
            marker.distribution.standard(*measured) if are_modelled else measured
            for marker, measured in zip(markers, scaling.markers, strict=True)
        ]
        self.marker_centre, self.marker_scale = np.array(moments).T
        ends = np.cumsum([len(coding.of_marker(p).terms) for p in range(len(markers))])
        self.visit_scale = np.split(np.reshape(scaling.visit_covariates, (-1, 2))[:, 1], ends[:-1])
        self.noisy = np.flatnonzero([marker.distribution.has_noise for marker in markers])
        noises = [(marker.distribution.noise, marker.expression) for marker in markers]
        self.noise_labels = [Label(noise, name) for noise, name in noises if noise]
        position = np.arange(self.width)
        self.present = np.array([position < len(marker.path.terms) for marker in markers])
        self.random = np.array([position < len(marker.random_terms) for marker in markers])
        self.rotations = [self._rotation(marker) for marker in markers]

        self._fixed = [_fixed_effects(marker, coding) for marker in markers]
        self._user_columns = scaling.user_columns
        self.fixed_labels = [label for fixed in self._fixed for label, _, _ in fixed]
        self.path_columns = np.unique([column for fixed in self._fixed for _, _, column in fixed])
        self.random_labels = [
            (marker.expression, marker.path.terms[function])
            for marker in markers
            for function in marker.random_terms
        ]

    def _rotation(self, marker: Marker) -> np.ndarray:
        """Orthonormalise a marker's basis, by the QR decomposition of its values at many times.

        The random functions go first. The change is triangular, so the first standard functions
        span the same paths as they do.
        """
        count = len(marker.path.terms)
        order = [*marker.random_terms, *(k for k in range(count) if k not in marker.random_terms)]
        time = np.linspace(*marker.path.extent(*self.span), 201)
        basis = marker.path.basis(time, self.span)[:, order]
        triangle = np.linalg.qr(basis / np.sqrt(len(basis)), mode="r")
        rotation = np.zeros((count, self.width))
        rotation[order, :count] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        return rotation

    def basis(self, marker: int, time: np.ndarray) -> Float[np.ndarray, "times width"]:
        """Evaluate one marker's standard basis functions at some times."""
        # Each function's values lie together in memory, since most callers take them in turn.
        terms = self.markers[marker].path.basis(time, self.span)
        by_function = self.rotations[marker].T @ terms.reshape(-1, terms.shape[-1]).T
        return by_function.T.reshape(*terms.shape[:-1], self.width)

    def standardised(self, marker: int, values: np.ndarray) -> np.ndarray:
        """Put some values of one marker on the standard scale."""
        return (values - self.marker_centre[marker]) / self.marker_scale[marker]

    def reading_basis(
        self, marker: int, association: Association, time: Float[np.ndarray, "rows subjects"]
    ) -> Float[np.ndarray, "rows 1+size subjects"]:
        """Return what (1, a path's standard coefficients) multiply to give some form of it."""
        weights = association.loading(self.markers[marker].path, time.ravel(), self.span).T
        of_path = self.marker_scale[marker] * self.rotations[marker][:, self.present[marker]].T
        basis = np.vstack([self.marker_centre[marker] * weights[0], of_path @ weights])
        return np.ascontiguousarray(basis.reshape(-1, *time.shape).swapaxes(0, 1))

    def standard_term(self, marker: int, function: int) -> Float[np.ndarray, " width"]:
        """Return the standard coefficients of one of the user's basis functions."""
        _, to_standard = self._change_of_basis(marker)
        return to_standard[:, function]

    def _change_of_basis(self, marker: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices from a path's standard coefficients to the user's, and back."""
        to_user = self.marker_scale[marker] * self.rotations[marker]
        to_standard = np.zeros(to_user.T.shape)
        to_standard[: len(to_user)] = np.linalg.inv(to_user[:, : len(to_user)])
        return to_user, to_standard

    # The maps grow as the square of the columns, and a method with no marker model needs none.
    @cached_property
    def fixed_stacks(self) -> MarkerMaps:
        """The maps between each marker's flattened block of M and the user's fixed effects.

        M changes its basis functions on one side and its columns on the other, so a map is a
        Kronecker product. The user's model has only some of its entries.
        """
        counts, size = np.array([*map(len, self._fixed)]), self.width * self.columns
        to_user, transposed = np.zeros((2, len(counts), counts.max(), size))
        standard_columns = np.linalg.inv(self._user_columns)
        for p, fixed in enumerate(self._fixed):
            forth, back = self._change_of_basis(p)
            chosen = [function * self.columns + column for _, function, column in fixed]
            to_user[p, : len(chosen)] = np.kron(forth, standard_columns.T)[chosen]
            transposed[p, : len(chosen)] = np.kron(back.T, self._user_columns)[chosen]
        return MarkerMaps(to_user, transposed.mT, np.arange(counts.max()) < counts[:, None])

    @cached_property
    def random_stacks(self) -> MarkerMaps:
        """The maps between each marker's standard random effects and the user's."""
        to_user, to_standard = np.zeros((2, len(self.markers), self.width, self.width))
        for p, marker in enumerate(self.markers):
            forth, back = self._change_of_basis(p)
            random, count = list(marker.random_terms), len(marker.random_terms)
            to_user[p, :count, :count] = forth[random, :count]
            to_standard[p, :count, :count] = back[:count, random]
        return MarkerMaps(to_user, to_standard, self.random)

    @cached_property
    def mean_maps(self) -> Float[np.ndarray, "markers width*columns width*columns"]:
        """For each marker, orthonormal columns that span its allowed blocks of M, then zeros."""
        fixed, size = self.fixed_stacks, self.width * self.columns
        maps = np.zeros((len(self.markers), size, size))
        for p, count in enumerate(fixed.used.sum(axis=1)):
            maps[p, :, :count] = np.linalg.qr(fixed.to_standard[p, :, :count]).Q
        return maps

    def mean_space(self, marker: int) -> Float[np.ndarray, "width*columns fixed"]:
        """Return one marker's `mean_maps` without the columns of zeros."""
        return self.mean_maps[marker][:, self.mean_maps[marker].any(axis=0)]

    @cached_property
    def fixed_map(self) -> Float[np.ndarray, "fixed terms*columns"]:
        """The user's fixed effects are this times the flattened M, plus `fixed_offset`."""
        return block_diagonal(list(self.fixed_stacks.to_user))[self.fixed_stacks.used.ravel()]

    @cached_property
    def fixed_offset(self) -> Float[np.ndarray, " fixed"]:
        """Each marker's centre in the place of its intercept, and zeros elsewhere."""
        centres = zip(self._fixed, self.marker_centre, strict=True)
        return np.concatenate([np.eye(len(fixed))[0] * centre for fixed, centre in centres])

    @cached_property
    def random_map(self) -> Float[np.ndarray, "random terms"]:
        """The matrix that turns all the standard random effects into the user's."""
        return block_diagonal(list(self.random_stacks.to_user))[self.random.ravel()]

    def places(self, covariance: Covariance) -> np.ndarray:
        """Return where each of `random_labels` stands in a covariance on the user's scale."""
        if isinstance(covariance, Factored):
            return np.flatnonzero(self.random)
        return np.arange(len(self.random_labels))

    def to_user(self, mixed: MixedParameters) -> tuple[Any, Any, Any]:
        """Return the user's fixed effects, covariance and residual SDs, in NumPy or JAX."""
        maps, sigma = self.fixed_stacks, mixed.covariance
        markers, _, size = maps.to_user.shape
        blocks = mixed.fixed_effects.reshape(*mixed.fixed_effects.shape[:-2], markers, size, 1)
        fixed = (maps.to_user @ blocks)[..., *maps.used.nonzero(), 0] + self.fixed_offset
        residual_sd = (mixed.residual_variance**0.5 * self.marker_scale)[..., self.noisy]
        if isinstance(sigma, Factored):
            return fixed, sigma.changed(self.random_stacks.to_user), residual_sd
        return fixed, self.random_map @ sigma @ self.random_map.T, residual_sd

    def to_standard(self, fixed: Any, sigma: Any, residual_sd: Any) -> MixedParameters:
        """Undo `to_user`."""
        maps, random = self.fixed_stacks, self.random_stacks
        # A place of padding reads some other effect, which its column of zeros then cancels.
        place = maps.used.cumsum().reshape(maps.used.shape) - 1
        blocks = maps.to_standard @ (fixed - self.fixed_offset)[..., place, None]
        fixed = blocks.reshape(*blocks.shape[:-3], self.terms, self.columns)
        variance = (residual_sd / self.marker_scale[self.noisy]) ** 2
        if len(self.noisy) < len(self.markers):
            of_all = np.ones((*variance.shape[:-1], len(self.markers)))
            of_all[..., self.noisy], variance = variance, of_all
        if isinstance(sigma, Factored):
            return MixedParameters(fixed, sigma.changed(random.to_standard), variance)
        back = block_diagonal(list(random.to_standard))[:, self.random.ravel()]
        return MixedParameters(fixed, back @ sigma @ back.T, variance)


def _fixed_effects(marker: Marker, coding: Coding) -> list[tuple[Label, int, int]]:
    """List a marker's fixed effects: each one's label, basis function and covariate column."""
    name, functions = marker.expression, marker.path.terms
    effects = [(Label("intercept", name), 0, 0), (Label("slope", name), 1, 0)]
    for k in range(2, len(functions)):
        effects.append((Label("curve", f"{name}: {functions[k]}"), k, 0))
    for listed in as_covariates(marker.covariates):
        for column, covariate in covariate_columns(coding, listed):
            effects.append((Label("marker_covariate", f"{name}: {covariate}"), 0, column))
    for column, covariate in locate(coding.covariates, marker.trend_covariates):
        for k, function in enumerate(functions[1:], 1):
            label = Label("trend_covariate", f"{name}: {covariate} × {function}")
            effects.append((label, k, column))
    return effects
