"""One straight path and a continuous hazard, by plain sums over random effects and time."""

import numpy as np
from scipy import interpolate, special, stats


def values(fit, parameter):
    table = fit.tidy()
    return table.estimate[table.parameter == parameter].to_numpy()


def spline(knots, heights):
    curve = interpolate.make_interp_spline(knots, heights, bc_type="natural")
    return lambda t: curve(np.clip(t, knots[0], knots[-1]))


class Subject:
    """A lattice of intercepts and slopes, weighted by the prior and by some measurements."""

    def __init__(self, fit, time, value):
        sd = np.sqrt(np.r_[values(fit, "var_intercept"), values(fit, "var_slope")])
        (correlation,), (noise,) = values(fit, "correlation"), values(fit, "residual_sd")
        covariance = np.outer(sd, sd) * [[1, correlation], [correlation, 1]]
        mean = np.r_[values(fit, "intercept"), values(fit, "slope")]
        line = np.column_stack([np.ones(len(time)), time])
        # The lattice stands where the measurements point. Any place would do, given more points.
        spread = np.linalg.inv(np.linalg.inv(covariance) + line.T @ line / noise**2)
        centre = mean + spread @ line.T @ (value - line @ mean) / noise**2
        root, axis = np.linalg.cholesky(spread), np.arange(-7, 7, 0.2)
        self.paths = centre + np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2) @ root.T
        self.log_weight = stats.multivariate_normal(mean, covariance).logpdf(self.paths)
        self.log_weight += stats.norm(self.paths @ line.T, noise).logpdf(value).sum(axis=1)
        self.log_weight += np.log(0.2**2 * np.linalg.det(root))

    def true(self, t):
        return self.paths[:, :1] + self.paths[:, 1:] * t

    def cumulative(self, log_hazard, start, end, jumps=()):
        """By 40 Gauss-Legendre nodes between any two jumps."""
        edges = np.unique(np.clip([start, *jumps, end], start, end))
        nodes, weights = special.roots_legendre(40)
        half = np.diff(edges)[:, None] / 2
        t, w = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
        return np.exp(log_hazard(t, self.true(t))) @ w

    def log_mean(self, log_factor):
        return special.logsumexp(self.log_weight + log_factor)
