"""What a reader calls each row: its term, with a marker's label in place of its expression."""

from collections.abc import Mapping, Sequence

from jc_jax.data.study import CodedCovariate, Coding
from jc_jax.design.parameters import Label
from jc_jax.model.marker import Marker

_AFTER_A_NAME = (": ", " × ", " in (", " at ", "[")
"""What can follow the expression of a marker or a covariate in a term."""


class Names:
    """The names of rows in printed tables and plots. The tidy table keeps the raw terms."""

    def __init__(
        self, markers: Sequence[Marker], covariates: Mapping[str, str] | None = None
    ) -> None:
        self._covariates = covariates or {}
        self.markers = {marker.expression: marker.name for marker in markers}
        """The name of each marker, by its expression."""
        self.effects = {
            f"{marker.expression}: {term}": f"{marker.name}: {term}"
            for marker in markers
            for term in (marker.path.terms[t] for t in marker.random_terms)
        }
        """The name of each random effect, by its term and in the order of their covariance."""

    def of(self, label: Label) -> str:
        """A row's name, with its form if that is not the marker's plain value."""
        parameter, term, form, _ = label
        if parameter in ("baseline", "hazard_covariate"):
            return term if parameter == "baseline" else _renamed(term, self._covariates)
        if parameter in ("correlation", "error_correlation"):
            return self._pair(term, self.effects if parameter == "correlation" else self.markers)
        if form not in ("", "value") and f": {form}" not in term:
            term = f"{term}: {form}"
        term = _renamed(term, self.markers)
        if self._covariates and parameter in ("association", "marker_covariate", "trend_covariate"):
            before, mark, rest = term.partition(" × " if parameter == "association" else ": ")
            term = before + mark + _renamed(rest, self._covariates)
        return term

    def _pair(self, term: str, names: dict[str, str]) -> str:
        """Rename both sides of a term "a ~ b". Each cut is tried, since a name may hold " ~ "."""
        parts = term.split(" ~ ")
        for cut in range(1, len(parts)):
            pair = " ~ ".join(parts[:cut]), " ~ ".join(parts[cut:])
            if all(side in names for side in pair):
                return " ~ ".join(names[side] for side in pair)
        return term


def _renamed(term: str, names: Mapping[str, str]) -> str:
    """Rename the longest expression that starts a term, since one may begin with another."""
    for end in range(len(term) * bool(names), 0, -1):
        start, rest = term[:end], term[end:]
        if start in names and (not rest or rest.startswith(_AFTER_A_NAME)):
            return names[start] + rest
    return term


def references(labels: Sequence[Label], markers: Sequence[Marker], coding: Coding) -> list[str]:
    """The reference level with which each row is compared, or "" for a row of no factor."""
    reference_levels = _first_levels((*coding.covariates, *coding.time_varying))
    known = {}
    for marker in markers:
        for term, level in reference_levels.items():
            prefixed = f"{marker.expression}: {term}"
            known["marker_covariate", prefixed] = level
            known |= {("trend_covariate", f"{prefixed} × {t}"): level for t in marker.path.terms}

    for marker, marker_coding in zip(markers, coding.markers, strict=False):
        for term, level in _first_levels(marker_coding.covariates).items():
            known["visit_covariate", f"{marker.expression}: {term}"] = level

    def of(label: Label) -> str:
        if label.parameter == "hazard_covariate":  # The term may end with its times.
            terms = label.term, *(label.term.rpartition(word)[0] for word in (" in (", " at "))
            return next((reference_levels[term] for term in terms if term in reference_levels), "")
        if label.parameter != "association":
            return known.get((label.parameter, label.term), "")
        return next(
            (level for term, level in reference_levels.items() if f" × {term}" in label.term), ""
        )

    return [of(label) for label in labels]


def _first_levels(covariates: Sequence[CodedCovariate]) -> dict[str, str]:
    """The reference level of each term that is an indicator of a factor's level."""
    return {
        term: factor.levels[0] for factor in covariates if factor.levels for term in factor.terms
    }


def factor_references(coding: Coding) -> list[str]:
    """A sentence that gives the reference level of every factor, if there is any."""
    of_visits = (covariate for marker in coding.markers for covariate in marker.covariates)
    levels = {
        f"{covariate.expression} = {covariate.levels[0]}": None
        for covariate in (*coding.covariates, *coding.time_varying, *of_visits)
        if covariate.levels
    }
    return [f"Reference level{'s' * (len(levels) > 1)}: {'; '.join(levels)}."] if levels else []
