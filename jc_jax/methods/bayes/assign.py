"""The prior of each parameter of a design: the user's on their scale, or else the default."""

import numpy as np

from jc_jax.design import Design
from jc_jax.design.markers.covariance import Factored
from jc_jax.design.markers.paths import block_diagonal
from jc_jax.design.parameters import Label, MixedParameters
from jc_jax.design.table import variance_label
from jc_jax.errors import DataError
from jc_jax.guards.limits import MANY
from jc_jax.guards.text import listing, quote
from jc_jax.likelihood.constraints import MeanPaths, ResidualVariances, numbered
from jc_jax.likelihood.coordinates import FreeBlock, Position
from jc_jax.methods.bayes.density import (
    CorrelationPrior,
    HorseshoePrior,
    JointPrior,
    LinearCells,
    PriorCells,
)
from jc_jax.methods.bayes.factors import FactorPrior
from jc_jax.methods.bayes.priors import OF_PATHS, Horseshoe, Prior, Priors, parameter_of
from jc_jax.terms.parameters import EFFECT_SCALE

LEVEL_SCALE = 5.0
"""The SD of the default normal prior of a baseline or of a mean path, on the standard scale."""
_SCALES = dict.fromkeys(("association", "hazard_covariate"), EFFECT_SCALE)
"""The SD of the default normal prior of each kind of row in the hazard or in a mean path."""
_SCALES |= dict.fromkeys(("baseline", *OF_PATHS), LEVEL_SCALE)
_AMONG_MANY = 0.5
"""The SD of the normal prior whose fit guides the sampler of a horseshoe. Under a wider one many
markers all but separate the events, far from where the horseshoe has its weight."""
_SD = Prior("Exponential", (1.0,), 0.0)
"""The default prior of the SD of a random effect, and of a residual SD."""
_CONCENTRATION = 2.0
"""The concentration of the default LKJ prior."""
_LEAST_ROOT = 0.02
"""A start lies this far from a boundary of ψ, which its prior never reaches."""


class Assignment:
    """The prior of one design.

    Each standard coefficient is its own row on the user's scale plus a sum of other rows, and no
    two depend on each other. So a user's prior for some rows is their exact marginal prior.

    Attributes
    ----------
    prior : JointPrior
    families : tuple of str
        The family of each of the prior's groups of cells.
    """

    def __init__(self, design: Design, priors: Priors, information: float) -> None:
        """`information` is about the events' information on one standard association."""
        self._design, self._given = design, dict(priors)
        self._check_keys()
        hazard, paths = design.hazard, design.paths
        variances = [variance_label(*effect) for effect in paths.random_labels]
        noise, blocks = paths.noise_labels, design.psi.block_of_each
        self._power = np.array([block.constraint.power for block in blocks])
        self._of_psi = dict(zip(design.psi.labels, blocks, strict=True))
        linear = [*hazard.labels, *paths.fixed_labels, *design.psi.labels]
        labels = [*linear, *variances, *noise]
        chosen = [self._prior_of(label) for label in labels]
        is_users = np.array([isinstance(prior, Prior) for prior in chosen])
        self._count = count = len(linear)
        resolved = [
            prior or self._default(label) for prior, label in zip(chosen, labels, strict=True)
        ]
        limits = [(getattr(p, "low", -np.inf), getattr(p, "high", np.inf)) for p in resolved]
        low, high = np.array(limits).T
        self._bounded = (np.isfinite(low) | np.isfinite(high))[:count]
        linear_cells, units = self._linear_cells(is_users[:count])
        covariance, spreads = self._covariance(is_users[count : count + len(variances)])
        of_noise = np.where(is_users[count + len(variances) :], paths.marker_scale[paths.noisy], 1)
        unit = np.concatenate([units, spreads, of_noise])
        members: dict[str, list] = {}
        for position, prior in enumerate(resolved):
            if isinstance(prior, Prior):
                members.setdefault(prior.family, []).append((position, *prior.arguments))
        self.families = tuple(sorted(members))
        tables = [np.array(members[family]).T for family in self.families]
        groups = tuple((table[0].astype(int), tuple(table[1:])) for table in tables)
        cells = PriorCells(low, high, unit, groups)
        variance = ResidualVariances.of(paths)
        of_sds = FreeBlock(numbered(variance.has_sd, len(variances)), variance)
        self.prior = JointPrior(
            cells, linear_cells, covariance, of_sds, self._horseshoe(information)
        )

    def anchor(self, guess: MixedParameters, measured: np.ndarray) -> None:
        """With factors, choose Λ's anchor rows. `measured` counts each marker's values."""
        if isinstance(sigma := guess.covariance, Factored):
            apart = np.diagonal(sigma.blocks, axis1=1, axis2=2) + guess.residual_variance[:, None]
            weight = np.sqrt(measured[:, None] / apart).ravel()
            anchored = FactorPrior.near(self._design.paths, sigma, weight)
            self.prior = self.prior._replace(covariance=anchored)

    def start(self, guess: Position) -> np.ndarray:
        """Find a y near a guess, within the priors' limits. A whole Σ loses its correlations."""
        (low, high, unit, _), linear, covariance, _, horseshoe = self.prior
        at, count, plain = guess.markers, self._count, self._power == 1
        theta, psi = guess.parameters.hazard, guess.parameters.psi
        psi = np.where(plain, psi, np.abs(psi).clip(_LEAST_ROOT) ** (1 / self._power))
        standard = np.r_[theta, at.fixed_effects.ravel() @ linear.means.matrix, psi]
        spreads, free = covariance.start(at.covariance)
        residual_sds = np.sqrt(at.residual_variance[self._design.paths.noisy])
        linear_values = np.where(
            self._bounded, linear.to_prior @ standard + linear.offset, standard
        )
        value = np.r_[linear_values, np.r_[spreads, residual_sds] * unit[count:]]
        margin = np.minimum(0.1 * unit, (high - low) / 10)
        value = np.select([value <= low, value >= high], [low + margin, high - margin], value)
        value[:count] = value[:count].clip((low + margin)[:count], (high - margin)[:count])
        # This inverts `PriorCells.constrain`.
        gaps = np.where(np.isfinite([low, high]), [value - low, high - value], unit)
        y = np.where(np.isfinite(low) | np.isfinite(high), np.log(gaps[0] / gaps[1]), value)
        y = np.where(np.isfinite(high) & ~np.isfinite(low), -y, y)
        return np.concatenate([y, free, np.zeros(horseshoe.scales if horseshoe else 0)])

    def _prior_of(self, label: Label) -> Prior | Horseshoe | None:
        """The user's prior for a row, under the most specific key that names it."""
        return next((self._given[key] for key in _keys(label) if key in self._given), None)

    def _default(self, label: Label) -> Prior:
        if label.parameter.startswith("var_") or label in self._design.paths.noise_labels:
            return _SD
        if label in self._of_psi:
            return Prior(*self._of_psi[label].prior)
        return Prior("Normal", (0.0, _SCALES[label.parameter]))

    def _check_keys(self) -> None:
        """Refuse a prior whose key names no row of this model."""
        labels = self._design.table.labels
        for key in self._given:
            rows = [_keys(label) for label in labels if label.parameter == parameter_of(key)]
            if not any(key in keys for keys in rows):
                parameters = dict.fromkeys(label.parameter for label in labels)
                valid = [keys[0] for keys in rows] or list(parameters)
                raise DataError(
                    f"priors has the key {quote(key)}, but the model has no such row. It has "
                    f"{listing(valid, 12)}."
                )

    def _linear_cells(self, is_users: np.ndarray) -> tuple[LinearCells, np.ndarray]:
        """The maps of the cells of θ, the fixed effects and ψ, and the cells' units.

        A cell is on the user's scale if it is bounded, and a prior is if it `is_users`.
        """
        hazard, paths = self._design.hazard, self._design.paths
        means, identity = MeanPaths.of(paths), np.eye(self._count)
        units = self._design.psi.unit
        of_means = paths.fixed_map @ means.matrix
        to_user = block_diagonal([hazard.to_user.matrix, of_means, np.diag(units)])
        offset = np.concatenate([hazard.offset, paths.fixed_offset, np.zeros(len(units))])
        unit = np.where(self._bounded, np.abs(np.diag(to_user)), 1.0)
        to_cells = np.where(self._bounded[:, None], to_user, identity)
        to_standard = np.linalg.inv(to_cells / unit[:, None]) / unit
        to_prior = np.where(is_users[:, None], to_user, identity)
        shift, offset = offset * self._bounded, offset * is_users
        return LinearCells(to_standard, shift, to_prior, offset, means, self._power), unit

    def _covariance(self, is_users: np.ndarray) -> tuple[CorrelationPrior, np.ndarray]:
        """The prior of a whole Σ, and the units of its cells.

        A user's prior on any part of Σ puts all of it in the terms of the user's random effects.
        """
        paths, lkj = self._design.paths, self._given.get("correlation")
        random = paths.random.ravel()
        basis, concentration = np.eye(paths.terms)[:, random], _CONCENTRATION
        scale = np.linalg.norm(paths.random_map, axis=1)
        if isinstance(lkj, Prior):
            dimension, concentration = lkj.arguments
            if dimension != len(is_users):
                raise DataError(
                    f"The LKJ prior has dimension {dimension:g}, but the model has {len(is_users)} "
                    f"random effects. Use LKJ({len(is_users)}, {concentration:g})."
                )
        if is_users.any() or lkj is not None:
            basis = basis @ np.linalg.inv(paths.random_map[:, random] / scale[:, None])
        covariance = CorrelationPrior(basis, np.where(is_users, 0.5, 1.0), concentration)
        return covariance, np.where(is_users, scale**2, 1)

    def _horseshoe(self, information: float) -> HorseshoePrior | None:
        """Any horseshoe, with a global scale that suits the expected number of signals."""
        prior, size = self._given.get("association"), len(self._design.hazard.features)
        if not isinstance(prior, Horseshoe):
            return None
        if prior.expected >= size:
            raise DataError(
                f"Horseshoe(expected={prior.expected:g}) needs more associations than that, and "
                f"the model has {size}. Expect fewer, or leave the horseshoe out."
            )
        # Equation 3.12 of Piironen and Vehtari.
        scale = prior.expected / (size - prior.expected) / np.sqrt(information)
        zeros, plain = np.zeros(size), _AMONG_MANY if size >= MANY else EFFECT_SCALE
        return HorseshoePrior(scale, prior.slab_scale, prior.slab_df, zeros, zeros, plain)


def _keys(label: Label) -> tuple[str, ...]:
    """The keys that name a row: by itself, for every cause, and with all of its kind."""
    return f"{label.parameter}[{label.key}]", f"{label.parameter}[{label.term}]", label.parameter
