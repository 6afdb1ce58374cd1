"""What a reader must know about a maximum: boundaries, flat directions, and its quadrature."""

from typing import Any

import numpy as np

from jc_jax.data.validate.derived import has_derived_marker
from jc_jax.design.markers.covariance import Factored, marker_blocks
from jc_jax.families import FAMILIES, LIMITS
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import listing, quote
from jc_jax.likelihood.hessian import HessianSample
from jc_jax.likelihood.quadrature.tables import SMOOTH
from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.exact.inference.subspace import SETTLED
from jc_jax.methods.exact.search.verdict import Maximum
from jc_jax.methods.flags import RowFlags
from jc_jax.numerics.status import Status

_ZERO = 1e-7
"""A variance counts as zero below this share of itself plus its marker's residual variance."""
_NO_NOISE = 1e-10
"""A residual variance counts as zero below this, on the standard scale."""
_UNBOUNDED = 1e8
"""A size or a number of degrees of freedom counts as infinite above this."""
_AT_A_KINK = 4
"""No rule converges quickly across a kink. One that misses its tolerance by less than this factor
gets a note, and no warning."""
_HALF_CHI_SQUARED = 1.92
"""The loss of log-likelihood at the limits of a 95% interval."""


class Caveats(RowFlags):
    """The flags, warnings, `notes` and diagnostic `details` of one maximum."""

    def __init__(self, likelihood: Likelihood, maximum: Maximum, estimates: np.ndarray) -> None:
        super().__init__(likelihood.design.table.labels, most_named=5)
        self._design, self._maximum = likelihood.design, maximum
        self._at, self._markers = maximum.point.position.parameters, maximum.point.position.markers
        self._histories = likelihood.study.histories
        self._finite = np.isfinite(estimates)
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}
        if not maximum.converged:
            self._unfinished()
            return
        self._quadrature()
        self._upper_bound()
        self._covariance()
        self._noise()
        self._families(estimates)

    def add_flat(self, rows: np.ndarray) -> None:
        """Name the rows along which the Hessian is not negative, unless a boundary explains it."""
        if (rows := rows & self._finite & ~self.no_error).any():
            self._flag(rows, "not identified")
            self.warnings.append(
                f"The likelihood is flat in {self._names(rows)}, so other values fit as well and "
                "no standard error is given. A marker with one value a subject cannot separate "
                "its noise from its random effects. Simplify the model, as by random='intercept'."
            )

    def add_partial_hessian(self, directions: int, change: float) -> None:
        """Report that the Hessian was measured only in the directions that the hazard needs."""
        self.no_error[len(self._at.hazard) :] = True
        self.details |= {"hessian_directions": directions, "hessian_error": change}
        self.notes.append(
            f"With {len(self._maximum.point.position.x):,} parameters, only the hazard's have "
            "standard errors. They allow for the error of all the others. For the markers' own, "
            "use the bootstrap."
        )
        if change > 5 * SETTLED:
            self.warnings.append(
                f"The standard errors had not settled, and last rose by {change:.0%}, so they may "
                "be too small. Use the bootstrap, or a penalty."
            )

    def add_sampled_hessian(self, sampled: HessianSample) -> None:
        """Report that the Hessian was measured on a sample of a large study."""
        self.details |= {"hessian_subjects": sampled.subjects, "sampling_error": sampled.error}
        self.notes.append(
            "The estimates use every subject. The standard errors use the curvature of a sample of "
            f"{sampled.subjects:,}, which leaves each uncertain by about {sampled.error:.1%} of "
            "itself. Exact(tolerance=1e-4) takes everyone's."
        )

    def add_changes(self, tests: list[dict[str, Any]]) -> None:
        """Keep the tests of proportional hazards, which the printed table shows."""
        self.details |= {"change_over_time": tests} if tests else {}

    def _unfinished(self) -> None:
        """Say why a search was given up, if that is known."""
        diverged = self._maximum.status == Status.DIVERGED
        if diverged:  # The table marks every row of a search that stalled by itself.
            self._flag(self._finite, "not converged")
        if self._maximum.run_off:
            self.warnings.append(self._maximum.run_off.complaint)
            self.details["search_stopped_by"] = "the correction for delayed entry"
        if not (unsettled := self._maximum.unsettled):
            return
        names = listing([self._design.hazard.labels[j].key for j in unsettled])
        state = "grew for next to no gain in likelihood" if diverged else "had not settled"
        self.details["search_stopped_by"] = f"the association of {names}"
        self.warnings.append(
            f"The association of {names} {state}, so no estimate of this fit is to be used. This "
            "happens when a path, or a difference between markers, hardly varies between subjects, "
            "or when the markers all but separate the events. Fit again with fewer of these terms."
            + self._for_many
        )

    @property
    def _for_many(self) -> str:
        """Further advice for a model with many markers, and else nothing."""
        advice = " For many markers, use Exact(penalty='ridge') or 'lasso'"
        advice += ", and give the model factors='auto'." if not self._design.model.factors else "."
        return advice * (len(self._design.model.markers) >= MANY)

    def _quadrature(self) -> None:
        """Describe the quadrature rule, and warn if it did not meet its tolerance."""
        check, rule = self._maximum.check, self._maximum.checked
        nodes, rank = rule.size, rule.rank
        product = "graded " * rule.is_graded + "Gauss-Hermite"
        product += " and trapezoidal" * (rule.table is not SMOOTH)
        self.details |= {
            "quadrature_rule": "quasi-Monte Carlo" if rule.is_sampled else product,
            "quadrature_dimensions": rank,
            "quadrature_nodes": nodes,
            "quadrature_error": check.error,
        }
        if check.holds or self._maximum.status != Status.CONVERGED:
            return
        has_kink = any(part.atom == "hinge" for part in self._design.term.parts)
        if rule.table is not SMOOTH and check.shift <= check.tolerance * (
            _AT_A_KINK if has_kink else 1
        ):
            self.notes.append(
                f"The log-likelihood has a quadrature error of about {check.change:.2g}, which "
                f"moves no estimate by more than {check.shift:.2g} standard errors."
            )
        else:
            self._flag(self._kind == "association", "quadrature not settled")
            self.warnings.append(
                f"The quadrature did not settle within {nodes:,} nodes in {rank} dimensions. Its "
                f"last refinement moved the estimates by {check.shift:.2g} standard errors, and "
                f"the log-likelihood by {check.change:.2g}. If that is too much, use fewer random "
                "terms or coefficients by interval, or a larger Exact(max_nodes=...)."
            )

    def _upper_bound(self) -> None:
        """Warn if an infinite θ lies within the 95% limits of the likelihood ratio."""
        loss = self._maximum.loss_at_infinity
        if loss < _HALF_CHI_SQUARED and self._maximum.status == Status.CONVERGED:
            self._flag(np.arange(len(self._kind)) < len(self._at.hazard), "size not bounded")
            self.warnings.append(
                "The events are nearly separated by the markers' true paths. A hazard that is a "
                f"mere step loses only {loss:.2g} in log-likelihood, so its coefficients have no "
                "upper limit, whatever their intervals say. Use method='bayes', or bootstrap=500."
            )

    def _factored_covariance(self, sigma: Factored) -> None:
        """Flag each marker whose block of Σ = ΛΛ' + D is singular. A singular D is no fault."""
        paths, noise = self._design.paths, self._markers.residual_variance
        blocks = marker_blocks(sigma, paths.width) + ~paths.random[:, None] * np.eye(paths.width)
        is_singular = np.linalg.eigvalsh(blocks)[:, 0] < 100 * _ZERO * (blocks[:, 0, 0] + noise)
        effects, factors = int(paths.random.sum()), len(sigma.loadings.T)
        self.details |= {"random_effects": effects, "factors": factors}
        if not is_singular.any():
            return
        marked = sigma._replace(blocks=np.where(is_singular[:, None, None], np.nan, sigma.blocks))
        at = self._at._replace(markers=self._markers._replace(covariance=marked))
        rows = np.isnan(self._design.table.values(self._design.to_user(at))) & self._finite
        self._flag(rows, "boundary", withhold=rows)
        names = [paths.markers[p].expression for p in np.flatnonzero(is_singular)]
        self.notes.append(
            f"Some combination of the random effects of {listing(names)} does not vary at the "
            "maximum, so their variances and correlations are on a boundary."
        )

    def _covariance(self) -> None:
        """Flag the variances and correlations if Σ is singular."""
        paths, noise = self._design.paths, self._markers.residual_variance
        if isinstance(self._markers.covariance, Factored):
            self._factored_covariance(self._markers.covariance)
            return
        random = np.flatnonzero(paths.random)
        covariance = self._markers.covariance[np.ix_(random, random)]
        scale = np.sqrt(np.diag(covariance) + noise[random // paths.width])
        rank = int((np.linalg.eigvalsh(covariance / scale / scale[:, None]) > _ZERO).sum())
        self.details |= {"random_effects": len(random), "covariance_rank": rank}
        if rank == len(random):
            return
        correlations = self._kind == "correlation"
        self._flag(np.char.startswith(self._kind, "var_") | correlations, "boundary")
        # A row that stands on its own limit has a derivative of zero, and so a false certainty.
        ordinary = self._design.to_user(self._at)
        covariance = np.asarray(ordinary.covariance)
        unit = paths.random_map[:, random] * scale
        is_zero = np.diag(covariance) < _ZERO * np.vecdot(unit, unit)
        marked = ordinary._replace(covariance=np.where(np.diag(is_zero), np.nan, covariance))
        values = self._design.table.values(marked)
        self.no_error |= np.isnan(values) | (correlations & (np.abs(values) > 1 - _ZERO))
        finding = (
            f"The covariance of the random effects is singular, with rank {rank} of {len(random)}, "
            "so the intervals of variances and correlations cannot be relied on."
        )
        if has_derived_marker(paths.markers, self._histories):  # The data's warning has the cause.
            self.notes.append(finding)
        else:
            self.warnings.append(
                f"{finding} For those, use method='bayes'. Drop a random term only if the AIC is "
                "lower without it."
            )

    def _families(self, estimates: np.ndarray) -> None:
        """Note a size or degrees of freedom with no upper bound, which gives a simpler family."""
        for family, simpler in LIMITS.items():
            parameter = FAMILIES[family].parameter
            if (rows := (self._kind == parameter) & (estimates > _UNBOUNDED)).any():
                self._flag(rows, "boundary", withhold=rows)
                self.notes.append(
                    f"The likelihood rises without end in {self._names(rows)}, so "
                    f"family={quote(simpler)} gives the same fit."
                )

    def _noise(self) -> None:
        """Warn of each residual SD that is zero."""
        rows = np.isin(self._kind, ("residual_sd", "residual_scale"))
        rows[rows] = self._markers.residual_variance[self._design.paths.noisy] < _NO_NOISE
        if rows.any():
            self._flag(rows, "boundary", withhold=rows)
            self.warnings.append(
                f"The maximum has zero for {self._names(rows)}: the paths pass through every "
                "value. Either the marker has no noise, or a subject has too few values to tell "
                "noise from random effects. Try random='intercept', or enter it as a covariate."
            )
