"""The parts that set `exact` and `bayes` beside the R packages, on PBC in continuous time.

Each fit, ours or theirs, is timed once in a run, however many rows use it.
"""

import functools

import numpy as np
import pandas as pd

from benchmarks import fits
from benchmarks.peers.packages import LIMIT, PeerFit, fit_in_r
from benchmarks.process import CORES, apart
from benchmarks.rows import Row, Rows, must_and_aim

ONE, THREE, CAUSES = "one marker", "three markers", "two causes"
QUADRATIC = "a quadratic"


@functools.cache
def exact_fit(name: str) -> dict:
    return apart(fits.continuous, name)


@functools.cache
def _peer(package: str, name: str) -> PeerFit | None:
    return fit_in_r(package, name, CORES)


def _against(what: str, ours: float, theirs: PeerFit | None, goals: tuple[float, ...]) -> Row:
    """A peer that was stopped gives a lower bound, which can still meet a target."""
    ratio = (theirs.seconds if theirs else LIMIT) / ours
    figures = f"{ours:.2f} s; {'' if theirs else 'over '}{ratio:.1f}×"
    return what, figures, must_and_aim(ratio, *goals) if goals else ""


def _their_time(package: str, name: str) -> Row:
    if (theirs := _peer(package, name)) is None:
        return f"{package}, {name}", f"over {LIMIT:.0f} s", ""
    figures = f"{theirs.seconds:.1f} s" + ("" if theirs.converged else "; NOT CONVERGED")
    if theirs.ess is not None:
        figures += f"; ESS {theirs.ess:,.0f}; R-hat {theirs.r_hat:.3f}"
    return f"{theirs.version}, {name}", figures, ""


def _estimates(package: str, name: str, ours: pd.DataFrame, theirs: pd.DataFrame) -> Row:
    pairs = (
        f"{a.label} {a.estimate:.3f} ({a.std_error:.3f}) and {b.estimate:.3f} ({b.std_error:.3f})"
        for a, b in zip(ours.itertuples(), theirs.itertuples(), strict=True)
    )
    gap = np.max(np.abs(theirs.estimate - ours.estimate).to_numpy() / ours.std_error.to_numpy())
    figures = f"{'; '.join(pairs)}; at most {gap:.2f} of our SEs apart"
    return f"associations (SE), ours and {package}'s, {name}", figures, ""


def _exact_beside(package: str, name: str, *goals: float) -> Rows:
    yield _their_time(package, name)
    theirs, ours = _peer(package, name), exact_fit(name)
    what = f"`exact` once compiled, against {package}, {name}"
    yield _against(what, ours["seconds"], theirs, goals)
    if theirs:
        yield _estimates(package, name, ours["associations"], theirs.associations)


def _bayes_beside(name: str, *goals: float) -> Rows:
    yield _their_time("JMbayes2", name)
    if (theirs := _peer("JMbayes2", name)) is None:
        return
    ours = apart(fits.bayes, name)
    figures = f"{ours['seconds']:.1f} s, or {ours['first']:.1f} s with compilation; "
    yield f"`bayes`, {name}", figures + f"ESS {ours['ess']:,.0f}; R-hat {ours['r_hat']:.3f}", ""
    warm, cold = (
        ours["ess"] / ours[key] * theirs.seconds / theirs.ess for key in ("seconds", "first")
    )
    yield (
        f"effective samples per second, against JMbayes2, {name}",
        f"{warm:.0f}×, or {cold:.0f}× with our compilation",
        must_and_aim(warm, *goals) if goals else "",
    )
    if name == CAUSES:
        ratio = theirs.seconds / ours["seconds"] * (ours["tail_ess"] >= 400)
        figures = f"least tail ESS of all rows {ours['tail_ess']:,.0f}; {ratio:.1f}×"
        what = f"`bayes` at its defaults, to a tail ESS of 400, against JMbayes2's run, {name}"
        yield what, figures, must_and_aim(ratio, 2, 10)
    yield _estimates("JMbayes2", name, ours["associations"], theirs.associations)


def va_one() -> Rows:
    return _exact_beside("VAJointSurv", ONE, 8, 20)


def va_three() -> Rows:
    return _exact_beside("VAJointSurv", THREE, 70, 200)


def va_causes() -> Rows:
    return _exact_beside("VAJointSurv", CAUSES, 10, 30)


def va_process() -> Rows:
    """Ours includes starting Python, the imports and printing. Theirs is the fit alone."""
    yield _their_time("VAJointSurv", THREE)
    theirs, ours = _peer("VAJointSurv", THREE), fits.new_process(THREE)
    for cache, key, goals in (("a warm cache", "warm", (9, 15)), ("no cache", "cold", (3.5, 8))):
        what = f"a whole new process with {cache}, against VAJointSurv, {THREE}"
        yield _against(what, ours[key], theirs, goals)


def jmbayes2_one() -> Rows:
    return _bayes_beside(ONE)


def jmbayes2_three() -> Rows:
    return _bayes_beside(THREE, 30, 100)


def jmbayes2_causes() -> Rows:
    return _bayes_beside(CAUSES)


def jmbayes2_curve() -> Rows:
    """JMbayes2 has a quadratic. Our spline has twice as many coefficients."""
    yield from _exact_beside("JMbayes2", QUADRATIC)
    theirs = _peer("JMbayes2", QUADRATIC)
    for name, goals in (("a spline", (50,)), ("a spline, and a second marker", ())):
        what = f"`exact` with {name}, against JMbayes2 with {QUADRATIC}"
        yield _against(f"{what}, once compiled", exact_fit(name)["seconds"], theirs, goals)
        yield _against(f"{what}, with compilation", exact_fit(name)["first"], theirs, ())


def joinerml_one() -> Rows:
    return _exact_beside("joineRML", ONE)


def joinerml_three() -> Rows:
    return _exact_beside("joineRML", THREE)


def jm() -> Rows:
    return _exact_beside("JM", ONE)


PARTS = (
    va_one,
    va_three,
    va_causes,
    va_process,
    jmbayes2_one,
    jmbayes2_three,
    jmbayes2_causes,
    jmbayes2_curve,
    joinerml_one,
    joinerml_three,
    jm,
)
