"""Tests of the hazard's form: is each effect straight, the same at all times, and in everyone?

Each is a score test of one added term: a square, a product with time, or the product of a marker
and a covariate. `posterior` has the subjects' residuals, `terms` the columns that are added,
`scores` the tests, and `remedies` the words.

One fault shows in several tests, as when arms that cross also change a marker's effect. So after
the clearest fault, the others are tested again as if that one had been mended.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

from jc_jax.checks.findings import Finding
from jc_jax.checks.hazard_form import remedies
from jc_jax.checks.hazard_form.posterior import PosteriorRows, case_cohort
from jc_jax.checks.hazard_form.remedies import Question
from jc_jax.checks.hazard_form.scores import Added, CauseRows, ScoreTests
from jc_jax.checks.hazard_form.terms import Effect, HazardTerms
from jc_jax.checks.sample import block_size
from jc_jax.data.study import Study
from jc_jax.design import Design
from jc_jax.design.hazard.features import Feature
from jc_jax.design.markers.working import with_working_values
from jc_jax.design.parameters import StandardParameters

CLEAR = 0.01
"""The level of the tests, which all of them share."""
MOST_MARKERS, MOST_LEVELS = 20, 12
"""The strongest markers that are tested, and the most levels of a category that is."""
_MOST_SUBJECTS, _FEWEST_SUBJECTS = 8000, 500
_NUMBERS = 2**20
"""The subjects, times their columns and their markers' nodes, that a sample may have."""
_FEWEST_EVENTS = 10


def hazard_terms(
    design: Design, whole: Study, at: StandardParameters, among: Sequence[int]
) -> list[HazardTerms]:
    """Score a sample of a study. Give the effects of each cause, with the markers `among` some."""
    widest = max(len(cause.covariates) for cause in design.hazard.causes)
    columns = len(among) * (widest + 12) + 2 * widest
    most = min(_MOST_SUBJECTS, block_size(design), _NUMBERS // columns // 4)
    who, weight = case_cohort(whole, max(most, _FEWEST_SUBJECTS))
    study = whole.take(who)
    if design.models_markers:
        study = replace(study, histories=with_working_values(design, study.histories, at))
    posterior = PosteriorRows(design, at, study)
    causes = range(len(design.hazard.causes))
    return [HazardTerms(CauseRows(posterior, cause, weight), among) for cause in causes]


def form_findings(
    design: Design, study: Study, at: StandardParameters, among: Sequence[int], takes_all: bool
) -> list[Finding]:
    """Test the form of every cause's hazard. `takes_all` is whether the method fits any remedy."""
    asked = []
    for terms in hazard_terms(design, study, at, among):
        rows = terms.rows
        if rows.posterior.study.of_cause(rows.cause).is_case.sum() >= _FEWEST_EVENTS:
            asked.append((terms, list(_questions(terms))))
    level = CLEAR / max(sum(len(questions) for _, questions in asked), 1)
    return [
        remedies.finding(terms, study, question, added, level, takes_all)._replace(
            is_explained=is_explained
        )
        for terms, questions in asked
        for question, added, is_explained in _answers(terms, questions, level)
    ]


def _questions(terms: HazardTerms) -> Iterator[Question]:
    """Yield each question that the model has not answered already by an option."""
    covariates = [effect for effect in terms.covariates if len(effect.lines) < MOST_LEVELS]
    for effect in (*terms.markers, *covariates):
        if _may_curve(effect):
            yield Question(remedies.STRAIGHT, effect, [terms.square(effect)])
        if not effect.changes_with_time:
            over_time = [line.times(terms.rank_of_time) for line in effect.lines]
            yield Question(remedies.CONSTANT, effect, over_time)
    for marker in terms.markers:
        given = {term.association.interaction for term in marker.terms if isinstance(term, Feature)}
        for covariate in (covariate for covariate in covariates if covariate.name not in given):
            products = [marker.lines[0].times(line.mean) for line in covariate.lines]
            yield Question(remedies.ALIKE, marker, products, covariate)


def _may_curve(effect: Effect) -> bool:
    """Whether an effect is a straight line, and could be given a shape."""
    first = effect.terms[0]
    if isinstance(first, Feature):
        is_curved = any(f.association.is_curved for f in effect.terms if isinstance(f, Feature))
        return not (is_curved or first.association.shared or first.association.deviation_only)
    return len(effect.lines) == 1 and not first.covariate.is_curved


def _answers(
    terms: HazardTerms, questions: list[Question], level: float
) -> Iterator[tuple[Question, Added, bool]]:
    """Yield each question that has an answer, its test, and whether another fault explains it."""
    if not questions:
        return
    columns = [column for question in questions for column in question.columns]
    tests = ScoreTests(terms.rows, terms.fitted(), columns)
    ends = list(accumulate((len(question.columns) for question in questions), initial=0))
    places = [range(first, last) for first, last in pairwise(ends)]
    answers = {k: added for k, place in enumerate(places) if (added := tests.test(place))}

    def fails(added: Added | None) -> bool:
        return added is not None and added.p_value < level and added.size > remedies.MATTERS

    left = {k: added for k, added in answers.items() if fails(added)}
    explained, mended = set(left), list[int]()
    while left:
        worst = min(left, key=lambda k: (left[k].p_value, -left[k].statistic))
        explained.remove(worst)
        mended += places[worst]
        again = {k: tests.test(places[k], mended) for k in left if k != worst}
        left = {k: added for k, added in again.items() if added and fails(added)}
    for k, added in answers.items():
        yield questions[k], added, k in explained
