"""Equation 4 as it is written: an integral over every random effect, in the user's units."""

import itertools

import numpy as np
from scipy import linalg, special, stats

HAZARDS = {
    "probit": special.ndtr,
    "logit": special.expit,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


def slope(path, t):
    return (path(t + 1e-6) - path(t)) / 1e-6


def average(path, t):
    """Exact for a path of degree three or less, on a grid that starts at zero."""
    return (path(0.0) + 4 * path(t / 2) + path(t)) / 6


def line(t):
    return np.stack([np.ones_like(t), t], axis=-1)


def log_likelihood(fit, subject, bases, predictor, shift=lambda row, t: 0.0, order=6):
    """One subject's log-likelihood at the fit's estimates.

    `bases` has each marker's functions of time, and `shift` gives what covariates add to the first
    marker. `predictor(paths, effects, visit, k)` lists what the hazard's coefficients other than
    baselines multiply in interval k.
    """
    table, markers, grid = fit.tidy(), fit.model.markers, fit.grid
    estimates = {name: rows.estimate.to_numpy() for name, rows in table.groupby("parameter")}
    curves, row = iter(estimates.get("curve", ())), subject.iloc[0]
    extra = np.r_[estimates.get("marker_covariate", []), estimates.get("trend_covariate", [])]
    means = [
        np.r_[
            estimates["intercept"][p],
            estimates["slope"][p],
            [next(curves) for _ in marker.path.terms[2:]],
        ]
        for p, marker in enumerate(markers)
    ]
    sizes = [len(marker.random_terms) for marker in markers]
    covariance = _covariance(table, markers)

    def mean_path(p, t):
        moved = np.dot(extra, shift(row, t)) if p == 0 and extra.size else 0.0
        return bases[p](t) @ means[p] + moved

    loadings, residuals, noise = [], [], []
    for p, marker in enumerate(markers):
        seen = subject.dropna(subset=marker.expression)
        time = seen.time.to_numpy()
        loadings.append(bases[p](time)[:, : sizes[p]])
        residuals += list(seen[marker.expression] - mean_path(p, time))
        noise += [estimates["residual_sd"][p]] * len(time)
    loading, residuals, noise = linalg.block_diag(*loadings), np.array(residuals), np.array(noise)

    # Any placement of the nodes is valid. This one, in units of Σ's root, needs few of them.
    root = np.real(linalg.sqrtm(covariance))
    scaled = loading @ root / noise[:, None]
    spread = np.linalg.inv(np.eye(len(root)) + scaled.T @ scaled)
    near = stats.multivariate_normal(spread @ scaled.T @ (residuals / noise), spread)
    points, weights = special.roots_hermitenorm(order)
    index = np.array(list(itertools.product(range(order), repeat=len(root))))
    z = near.mean + points[index] @ np.linalg.cholesky(spread).T
    total = np.log(weights / weights.sum())[index].sum(axis=1) - near.logpdf(z)
    total += -0.5 * (z**2).sum(axis=1) - len(root) / 2 * np.log(2 * np.pi)
    total += -0.5 * ((residuals / noise - z @ scaled.T) ** 2).sum(axis=1)
    total -= np.log(noise * np.sqrt(2 * np.pi)).sum()

    effects = np.split(z @ root, np.cumsum(sizes)[:-1], axis=1)
    paths = [
        lambda t, p=p: mean_path(p, np.array(t)) + effects[p] @ bases[p](np.array(t))[: sizes[p]]
        for p in range(len(markers))
    ]
    coefficients = np.r_[estimates["association"], estimates.get("hazard_covariate", [])]
    for k, (start, end) in enumerate(itertools.pairwise(grid)):
        failed = bool(row.event) and start < row.event_time <= end
        if exposure := 1 if failed else np.clip((row.event_time - start) / (end - start), 0, 1):
            terms = predictor(paths, effects, subject[subject.time <= start].iloc[-1], k)
            eta = estimates["baseline"][k] + sum(
                c * x for c, x in zip(coefficients, terms, strict=True)
            )
            hazard = HAZARDS[fit.model.link](eta)
            total += exposure * np.log(np.maximum(hazard if failed else 1 - hazard, 1e-300))
    return special.logsumexp(total)


def _covariance(table, markers):
    value = table.set_index(["parameter", "term"]).estimate
    names, sds = [], []
    for marker in markers:
        for term in (marker.path.terms[t] for t in marker.random_terms):
            names.append(f"{marker.expression}: {term}")
            straight = term in ("intercept", "slope")
            key = (f"var_{term}", marker.expression) if straight else ("var_curve", names[-1])
            sds.append(value[key] ** 0.5)
    correlation = np.eye(len(names))
    for a, b in itertools.combinations(range(len(names)), 2):
        correlation[a, b] = correlation[b, a] = value["correlation", f"{names[a]} ~ {names[b]}"]
    return correlation * np.outer(sds, sds)
