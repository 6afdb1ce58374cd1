"""A cheap function that is close to the log-posterior, for trajectories to follow.

In the coordinates z in which a normal fit to the posterior is standard, the surrogate is

    log q(z) = −|z|²/2 + f(z).

The correction f is the mean of a Gaussian process that has seen the true gradient at some points.
So it learns the skewness and the tails, and fades far from those points. A poor surrogate makes a
chain slow and never wrong, since Metropolis's rule reads the true density.

The methods take NumPy's arrays or JAX's, and any leading axes.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jc_jax.runtime.arrays import Array, Float, map_arrays, namespace

Vectors = Float[Array, "... parameters"]

STEPS = 4
"""The steps of a trajectory."""
ANGLES = (0.45 * np.pi, 0.65 * np.pi)
"""The range of a trajectory's length. In a normal density π/2 gives an independent draw. A little
more gives a negative correlation, which offsets the positive one that rejections bring."""

_LENGTH = 5.0
"""The kernel's squared length scale, per parameter. It is long, so f is nearly a polynomial."""
_NOISE = 1e-3
"""The variance of a gradient's error, as a share of the kernel's. It keeps the solution stable."""
_SOLVER_STEPS = 100
"""More steps would fit the known points better, but new ones hardly."""
_RIDGE, _PRECISIONS = 10.0, (0.5, 2.0)
"""The points that the last normal part is worth, and the most that a fit rescales its precision."""
_GOOD, _FAIR, _HOPELESS = 0.5, 0.7, 3.0
"""Limits of `_misfit`. A surrogate is used after a fair test and then a good one, since a variance
near zero can pass one test by luck. It is given up after a hopeless one."""
_LEAST_ROUND = 50
"""The fewest points that make a fair test."""
_CLOUD, _TRAJECTORIES = 1500, 3
"""The points that search the surrogate's tails, and the trajectories that each takes in a round."""
_NEGLIGIBLE = 10.0
"""A point is not learnt if its log(posterior / q) lies this far below the median. No chain goes
there, and its steep gradient would spoil the fit."""


class Surrogate(NamedTuple):
    """The normal part, y = `centre` + z·`preconditioner`, and its correction.

    With x = z·`metric` and the kernel kⱼ = exp(−|x − xⱼ|²/2) at the `points` xⱼ,

        f = Σⱼ kⱼ·aⱼ'(x − xⱼ),

    for the `weights` aⱼ.
    """

    centre: Float[Array, " parameters"]
    preconditioner: Float[Array, "parameters parameters"]
    whitener: Float[Array, "parameters parameters"]
    """The inverse of `preconditioner`."""
    metric: Float[Array, "parameters parameters"]
    points: Float[Array, "points parameters"]
    weights: Float[Array, "points parameters"]

    @classmethod
    def normal(cls, centre: np.ndarray, preconditioner: np.ndarray) -> Self:
        """A surrogate with no correction."""
        none, identity = np.zeros((0, len(centre))), np.eye(len(centre))
        return cls(centre, preconditioner, np.linalg.inv(preconditioner), identity, none, none)

    def to_y(self, z: Vectors) -> Vectors:
        """Go from the standard coordinates to the sampler's."""
        return self.centre + z @ self.preconditioner

    def to_z(self, y: Vectors) -> Vectors:
        """Go from the sampler's coordinates to the standard ones."""
        return (y - self.centre) @ self.whitener

    def correction(self, z: Vectors) -> tuple[Float[Array, "..."], Vectors]:
        """Give f and its gradient, which in x is Σⱼ kⱼ·[aⱼ − (x − xⱼ)·aⱼ'(x − xⱼ)]."""
        x, points, weights = z @ self.metric, self.points, self.weights
        kernel = _kernel(x, points)
        summands = kernel * (x @ weights.T - (points * weights).sum(axis=1))
        value = summands.sum(axis=-1)
        return value, (kernel @ weights + summands @ points - value[..., None] * x) @ self.metric.T

    def log_density(self, z: Vectors) -> Float[Array, "..."]:
        """Give log q, up to a constant."""
        return self.correction(z)[0] - 0.5 * (z**2).sum(axis=-1)

    def glide(self, z: Vectors, momentum: Vectors, angle: Array) -> tuple[Vectors, Vectors]:
        """Follow Hamilton's equations under q, for a time `angle`.

        The normal part of q turns (z, momentum) in a circle, which is done exactly. The correction
        kicks the momentum in the middle of each step. So the map is reversible and keeps volume.
        """
        xp, step = namespace(z), angle / STEPS
        cos, sin = xp.cos(step / 2), xp.sin(step / 2)
        for _ in range(STEPS):
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
            momentum = momentum + step * self.correction(z)[1]
            z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
        return z, momentum

    def moved(self, z: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Move points z toward a density that is a little wider than q, by a few trajectories.

        That density is about q to the power 1/T. The temperature T raises the mean of |z|² by about
        two thirds of its SD, in any dimension. The points only show where to look, so single
        precision will do, and no trajectory is rejected.
        """
        single, z = map_arrays(np.float32, self), z.astype(np.float32)
        temperature = 1 + z.shape[1] ** -0.5
        for _ in range(_TRAJECTORIES):
            momentum = temperature**0.5 * generator.standard_normal(z.shape, z.dtype)
            z, _ = single.glide(z, momentum, np.float32(generator.uniform(*ANGLES, (len(z), 1))))
        return z.astype(float)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draw points y that are spread a little more widely than q."""
        z = generator.standard_normal((count, len(self.centre)))
        return self.to_y(self.moved(z, generator))

    def fitted(self, y: np.ndarray, gradient: np.ndarray) -> Self:
        """Fit the normal part, and then the correction, to the log-posterior's gradients at y."""
        normal = self._renormalised(self.to_z(y), gradient @ self.preconditioner.T)
        return normal._corrected(normal.to_z(y), gradient @ normal.preconditioner.T)

    def _renormalised(self, z: np.ndarray, gradient: np.ndarray) -> Self:
        """Find the normal density whose gradient in z, b − A·z, fits best by least squares.

        A ridge draws it toward the present one, which has b = 0 and A = I.
        """
        design, identity = np.c_[np.ones(len(z)), z], np.eye(z.shape[1])
        squares = design.T @ design + _RIDGE * np.eye(design.shape[1])
        solution = np.linalg.solve(squares, design.T @ (gradient + z))
        b, slopes = solution[0], solution[1:]
        precisions, axes = np.linalg.eigh(identity - (slopes + slopes.T) / 2)
        root = (axes / np.sqrt(precisions.clip(*_PRECISIONS))) @ axes.T
        return self.normal(self.to_y(b @ root @ root), root @ self.preconditioner)

    def _corrected(self, z: np.ndarray, gradient: np.ndarray) -> Self:
        """Fit f to the log-posterior's gradients in z.

        The kernel is shortest in the directions in which the normal part errs most. The weights
        solve a linear system with a row for each entry of each gradient. MINRES solves it without
        forming it, preconditioned by its first term, the kernel's matrix.
        """
        from scipy.sparse.linalg import LinearOperator, minres

        count, wanted = len(z), gradient + z
        errors, axes = np.linalg.eigh(wanted.T @ wanted / count)
        scale = (errors + 0.05 * errors.mean() + 1e-12) ** 0.25
        scale /= np.sqrt(_LENGTH * (scale**2).sum())
        x = z @ axes * scale
        kernel = _kernel(x, x)
        inverse = np.linalg.inv(kernel + _NOISE * np.eye(count))

        def gradients(a: np.ndarray) -> np.ndarray:
            summands = kernel * (x @ a.T - (x * a).sum(axis=1))
            return kernel @ a + summands @ x - summands.sum(axis=1)[:, None] * x + _NOISE * a

        def operator(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            return LinearOperator((z.size,) * 2, lambda a: function(a.reshape(z.shape)).ravel())

        in_x = (wanted @ axes / scale).ravel()
        system, steps = operator(gradients), _SOLVER_STEPS
        solution, _ = minres(system, in_x, rtol=1e-9, maxiter=steps, M=operator(inverse.dot))
        return self._replace(metric=axes * scale, points=x, weights=solution.reshape(z.shape))

    def padded(self) -> Self:
        """Add points with no weight, so that all surrogates of a model share compiled code."""
        padding = [(0, capacity(len(self.centre)) - len(self.points)), (0, 0)]
        points, weights = (np.pad(array, padding) for array in (self.points, self.weights))
        return self._replace(points=points, weights=weights)


def capacity(parameters: int) -> int:
    """The most points that a surrogate learns from."""
    return min(max(25 * parameters, 400), 1000)


def can_learn(parameters: int, budget: int) -> bool:
    """Whether so many evaluations are enough to fit a surrogate, and then to test it twice."""
    return min(budget, capacity(parameters)) >= 6 * parameters


def learn(
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    surrogate: Surrogate,
    budget: int,
    generator: np.random.Generator,
) -> Surrogate | None:
    """Improve a surrogate in rounds. The result is None if it does not come close enough.

    A cloud of points follows the surrogate. Each round tests the surrogate at the outermost points
    of that cloud, since the tails are the hardest part to learn, and then learns those points too.
    `evaluate` gives the log-posterior and its gradient at each row y. It is asked for at most
    `budget` rows, the first of which are typical draws from the surrogate as it is given.
    """
    size = len(surrogate.centre)
    budget = min(budget, capacity(size))
    least = min(max(2 * size, _LEAST_ROUND), budget // 3)
    cloud = generator.standard_normal((_CLOUD, size))
    z, known, spent = cloud[:least], np.zeros((2, 0, size)), 0
    last = np.inf
    while True:
        y = surrogate.to_y(z)
        log_density, gradient = evaluate(y)
        log_ratio = log_density - surrogate.log_density(z)
        if not (np.isfinite(log_ratio).all() and np.isfinite(gradient).all()):
            return None
        if (misfit := _misfit(log_ratio)) > _HOPELESS:
            return None
        before, last = last, misfit if spent else np.inf  # Typical draws are no test of the tails.
        spent += len(z)
        has_passed = before <= _FAIR and last <= _GOOD
        if not has_passed and budget - spent < least:
            return None
        is_relevant = log_ratio > np.median(log_ratio) - _NEGLIGIBLE
        known = np.hstack([known, np.stack([y, gradient])[:, is_relevant]])
        surrogate = surrogate.fitted(*known)
        if has_passed:
            return surrogate
        cloud = surrogate.moved(cloud, generator)
        count = min(max(spent // 4, least), budget - spent)
        z = cloud[_outermost(surrogate.to_y(cloud), count)]


def _outermost(y: np.ndarray, count: int) -> np.ndarray:
    """The positions of the rows that lie farthest out in the tail of some column, by their rank."""
    ranks = y.argsort(axis=0).argsort(axis=0)
    return np.minimum(ranks, len(y) - 1 - ranks).min(axis=1).argsort(stable=True)[:count]


def _misfit(log_ratio: np.ndarray) -> float:
    """The SD of log(posterior / q) at some points, by their quartiles or by their largest value.

    A few low values cost only rejections. One high value shows a tail that q lacks. A chain would
    seldom reach it and then stick there, so its intervals would be too short in most runs.
    """
    lower, median, upper, largest = np.quantile(log_ratio, [0.25, 0.5, 0.75, 1])
    return float(max((upper - lower) / 1.35, (largest - median) / 3))


def _kernel(x: Vectors, points: Float[Array, "points parameters"]) -> Float[Array, "... points"]:
    """Compute exp(−|x − xⱼ|²/2) for each of the points xⱼ."""
    squares = (x**2).sum(axis=-1, keepdims=True) + (points**2).sum(axis=1)
    return namespace(x).exp(x @ points.T - 0.5 * squares)
