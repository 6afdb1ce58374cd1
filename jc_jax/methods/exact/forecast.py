"""How long an exact fit will take, from the time of one evaluation and a count of those to come.

The counts are typical ones, from fits of the models in benchmarks/. A forecast is rough, since a
hard model takes more rounds and finer rules.
"""

from time import perf_counter

from jc_jax.likelihood.study.likelihood import Likelihood
from jc_jax.methods.duration import LONG, foresee, may_tell
from jc_jax.methods.exact import Exact
from jc_jax.methods.exact.search.guess import first_guess
from jc_jax.methods.exact.search.objective import Objective
from jc_jax.methods.exact.search.preconditioner import MOST_MEASURED
from jc_jax.methods.exact.search.sampling import SIZE, USUAL_SAMPLES, is_worth_sampling
from jc_jax.runtime.kernel import on_cpu

_SEARCH, _AFTER_A_SAMPLE, _FOR_A_FACTOR = 50, 20, 40
"""The evaluations of a search, of one that a sample has prepared, and of starting each factor."""
_FOR_A_FIT_OF_THE_HAZARD = 5
"""A penalty's path takes about 5 evaluations' time for each resample, and ten times that a fold."""
_FINE_RULES = 60
"""With measurements in the integral, the fine rules cost as much as so many rough evaluations."""
_MARGIN = 30
"""No evaluation is timed if the fit would be quick even on a machine this many times as slow."""


def foresee_fit(likelihood: Likelihood, options: Exact) -> None:
    """Tell the user now if maximising this likelihood, and its standard errors, will take long."""
    if not may_tell():
        return
    quadrature, parameters = likelihood.plain_quadrature(), _count_parameters(likelihood)
    evaluations = _count_evaluations(likelihood, options, parameters)
    at_least = evaluations * likelihood.rough_seconds(quadrature)
    if at_least * _MARGIN < LONG:
        return
    remedy = _remedy(likelihood, options, parameters)
    if on_cpu() and (at_least := at_least / likelihood.resources.workers) > LONG:
        foresee(2 * at_least, remedy)  # There is no need to wait for the compiler.
        return
    # A few thousand subjects show the speed. Their first evaluation compiles, and is not timed.
    timed = likelihood
    if likelihood.subjects > 2 * SIZE:
        timed = likelihood.of_subjects(
            likelihood.study.event_time.argsort()[:: likelihood.subjects // SIZE]
        )
    point = timed.at(first_guess(timed), timed.plain_quadrature())
    start = perf_counter()
    point.moved_to(point.position.x)
    seconds = (perf_counter() - start) * likelihood.size / timed.size
    foresee(evaluations * seconds, remedy)


def _count_parameters(likelihood: Likelihood) -> int:
    design = likelihood.design
    return len(design.table.labels) + design.paths.terms * int(design.model.factors or 0)


def _count_evaluations(likelihood: Likelihood, options: Exact, parameters: int) -> float:
    """Count the work of a fit, in evaluations of everyone by the first quadrature rule."""
    design, study = likelihood.design, likelihood.study
    search, hessian = float(_SEARCH), float(parameters)
    if options.is_penalised:
        penalty, hessian = options.penalty, 0
        resamples = penalty.resamples if penalty.mixture else 0
        fits = resamples + (0 if penalty.strength else 10 * penalty.folds)
        search += _FOR_A_FIT_OF_THE_HAZARD * (10 + fits)
    elif parameters > MOST_MEASURED and design.model.factors:
        hessian = 4 * len(design.hazard.labels)
    elif is_worth_sampling(Objective(likelihood)):
        search = _AFTER_A_SAMPLE
        if likelihood.subjects >= 2 * USUAL_SAMPLES * SIZE:
            hessian *= USUAL_SAMPLES * SIZE / likelihood.subjects
    if not options.is_penalised and (study.weight is not None or study.cluster is not None):
        hessian += parameters  # The subjects' scores take as many evaluations again.
    search += _FOR_A_FACTOR * int(design.model.factors or 0)
    return search + hessian + _FINE_RULES * likelihood.integrates_measurements


def _remedy(likelihood: Likelihood, options: Exact, parameters: int) -> str:
    """Name what makes this model slow, and the options that would make it quick."""
    model, rank = likelihood.design.model, likelihood.arrangement.rank
    remedies = []
    if rank > 4:
        markers, which = list(range(len(model.markers))), "markers"
        if likelihood.integrates_measurements:
            markers = [term.path.marker for term in likelihood.terms.measurements]
            which = "markers that are censored or not normal"
        has_slopes = (likelihood.design.paths.random[markers].sum(axis=1) > 1).any()
        how = f"random='intercept' for the {which}" if has_slopes else f"fewer {which}"
        remedies.append(f"Its integral has {rank} dimensions, and {how} would lower that.")
    if options.is_penalised:
        if options.penalty.strength is None or options.penalty.resamples * options.penalty.mixture:
            remedies.append("Penalty(strength=..., resamples=0) spares most of its fits.")
    elif parameters > 2 * _SEARCH:
        how = "method=Exact(penalty=Penalty(0, strength=1)) needs none"
        if not model.factors and not likelihood.integrates_measurements:
            how = "factors='auto' or random='intercept' has fewer"
        remedies.append(f"Standard errors for {parameters:,} parameters take most of it: {how}.")
    if likelihood.subjects > SIZE or not remedies:
        remedies.append(
            "The time grows with the subjects and falls with the cores (workers=), so try a model "
            "on a sample of the subjects first."
        )
    return " ".join(remedies)
