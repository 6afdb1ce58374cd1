"""Fits with chosen parameters, and their predictions by brute force on the user's own scale."""

import numpy as np
import pandas as pd
from scipy import special, stats

import jc_jax as jc
from jc_jax.data.prepare.pipeline import prepare
from jc_jax.design.parameters import UserParameters
from jc_jax.design.scaling import Scaling
from jc_jax.methods.base import Estimate
from jc_jax.methods.record import Record

GRID = np.arange(5.0)
COLUMNS = {"id": "id", "time": "time", "event_time": "event_time", "event": "event"}
NO_EVENT = {
    "probit": lambda eta: special.ndtr(-eta),
    "logit": lambda eta: special.expit(-eta),
    "cloglog": lambda eta: np.exp(-np.exp(np.minimum(eta, 50))),
}
TWO = ["x1", jc.Marker("x2", random="intercept")]


def model_of(markers=TWO, **options):
    return jc.JointModel(markers, **{**COLUMNS, "grid": GRID.tolist(), **options})


def study_table(subjects=120, seed=0):
    """Visits with both kinds of covariate, off the grid, with gaps, and far from unit scale."""
    table = jc.simulate(
        subjects,
        2,
        association=[0.4, 0.2],
        covariates={"age": "normal", "arm": ["a", "b", "c"]},
        time_varying={"switched": "switch"},
        jitter=0.3,
        missing=0.1,
        censoring=0.2,
        seed=seed,
    )
    return table.assign(age=2 + 0.5 * table.age, x2=1 + 0.6 * table.x2)


def two_centres():
    """Visits in the centre "old", which is followed to time 4, and in "new", which closes at 1."""
    visits = jc.simulate(900, 1, grid=None, covariates={"centre": ["old", "new"]})
    closes = np.where(visits.centre == "new", 1.0, 4.0)
    return visits.assign(
        event=visits.event * (visits.event_time <= closes),
        event_time=np.minimum(visits.event_time, closes),
    )[visits.time <= closes]


def invented_fit(model, table, *, draws=0, spread=0.1, method=None, change=None):
    """A fit with arbitrary parameters. `change` alters them, and then the draws about them."""
    study, rng, method = prepare(model, table), np.random.default_rng(1), method or jc.Exact()
    design = method.design(model, study.coding, Scaling.of(study.histories))
    baseline = design.hazard.baseline.any(axis=1)
    hazard = np.where(baseline, -2.0, 0.1) + rng.uniform(0, 0.3, len(baseline))
    parameters = UserParameters(hazard, np.zeros(len(hazard)))
    if method.models_markers:
        size = len(design.paths.random_labels)
        scale = np.array([0.6 if t == "intercept" else 0.2 for _, t in design.paths.random_labels])
        factor = scale[:, None] * rng.normal(size=(size, size + 3)) / np.sqrt(size + 3)
        fixed = [
            rng.uniform(0.5, 1) if label.parameter == "intercept" else rng.uniform(-0.1, 0.1)
            for label in design.paths.fixed_labels
        ]
        noise = np.linspace(0.7, 0.5, len(design.paths.noisy))
        parameters = UserParameters(*parameters[:2], np.array(fixed), factor @ factor.T, noise)
    if change:
        change(parameters)
    many = parameters.map(lambda a: np.repeat(a[None], draws, axis=0)[None])
    many.hazard[...] += spread * rng.normal(size=many.hazard.shape)
    if method.models_markers:
        many.fixed[...] += 0.2 * spread * rng.normal(size=many.fixed.shape)
        many.covariance[...] *= np.exp(spread * rng.normal(size=(1, draws, 1, 1)))
    estimate = Estimate(parameters, draws=many if draws else None)
    record = Record(design, method, 0, 0.95, study.usage, study.fingerprint, estimate, None)
    return jc.Fit(record, study)


class BruteForce:
    """One patient's random effects on a dense grid, weighted by prior times likelihood."""

    def __init__(self, fit, visits, landmark, parameters=None, points=41):
        self.design, self.model, self.landmark = fit._record.design, fit.model, landmark
        self.parameters = parameters or fit._record.estimate.parameters
        self.visits = visits[visits.time <= landmark]
        self.facts = pd.get_dummies(visits.iloc[:1]).astype(float).iloc[0]
        size = len(self.parameters.covariance)
        z = np.linspace(-6.5, 6.5, points)[np.indices((points,) * size).reshape(size, -1)]
        self.effects = np.linalg.cholesky(self.parameters.covariance) @ z
        self.weight = np.exp(-0.5 * (z**2).sum(axis=0))
        for marker, sd in zip(self.model.markers, self.parameters.residual_sd, strict=True):
            seen = self.visits.dropna(subset=marker.expression)
            true = self.path(marker, seen.time.to_numpy())
            self.weight *= stats.norm.pdf(seen[[marker.expression]], true, sd).prod(axis=0)

    def covariate(self, term):
        return self.facts.get(term.replace("[", "_").removesuffix("]"), 0.0)

    def coefficients(self, marker):
        """The mean coefficients [terms, 1], and the deviations [terms, points]."""
        terms, name = marker.path.terms, marker.expression
        mean, own = np.zeros((len(terms), 1)), np.zeros((len(terms), self.effects.shape[1]))
        for label, value in zip(self.design.paths.fixed_labels, self.parameters.fixed, strict=True):
            of, _, rest = label.term.partition(": ")
            covariate, _, term = rest.partition(" × ")
            if of != name:
                continue
            if label.parameter.endswith("covariate"):
                mean[terms.index(term or "intercept")] += value * self.covariate(covariate)
            else:
                mean[terms.index(rest or label.parameter)] += value
        for (of, term), values in zip(self.design.paths.random_labels, self.effects, strict=True):
            if of == name:
                own[terms.index(term)] = values
        return mean, own

    def path(self, marker, times):
        return marker.path.basis(times, (0, 4)) @ sum(self.coefficients(marker))

    def alive(self, switched=None):
        """The chance of surviving to each grid time, [times, points]."""
        eta, starts = np.zeros((4, len(self.weight))), GRID[:-1]
        hazard = self.design.hazard
        for j, (label, value) in enumerate(zip(hazard.labels, self.parameters.hazard, strict=True)):
            if label.parameter == "baseline":
                eta[hazard.baseline[j]] += value
            elif label.term == "switched":
                held = [self.visits.switched[self.visits.time <= t].iloc[-1] for t in starts]
                eta += value * np.array(held if switched is None else switched)[:, None]
            elif label.parameter == "hazard_covariate":
                eta += value * self.covariate(label.term)
            else:
                eta += value * self.feature(hazard.features[j], starts)
        return np.vstack([np.ones(eta.shape[1]), NO_EVENT[self.model.link](eta).cumprod(axis=0)])

    def feature(self, feature, starts):
        total, association = 0, feature.association
        for marker in (self.model.markers[p] for p in feature.markers):
            mean, own = self.coefficients(marker)
            seen = own if association.form.startswith("random") else mean + own
            total += association.loading(marker.path, starts, (0, 4)) @ seen / len(feature.markers)
        if association.interaction:
            total *= self.covariate(feature.label.term.split(" × ")[1])
        if feature.interval is not None:
            total *= (np.arange(4) == feature.interval)[:, None]
        return total

    def survival(self, switched=None):
        curve = self.alive(switched) @ self.weight
        return curve[self.landmark < GRID] / np.interp(self.landmark, GRID, curve)

    def moments(self, values, evidence):
        """The mean and SD of each row of `values`, given evidence with a chance at each point."""
        weight = self.weight * evidence / (self.weight @ evidence)
        mean = values @ weight
        return mean, np.sqrt((values - mean[:, None]) ** 2 @ weight)
