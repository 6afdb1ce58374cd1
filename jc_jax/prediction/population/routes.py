"""The routes by which a model lets a covariate change the risk, and those that it rules out.

The direct route leads into the hazard, as a covariate, a stratum or an interaction. The indirect
route leads through a marker's mean path. A route that the model lacks contributes exactly zero
whatever the data say, and the total effect then lacks it too.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jc_jax.design import Design
from jc_jax.design.scaling import locate
from jc_jax.guards.text import listing, quote
from jc_jax.model.association import Association
from jc_jax.model.covariate import Covariate
from jc_jax.prediction.population.scenarios import Scenarios

ASSUMED = "assumed to be zero"
"""The note on a part that the model rules out altogether."""


class Routes:
    """The routes that a model closes to each level of a covariate, apart from the reference.

    A cause's hazard, or a marker's path, is closed to a level if it reads none of the columns of
    the design that `changed` between the reference and that level.
    """

    def __init__(self, design: Design, scenarios: Scenarios) -> None:
        self._design, self._covariate = design, scenarios.covariate
        self._in_hazard = sorted({p for f in design.hazard.features for p, _ in f.readings})
        self._closed_hazards: dict[Any, list[str]] = {}
        self._closed_paths: dict[Any, list[int]] = {}
        for level, columns in zip(scenarios.levels[1:], scenarios.columns[1:], strict=True):
            changed = (columns != scenarios.columns[0]).any(axis=1)
            causes, markers = design.model.causes, self._in_hazard
            self._closed_hazards[level] = [c for c in causes if not self._enters_hazard(c, changed)]
            self._closed_paths[level] = [p for p in markers if not self._enters_path(p, changed)]

    def note(self, quantity: str, level: Any) -> str:
        """Say what the model takes for granted in one row of the table, or return "" if nothing."""
        if quantity == "risk":
            return ""
        hazards, paths = self._closed_hazards[level], self._closed_paths[level]
        no_direct = len(hazards) == len(self._design.model.causes)
        no_indirect = len(paths) == len(self._in_hazard)
        if {"direct": no_direct, "indirect": no_indirect}.get(quantity, no_direct and no_indirect):
            return ASSUMED
        lacking = []
        if hazards and quantity != "indirect":
            lacking.append("the direct part" + f" on {listing(hazards, 3, str)}" * (not no_direct))
        if paths and quantity != "direct":
            through = f" through {listing(self._names(paths), 3, str)}"
            lacking.append("the indirect part" + through * (not no_indirect))
        return f"lacks {' and '.join(lacking)}" if lacking else ""

    def warning(self) -> str:
        """Return one warning that names all the closed routes, or "" if all are open."""
        model, name = self._design.model, quote(self._covariate)
        hazards = list(dict.fromkeys(c for closed in self._closed_hazards.values() for c in closed))
        paths = sorted({p for closed in self._closed_paths.values() for p in closed})
        routes, remedies = [], []
        if hazards:
            routes.append("no direct effect" + f" on {listing(hazards)}" * model.competes)
            remedies.append(f"{name} among the covariates of the hazard")
        if paths:
            routes.append(f"no indirect effect through {listing(self._names(paths), 3)}")
            remedy = f"Marker(..., covariates={name}, trend_covariates={name})"
            if not all(self._readers(p) for p in paths):
                remedy += " and association='value', since random effects leave out the mean path"
            remedies.append(remedy)
        if not routes:
            return ""
        return (
            f"The model allows {name} {' and '.join(routes)}. That is assumed, not estimated, so "
            "the total lacks any such effect and may be wrong by more than its limits show. To "
            f"estimate it, fit with {', and with '.join(remedies)}."
        )

    def _names(self, markers: Iterable[int]) -> list[str]:
        return [self._design.model.markers[p].name for p in markers]

    def _changes(self, expressions: Iterable[str | Covariate], changed: np.ndarray) -> bool:
        """Say whether any of some covariates has a column that `changed`."""
        columns = locate(self._design.coding.covariates, expressions)
        return any(changed[column] for column, _ in columns)

    def _enters_hazard(self, cause: str, changed: np.ndarray) -> bool:
        """Say whether a cause has a changed column as a covariate, a stratum or an interaction."""
        design, model = self._design, self._design.model.of_cause(cause)
        strata = [design.coding.covariates[-1].expression] if model.strata else []
        interacts = (changed[f.column] for f in design.hazard.features if f.label.cause == cause)
        return self._changes([*model.covariates, *strata], changed) or any(interacts)

    def _readers(self, p: int) -> list[Association]:
        """List the associations that see the mean path of the marker at the position `p`."""
        readings = (pair for feature in self._design.hazard.features for pair in feature.readings)
        return [form for marker, form in readings if marker == p and not form.deviation_only]

    def _enters_path(self, p: int, changed: np.ndarray) -> bool:
        """Say whether an association sees a term of a marker's mean path that the level moves."""
        paths, times = self._design.paths, self._design.hazard.times
        marker = paths.markers[p]
        moved = np.full(len(marker.path.terms), self._changes(marker.trend_covariates, changed))
        moved[0] = self._changes(marker.covariates, changed)
        loadings = (form.loading(marker.path, times, paths.span) for form in self._readers(p))
        return any(loading[:, moved].any() for loading in loadings)
