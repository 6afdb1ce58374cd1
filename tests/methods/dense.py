"""The estimators' formulae with full matrices, on the user's scale, maximised by SciPy.

Nothing here comes from the package. Arrays have subjects first, and visits padded with NaN.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special


class Block(NamedTuple):
    """One marker: values [subjects, visits], and designs with a last axis of effects."""

    value: np.ndarray
    fixed: np.ndarray
    random: np.ndarray


class Model(NamedTuple):
    fixed: np.ndarray
    covariance: np.ndarray
    """[groups, effects, effects]"""
    residual_sd: np.ndarray

    @classmethod
    def of(cls, parameters):
        return cls(parameters.fixed, parameters.covariance, parameters.residual_sd)


def wide(visits, column, ids):
    """A column of the visits as [subjects, visits], for these subjects in this order."""
    table = visits.assign(visit=visits.groupby("id").cumcount())
    return table.pivot(index="id", columns="visit", values=column).loc[ids].to_numpy(float)


def powers(time, terms):
    return np.nan_to_num(time)[..., None] ** np.arange(terms)


def diagonal(designs):
    """Set each subject's designs along a diagonal."""
    rows, columns = np.cumsum([(0, 0), *(design.shape[1:] for design in designs)], axis=0).T
    whole = np.zeros((len(designs[0]), rows[-1], columns[-1]))
    for p, design in enumerate(designs):
        whole[:, rows[p] : rows[p + 1], columns[p] : columns[p + 1]] = design
    return whole


class Stacked:
    """The `members` of some markers as one regression. A missing value has rows of zeros."""

    def __init__(self, blocks, members=None):
        kept = range(len(blocks)) if members is None else members
        marker = np.repeat(np.arange(len(blocks)), [block.value.shape[1] for block in blocks])
        rows = np.isin(marker, kept)
        value = np.hstack([block.value for block in blocks])[:, rows]
        self.marker, self.seen, self.y = marker[rows], ~np.isnan(value), np.nan_to_num(value)
        self.x = diagonal([block.fixed for block in blocks])[:, rows] * self.seen[..., None]
        self.z = diagonal([block.random for block in blocks])[:, rows] * self.seen[..., None]

    def variance(self, covariance, residual_sd):
        noise = np.where(self.seen, residual_sd[self.marker] ** 2, 1.0)
        return self.z @ covariance @ self.z.mT + noise[..., None] * np.eye(len(self.marker))


def maximum(blocks, group=None, parts=(None,)):
    """Maximise the sum of the Gaussian likelihoods of some sets of markers; by default, of all."""
    parts = [Stacked(blocks, members) for members in parts]
    subjects, _, effects = parts[0].z.shape
    group = np.zeros(subjects, dtype=int) if group is None else group
    member = np.eye(group.max() + 1)[group]
    spread = np.array([np.nanstd(block.value) for block in blocks])
    scale = np.repeat(spread, [block.random.shape[-1] for block in blocks])[:, None]
    lower = np.broadcast_to(np.tri(effects, dtype=bool), (member.shape[1], effects, effects))

    def evaluate(x):
        factor = np.zeros(lower.shape)
        factor[lower] = x[len(blocks) :]
        factor, sd = factor * scale, np.exp(x[: len(blocks)]) * spread
        covariance = factor @ factor.mT
        variances = [part.variance(covariance[group], sd) for part in parts]
        inverses = [np.linalg.inv(variance) for variance in variances]
        weighted = [part.x.mT @ inverse for part, inverse in zip(parts, inverses, strict=True)]
        gram = sum((w @ part.x).sum(axis=0) for w, part in zip(weighted, parts, strict=True))
        cross = sum(np.einsum("ifv,iv", w, part.y) for w, part in zip(weighted, parts, strict=True))
        fixed = np.linalg.lstsq(gram, cross, rcond=1e-13)[0]
        deviance, by_factor, by_noise = 0.0, np.zeros(lower.shape), np.zeros(len(blocks))
        for part, variance, inverse in zip(parts, variances, inverses, strict=True):
            residual = part.y - part.x @ fixed
            solved = np.einsum("iuv,iv->iu", inverse, residual)
            deviance += np.linalg.slogdet(variance)[1].sum() + np.vdot(residual, solved)
            slope = inverse - solved[:, None] * solved[..., None]
            by_factor += 2 * np.tensordot(member, part.z.mT @ slope @ part.z, (0, 0)) @ factor
            diagonal_sums = (np.diagonal(slope, axis1=1, axis2=2) * part.seen).sum(axis=0)
            by_noise += 2 * np.bincount(part.marker, diagonal_sums, len(blocks)) * sd**2
        gradient = np.r_[by_noise, (by_factor * scale)[lower]]
        return deviance / subjects, gradient / subjects, Model(fixed, covariance, sd)

    start = np.r_[np.full(len(blocks), -0.7), (0.4 * np.eye(effects) * lower)[lower]]
    found = optimize.minimize(lambda x: evaluate(x)[:2], start, jac=True, options={"gtol": 1e-7})
    assert np.abs(found.jac).max() < 1e-5
    return evaluate(found.x)[2]


def pairwise(blocks, group=None):
    """Fit each pair, and average whatever more than one of them estimates."""
    markers = np.arange(len(blocks))
    of_fixed = np.repeat(markers, [block.fixed.shape[-1] for block in blocks])
    of_random = np.repeat(markers, [block.random.shape[-1] for block in blocks])
    found = []
    for pair in combinations(markers, min(2, len(blocks))):
        fitted = maximum([blocks[p] for p in pair], group)
        shapes = of_fixed.shape, (len(fitted.covariance), *2 * of_random.shape), markers.shape
        whole = Model(*(np.full(shape, np.nan) for shape in shapes))
        random = np.isin(of_random, pair)
        whole.fixed[np.isin(of_fixed, pair)] = fitted.fixed
        whole.covariance[:, *np.ix_(random, random)] = fitted.covariance
        whole.residual_sd[list(pair)] = fitted.residual_sd**2
        found.append(whole)
    fixed, covariance, variance = (np.nanmean(field, axis=0) for field in zip(*found, strict=True))
    return Model(fixed, covariance, np.sqrt(variance))


def laird_ware(blocks, model):
    """Each subject's empirical Bayes effects (equation 7), and the variance of their error."""
    data, sigma = Stacked(blocks), np.squeeze(model.covariance)
    x, z, inverse = data.x, data.z, np.linalg.inv(data.variance(sigma, model.residual_sd))
    effects = sigma @ z.mT @ inverse @ (data.y - x @ model.fixed)[..., None]
    q = linalg.inv((x.mT @ inverse @ x).sum(axis=0))
    error = sigma - sigma @ z.mT @ (inverse - inverse @ x @ q @ x.mT @ inverse) @ z @ sigma
    return effects[..., 0], error


def calibrated_likelihood(alpha, design, error, failed, exposure):
    """Minus the logarithm of equation 9, and its gradient. Each row is a person-period."""
    pull = error @ alpha
    spread = np.sqrt(1 + pull @ alpha)
    eta, side = design @ alpha / spread, np.where(failed, 1.0, -1.0)
    log_probability = special.log_ndtr(side * eta)
    score = side * np.exp(-0.5 * eta**2 - log_probability) / np.sqrt(2 * np.pi)
    gradient = (exposure * score / spread) @ (design - pull * (eta / spread)[:, None])
    return -exposure @ log_probability, -gradient


def calibrated_maximum(design, error, periods):
    """α, from zero. It is far out where there is no finite maximum."""
    back = linalg.inv(np.linalg.qr(design, mode="r"))
    rows = design @ back, back.T @ error @ back, periods.failed, periods.exposure.to_numpy()
    found = optimize.minimize(
        calibrated_likelihood, np.zeros(len(back)), rows, jac=True, options={"gtol": 1e-11}
    )
    return back @ found.x


def person_periods(people, grid):
    """A row for each interval that a subject enters, with `start`, `failed` and `exposure`."""
    rows = people.loc[people.index.repeat(len(grid) - 1)].reset_index(drop=True)
    rows["subject"] = np.repeat(np.arange(len(people)), len(grid) - 1)
    rows["interval"] = np.tile(np.arange(len(grid) - 1), len(people))
    rows["start"], end = (np.array(grid, float)[rows.interval + step] for step in (0, 1))
    rows["failed"] = (rows.event > 0) & (rows.event_time > rows.start) & (rows.event_time <= end)
    stayed = ((rows.event_time - rows.start) / (end - rows.start)).clip(upper=1)
    rows["exposure"] = stayed.mask(rows.failed, 1.0)
    return rows[rows.exposure > 0].reset_index(drop=True)
