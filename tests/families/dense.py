"""The joint model of one marker on a dense grid of its random effects, with SciPy's distributions.

It shares nothing with the package but the names of the rows in the tidy table. The baseline hazard
is constant, and the path straight.
"""

import numpy as np
from scipy import stats
from scipy.special import expit, exprel, logsumexp

import jc_jax as jc

COLUMNS = {"id": "id", "time": "time", "event_time": "event_time", "event": "event"}


def model_of(markers, **options):
    return jc.JointModel(markers, **COLUMNS | {"baseline": "constant"} | options)


def rows_of(fit):
    return {name: rows.estimate.to_numpy() for name, rows in fit.tidy().groupby("parameter")}


class Dense:
    def __init__(self, marker, rows, nodes=161):
        self.marker, self.rows, self.nodes = marker, rows, nodes
        variances = [*rows["var_intercept"], *rows.get("var_slope", [])]
        line = np.linspace(-7, 7, nodes)
        z = np.array(np.meshgrid(*[line] * len(variances))).reshape(len(variances), -1)
        self.log_weight = stats.norm.logpdf(z).sum(axis=0) + len(z) * np.log(line[1] - line[0])
        self.level, self.slope = rows["intercept"] + variances[0] ** 0.5 * z[0], rows["slope"]
        if len(z) > 1:
            rho = rows["correlation"]
            self.slope = self.slope + variances[1] ** 0.5 * (
                rho * z[0] + (1 - rho**2) ** 0.5 * z[1]
            )

    def true(self, time):
        return self.level + self.slope * time

    def cumulative_hazard(self, time):
        alpha = self.rows["association"]
        return (
            np.exp(self.rows["baseline"] + alpha * self.level)
            * time
            * exprel(alpha * self.slope * time)
        )

    def log_density(self, visit):
        rows, y = self.rows, visit["x"]
        shifts = zip(rows.get("visit_covariate", []), self.marker.visit_covariates, strict=True)
        x = self.true(visit["time"]) + sum(delta * visit[name] for delta, name in shifts)
        match self.marker.family:
            case "normal":
                error = stats.norm(x, rows["residual_sd"])
                if visit.get("low", False):
                    return error.logcdf(y)
                return error.logsf(y) if visit.get("high", False) else error.logpdf(y)
            case "student":
                return stats.t.logpdf(y, rows["residual_df"], x, rows["residual_scale"])
            case "poisson":
                return stats.poisson.logpmf(y, np.exp(x))
            case "negative_binomial":
                return stats.nbinom.logpmf(y, rows["size"], 1 / (1 + np.exp(x) / rows["size"]))
        cuts = [-np.inf, 0, *rows.get("threshold", []), np.inf]
        return np.log((expit(cuts[int(y) + 1] - x) - expit(cuts[int(y)] - x)).clip(1e-300))

    def log_joint(self, visits, end, event=False):
        """At each node, for one subject who is followed to `end`."""
        total = self.log_weight - self.cumulative_hazard(end)
        total += event * (self.rows["baseline"] + self.rows["association"] * self.true(end))
        return total + sum(map(self.log_density, visits.dropna(subset="x").to_dict("records")))

    def log_likelihood(self, visits):
        return sum(
            logsumexp(self.log_joint(patient, patient.event_time.iloc[0], patient.event.iloc[0]))
            for _, patient in visits.groupby("id")
        )

    def weights(self, visits, landmark):
        log_joint = self.log_joint(visits[visits.time <= landmark], landmark)
        return np.exp(log_joint - logsumexp(log_joint))

    def survival(self, visits, landmark, time):
        ahead = self.cumulative_hazard(time) - self.cumulative_hazard(landmark)
        return self.weights(visits, landmark) @ np.exp(-ahead)
