"""The joint likelihood of any hazard of two random effects, by a dense grid and in plain terms."""

import numpy as np
from scipy import special, stats

STEPS = np.linspace(-5.5, 5.5, 41)
Z = np.stack(np.meshgrid(STEPS, STEPS)).reshape(2, -1)
LOG_WEIGHT = special.log_softmax(-(Z**2).sum(axis=0) / 2)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)


class Dense:
    """A fit's tidy estimates, with `eta(beta, paths, subject, time)` for the rest of its hazard.

    `beta` has the associations and then the covariates, and `paths[name](time)` a marker's true
    values [nodes, times]. The baseline is a constant, and `cuts` are where else η may jump.
    """

    def __init__(self, fit, visits, eta, cuts=()):
        self.fit, self.visits, self.eta, self.cuts = fit, visits, eta, cuts
        self.table = table = fit.tidy()
        self.effects = np.linalg.cholesky(fit.covariance().to_numpy()) @ Z
        self.is_effect = table.parameter.isin(["association", "hazard_covariate"])
        self.beta = table.estimate[self.is_effect].to_numpy()

    def of(self, parameter, marker=None):
        rows = self.table[self.table.parameter == parameter]
        return rows.estimate[rows.term.str.startswith(marker or "")].to_numpy()

    def paths(self, subject):
        effects, paths = iter(self.effects[:, :, None]), {}
        for marker in self.fit.model.markers:
            name = marker.expression
            level = self.of("intercept", name) + next(effects)
            slope = self.of("slope", name) + (next(effects) if marker.random == "slope" else 0)
            if len(shifts := self.of("marker_covariate", name)):
                level = level + shifts @ [subject.age, subject.age**2]
            paths[name] = lambda time, level=level, slope=slope: level + slope * time
        return paths

    def log_density(self, rows):
        """Of a subject's measurements and random effects, at each node."""
        total, paths = LOG_WEIGHT, self.paths(rows.iloc[0])
        for marker in self.fit.model.markers:
            name = marker.expression
            x, y = paths[name](rows.time.to_numpy()), rows[name].to_numpy()
            if marker.family == "normal":
                each = stats.norm.logpdf(y, x, self.of("residual_sd", name))
            elif marker.family == "poisson":
                each = stats.poisson.logpmf(y, np.exp(x))
            else:
                edges, y = np.r_[-np.inf, 0, self.of("threshold"), np.inf], y.astype(int)
                each = np.log(special.expit(edges[y + 1] - x) - special.expit(edges[y] - x))
            total = total + each.sum(axis=1)
        return total

    def log_hazards(self, beta, subject, time):
        """[causes, nodes, times]"""
        eta = self.eta(beta, self.paths(subject), subject, time)
        baselines = self.of("baseline")[:, None, None]
        return baselines + np.reshape(eta, (len(baselines), Z.shape[1], len(time)))

    def log_survival(self, beta, subject, start, stop):
        if (grid := self.fit.grid) is not None:
            starts = np.array(grid[:-1])[np.array(grid[1:]) <= stop]
            eta = self.log_hazards(beta, subject, starts[starts >= start])
            return stats.norm.logsf(eta[0]).sum(axis=1)
        edges = np.unique(np.clip([start, *self.cuts, stop], start, stop))
        half = np.diff(edges)[:, None] / 2
        time, weight = (edges[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()
        return -(np.exp(self.log_hazards(beta, subject, time).clip(max=50)) @ weight).sum(axis=0)

    def log_likelihoods(self, betas):
        totals = np.zeros(len(betas))
        for _, rows in self.visits.groupby("id"):
            subject, density = rows.iloc[0].astype(object), self.log_density(rows)
            subject["rows"], cause, end = rows, int(subject.event), subject.event_time
            for k, beta in enumerate(betas):
                if self.fit.grid is None:
                    outcome = self.log_survival(beta, subject, 0, end)
                    if cause:
                        outcome += self.log_hazards(beta, subject, np.array([end]))[cause - 1, :, 0]
                else:
                    outcome = self.log_survival(beta, subject, 0, end - 1e-9 * cause)
                    if cause:
                        start = np.array([np.ceil(end) - 1])
                        outcome += stats.norm.logcdf(self.log_hazards(beta, subject, start))[
                            0, :, 0
                        ]
                totals[k] += special.logsumexp(density + outcome)
                if self.fit.model.entry:
                    reached = self.log_survival(beta, subject, 0, subject.entry)
                    totals[k] -= special.logsumexp(LOG_WEIGHT + reached)
        return totals

    def assert_at_the_maximum(self, tolerance=0.01):
        """The log-likelihood is the fit's, and is flat along the sum of the effects' moves."""
        errors = self.table.std_error[self.is_effect].to_numpy()
        move = 0.01 * errors * np.resize([1, -0.7, 0.4], len(errors))
        here, ahead, behind = self.log_likelihoods([self.beta, self.beta + move, self.beta - move])
        assert abs(here - self.fit.log_likelihood) < tolerance
        # Along that line, the maximum is within 0.02 of its standard error.
        assert abs(ahead - behind) / 2 < 0.02 * np.sqrt(2 * here - ahead - behind)

    def risks(self, visits, landmark, horizon):
        risks = []
        for _, rows in visits[visits.time <= landmark].groupby("id"):
            subject, density = rows.iloc[0].astype(object), self.log_density(rows)
            subject["rows"] = rows
            then, later = (
                special.logsumexp(density + self.log_survival(self.beta, subject, 0, time))
                for time in (landmark, horizon)
            )
            risks.append(-np.expm1(later - then))
        return np.array(risks)

    def population_risk(self, subjects, horizon):
        people = (subject for _, subject in subjects.iterrows())
        survival = [self.log_survival(self.beta, subject, 0, horizon) for subject in people]
        return 1 - np.exp(LOG_WEIGHT + np.array(survival)).sum(axis=1).mean()
