"""Adaptive quadrature: moving a rule's nodes to where each subject's integrand has its mass.

The nodes follow two things that an evaluation of the likelihood reports for each subject. The
`moments` are the mean of (1, z)(1, z)' given all of the subject's data. The `curvature` is about
the mean of −∂² log p/∂z∂z', for the probability p that is being integrated.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jc_jax.runtime.arrays import Array, Float

Moments = Float[np.ndarray, "1+rank 1+rank subjects"]
Curvature = Float[np.ndarray, "rank rank subjects"]

_LEAST_VARIANCE_KEPT = 0.25
"""One adaptation leaves at least this share of a variance. A rule that is too coarse for a subject
puts all their mass on one node, and so reports a variance near zero."""
_MOST_CURVATURE = 100.0
"""A larger curvature comes from nodes that stand far from a subject's mass."""
_LOST = 1.0
"""Nodes have lost a subject if Newton's step is longer than this many SDs."""
_OFFSET = 0.4
"""The largest offset of `Placement.offset`, in SDs. It is half the spacing of a coarse rule, and
costs a smooth integrand nothing."""
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61, 67, 71)


def axes_of(matrix: Float[np.ndarray, "batch rank rank"]) -> Float[np.ndarray, "batch rank rank"]:
    """The eigenvectors of each symmetric matrix, as columns, from the largest eigenvalue down."""
    axes = np.linalg.eigh(matrix)[1][..., ::-1]
    # LAPACK's signs depend on the processor, and a rule's error would follow them.
    return axes * np.sign(np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1))


class Placement(NamedTuple):
    """Where each subject's nodes go: the rule's node x is placed at z = shift + scale·x."""

    shift: Float[Array, "rank subjects"]
    scale: Float[Array, "rank rank subjects"] = None
    """None stands for the identity, in a placement that is not to be adapted."""
    log_volume: Float[Array, " subjects"] = None
    """The log-determinant of `scale`."""

    @classmethod
    def plain(cls, rank: int, subjects: int) -> "Placement":
        """Leave the nodes where the rule has them, in a form that can be `adapted`."""
        scale = np.repeat(np.eye(rank)[:, :, None], subjects, axis=2)
        return cls(np.zeros((rank, subjects)), scale, np.zeros(subjects))

    @classmethod
    def along(
        cls, moments: Moments, curvature: Curvature, slope: Float[np.ndarray, "rank subjects"]
    ) -> "Placement":
        """Place a graded rule on the principal axes of the curvature, the most curved first.

        Along an axis with the eigenvalue λ the variance is 1 / (1 + λ), to first order in λ. Few
        nodes cannot measure a variance, so the measured one is kept between that and
        (1 + λ) / (1 + 2λ). Both ends are 1 − λ, apart from terms in λ².

        If a subject's mass lies beyond all the nodes, as after a wild measurement, the measured
        mean is only the outermost node. That shows in the mean `slope` g of log p: by any rule that
        is in its place, the gradient g − z of the log posterior has a mean of zero. Where it is far
        from zero, the nodes also take Newton's step (g − z) / (1 + λ) along each axis.
        """
        mean, covariance = _mean_and_covariance(moments)
        eigenvalues, axes = _eigh(np.moveaxis(curvature, -1, 0))
        precision = 1 + eigenvalues.clip(0)
        step = np.einsum("iab,ai->ib", axes, slope - mean) / precision
        is_lost = np.vecdot(step**2, precision) > _LOST**2
        mean = mean + np.einsum("iab,ib->ai", axes, step * is_lost[:, None])
        eigenvalues = eigenvalues.clip(0, _MOST_CURVATURE)
        variance = np.einsum("iab,iab->ib", axes, np.einsum("iac,icb->iab", covariance, axes))
        variance = variance.clip(1 / (1 + eigenvalues), (1 + eigenvalues) / (1 + 2 * eigenvalues))
        scale = np.moveaxis(axes * np.sqrt(variance)[:, None], 0, -1)
        return cls(mean, scale, np.log(variance).sum(axis=1) / 2)

    def adapted(self, moments: Moments) -> "Placement":
        """Match the mean and covariance that this placement gave (Naylor and Smith, 1982)."""
        mean, covariance = _mean_and_covariance(moments)
        old = np.moveaxis(self.scale, -1, 0)
        inverse = np.linalg.inv(old)
        eigenvalues, vectors = np.linalg.eigh(inverse @ covariance @ inverse.mT)
        root = old @ vectors * np.sqrt(np.maximum(eigenvalues, _LEAST_VARIANCE_KEPT))[:, None]
        # QR gives Cholesky's factor of root·root' without forming that product.
        scale = np.asarray(np.linalg.qr(root.mT, mode="r")).mT
        scale = scale * np.sign(np.diagonal(scale, axis1=1, axis2=2))[:, None]
        log_volume = np.log(np.diagonal(scale, axis1=1, axis2=2)).sum(axis=1)
        return Placement(mean, np.moveaxis(scale, 0, -1), log_volume)

    def adapted_within(
        self, needs: Int[np.ndarray, " subjects"], moments: Moments, curvature: Curvature
    ) -> "Placement":
        """Adapt the first `needs` dimensions of each subject, and order the axes by curvature.

        The other dimensions are standard normal, and come last.
        """
        rank = len(self.shift)
        used = np.arange(-1, rank)[:, None] < needs
        identity = np.eye(1 + rank)[:, :, None]
        is_known = used & used[:, None] & np.isfinite(moments).all(axis=(0, 1))
        placement = self.adapted(np.where(is_known, moments, identity))
        # A dimension that is needed comes before one that is not, however flat it is.
        curvature = np.nan_to_num(curvature) + 1e-6 * (identity * used)[1:, 1:]
        scale = np.moveaxis(placement.scale, -1, 0)
        axes = axes_of(scale.mT @ np.moveaxis(curvature, -1, 0) @ scale)
        return placement._replace(scale=np.moveaxis(scale @ axes, 0, -1))

    def offset(self, needs: Int[np.ndarray, " subjects"]) -> "Placement":
        """Shift each subject's product rule a little along its first two axes, each differently.

        Subjects who are alike would otherwise have the same error, which adds up. With the offsets
        their errors tend to cancel.
        """
        is_needed = np.arange(len(self.shift))[:, None] < needs
        offsets = (_OFFSET * (2 * self._evenly_spread() - 1) * is_needed)[:2]
        return self._replace(shift=self.shift + (self.scale[:, :2] * offsets).sum(axis=1))

    def rotated(self, needs: Int[np.ndarray, " subjects"]) -> "Placement":
        """Rotate and reflect each subject's quasi-Monte Carlo points, for the same reason."""
        share, scale = self._evenly_spread(), self.scale
        angle = 2 * np.pi * share[0] * (needs > 1)
        plane = (scale[:, 0] + 1j * scale[:, 1]) * np.exp(1j * angle)
        scale = np.concatenate([plane.real[:, None], plane.imag[:, None], scale[:, 2:]], axis=1)
        return self._replace(scale=scale * np.where(share < 0.5, -1, 1)[::-1])

    def _evenly_spread(self) -> Float[np.ndarray, "rank subjects"]:
        """The fractional parts of the multiples of roots of primes, which fill (0, 1) evenly."""
        rank, subjects = self.shift.shape
        return (np.sqrt(_PRIMES[:rank])[:, None] * np.arange(1, 1 + subjects)) % 1


def _eigh(matrix: Float[np.ndarray, "batch rank rank"]) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of symmetric matrices from the largest down, and the eigenvectors as columns.

    Most integrals have two dimensions, where a rotation's angle takes a tenth of LAPACK's time.
    """
    if matrix.shape[-1] != 2:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        return eigenvalues[:, ::-1], vectors[..., ::-1]
    (a, b), (_, d) = matrix.T
    angle, radius = np.arctan2(2 * b, a - d) / 2, np.hypot((a - d) / 2, b)
    cos, sin = np.cos(angle), np.sin(angle)
    eigenvalues = (a + d) / 2 + np.array([radius, -radius])
    return eigenvalues.T, np.array([[cos, sin], [-sin, cos]]).T


def _mean_and_covariance(
    moments: Moments,
) -> tuple[Float[np.ndarray, "rank subjects"], Float[np.ndarray, "subjects rank rank"]]:
    mean = moments[0, 1:]
    return mean, np.moveaxis(moments[1:, 1:] - mean[:, None] * mean, -1, 0)
