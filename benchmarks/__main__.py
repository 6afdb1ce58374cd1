"""Speed and memory beside the peers, in one run: ``python -m benchmarks [PART ...]``.

Run it on a quiet machine. It prints a Markdown table, and writes build/growth.png.
"""

import functools
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    agreement,
    beside,
    checking,
    classical,
    designs,
    fits,
    peers,
    prediction,
    profile,
    reading,
    readme,
)
from benchmarks.accelerator import gpu
from benchmarks.process import CORES, apart
from benchmarks.rows import Row, Rows, in_classical_fits, must_and_aim, target


@functools.cache
def _classical(name: str = "PBC", cores: int = CORES) -> float:
    """The seconds of one classical estimate: its 33 fits by nlme, and nothing else."""
    design = classical.pbc() if name == "PBC" else classical.table1(designs.named(name)[1])
    return classical.time_fits(design, cores).seconds


def same_estimates() -> Rows:
    found = apart(agreement.measure)
    figures = f"associations {found['association']:.1e}, covariances {found['covariance']:.1e}"
    yield "largest relative difference from R, given the same series", figures, ""


def replicates() -> Rows:
    for name, goals in (("PBC", (1500, 2500)), ("Table 1", (3500, 5000))):
        theirs, ours = _classical(name, 1), apart(fits.replicate, name, one_core=True)["seconds"]
        figures = f"{ours * 1e3:.1f} ms; nlme {theirs:.1f} s; {theirs / ours:,.0f}×"
        yield f"a replicate on {name}, one core", figures, must_and_aim(theirs / ours, *goals)


def demo() -> Rows:
    theirs, ours, command = _classical(), fits.demo(), "`jc-jax demo --paper`"
    yield f"one classical PBC fit, {CORES} cores", f"{theirs:.1f} s", ""
    for name, key, most in (("a warm cache", "warm", 1), ("no cache", "cold", 2)):
        figures = f"{ours[key]:.1f} s; {ours[key] / theirs:.2f} classical fits"
        yield f"{command}, {name}", figures, target(f"under {most}", ours[key] < most * theirs)
    yield f"{command}, memory", f"{ours['gb']:.2f} GB", target("under 2 GB", ours["gb"] < 2)


def _sized(what: str, found: dict, most_gb: int) -> Row:
    figures = f"{found['peak_gb']:.2f} GB"
    if "first" in found:
        figures = f"{found['first']:.1f} s with compilation; {figures}"
    if found["seconds"] != found.get("first"):
        figures = f"{found['seconds']:.2f} s; {figures}"
    return what, figures, target(f"under {most_gb} GB", found["peak_gb"] < most_gb)


def growth() -> Rows:
    from benchmarks.growth import plot

    by_subjects, by_markers = {}, {}
    for subjects, repeats in ((10**4, 5), (10**5, 3), (10**6, 1)):
        found = apart(fits.point_estimate, "calibration", subjects, 3, repeats)
        by_subjects[subjects] = found["seconds"]
        yield _sized(f"calibration, {subjects:,} subjects", found, 4 if subjects < 10**6 else 8)
    ratio = by_subjects[10**5] / by_subjects[10**4]
    yield "10,000 to 100,000 subjects", f"{ratio:.1f}× the time", target("12×", ratio <= 12)
    for markers, repeats in ((5, 5), (20, 3), (50, 3), (100, 1)):
        found = apart(fits.point_estimate, "calibration", 1000, markers, repeats)
        by_markers[markers] = found["seconds"]
        yield _sized(f"calibration, {markers} markers", found, 4)
    for few, many in ((5, 20), (20, 50)):
        ratio, pairs = by_markers[many] / by_markers[few], many * (many - 1) / few / (few - 1)
        met = target(f"{pairs:.1f}×, as the pairs", ratio <= pairs)
        yield f"{few} to {many} markers", f"{ratio:.1f}× the time", met
    plot(by_subjects, by_markers, Path("build", "growth.png"))


def exact() -> Rows:
    found = apart(fits.exact)
    share = found["seconds"] / _classical()
    figures = f"{found['seconds']:.2f} s; {share:.3f} classical fits"
    yield "`exact` on PBC, once compiled", figures, target("under 0.1", share < 0.1)
    for subjects, markers in ((2000, 20), (10**5, 3)):
        found = apart(fits.point_estimate, "exact", subjects, markers, 0)
        yield _sized(f"`exact`, {markers} markers, {subjects:,} subjects", found, 4)


def continuous() -> Rows:
    for name, most in (("three markers", 0.1), ("two causes", 0.25)):
        found = beside.exact_fit(name)
        share = found["seconds"] / _classical()
        figures = (
            f"{found['seconds']:.2f} s; {share:.3f} classical fits; {found['first']:.1f} s at first"
        )
        yield f"PBC with no grid, {name}", figures, target(f"under {most}", share < most)


def families() -> Rows:
    for name, most in (
        ("a normal and a binary marker", 0.25),
        ("five markers of four families", 5),
    ):
        found = apart(fits.continuous, name)
        share = found["seconds"] / _classical()
        memory = found["peak_gb"]
        figures = f"{found['seconds']:.2f} s; {share:.3f} classical fits; {memory:.1f} GB; "
        met = target(f"under {most} and 4 GB", share < most and memory < 4)
        yield f"PBC, {name}", figures + f"{found['first']:.1f} s at first", met


def cohorts() -> Rows:
    few, many = (apart(fits.cohort, subjects) for subjects in (10**4, 10**5))
    yield _sized("no grid, 10,000 subjects", few, 4)
    yield _sized("no grid, 100,000 subjects", many, 4)
    ratio = many["seconds"] / few["seconds"]
    yield "10,000 to 100,000 subjects", f"{ratio:.1f}× the time", target("12×", ratio <= 12)


def wide() -> Rows:
    for what, name, goals in (
        (
            "PBC, a normal and a binary marker, with slopes",
            "the same, with its slope random",
            (0.4, 0.1),
        ),
        ("PBC, three markers and three causes", "three causes", (0.4, 0.1)),
        ("15 binary markers in 400 subjects", "fifteen binary markers", (10, 3)),
    ):
        found = apart(fits.continuous, name)
        figures, met = in_classical_fits(found["seconds"], _classical(), *goals)
        yield what, f"{figures}; {found['first']:.1f} s at first; {found['peak_gb']:.1f} GB", met


def million() -> Rows:
    for far, what in ((0, "1,000,000 subjects"), (20, "the same with 20 values 80 SDs out")):
        found = apart(fits.cohort, 10**6, far)
        figures, met = in_classical_fits(found["seconds"], _classical(), 8, 3)
        memory = found["peak_gb"]
        yield (
            f"no grid, {what}",
            f"{figures}; {memory:.2f} GB",
            f"{met}; {target('4 GB', memory < 4)}",
        )


def first_example() -> Rows:
    what = "the README's first example as a new process, with a warm cache"
    yield what, *in_classical_fits(readme.measure()["seconds"], _classical(), 0.5, 0.3)


def many() -> Rows:
    yield f"one classical PBC fit, {CORES} cores", f"{_classical():.1f} s", ""
    for name, most in zip(fits.MANY, (5, 30, 12), strict=True):
        found = apart(fits.many, name)
        share, memory = found["seconds"] / _classical(), found["peak_gb"]
        figures = f"{found['seconds']:.0f} s; {share:.1f} classical fits; {memory:.1f} GB"
        yield name, figures, target(f"under {most} and 4 GB", share < most and memory < 4)


def horseshoe() -> Rows:
    found = apart(fits.horseshoe)
    figures = f"{found['seconds']:.0f} s; ESS {found['ess']:,.0f}; R-hat {found['r_hat']:.3f}; "
    yield "a horseshoe on 20 markers", figures + f"{found['divergences']} divergences", ""


def bayes() -> Rows:
    ours = apart(fits.bayes)
    rate, cold = ours["ess"] / ours["seconds"], ours["ess"] / ours["first"]
    figures = f"ESS {ours['ess']:,.0f} in {ours['seconds']:.1f} s, or {ours['first']:.1f} s"
    yield "`bayes` on PBC", f"{figures} with compilation; R-hat {ours['r_hat']:.3f}", ""
    stan = peers.stan_jm(chains=min(CORES, 4), cores=CORES)
    figures = f"ESS {stan.smallest_ess:,.0f} in {stan.seconds:.0f} s"
    yield "`stan_jm` on PBC", f"{figures}; R-hat {stan.associations.r_hat.max():.3f}", ""
    ratio = rate / stan.ess_per_second
    figures = f"{ratio:,.0f}×, or {cold / stan.ess_per_second:,.0f}× with our compilation"
    yield "effective samples a second, against `stan_jm`", figures, target("50×", ratio >= 50)


def jmstate() -> Rows:
    found = peers.jmstate(cores=CORES)
    ending = "stopped by its own rule" if found.converged else "not converged by its own rule"
    yield "`jmstate` on PBC", f"{found.seconds:.0f} s for {found.iterations:,} steps, {ending}", ""


def predictions() -> Rows:
    theirs, found = _classical(), apart(prediction.measure)
    share = found["seconds"] / theirs
    figures = f"{found['seconds']:.1f} s; {share:.2f} classical fits; "
    figures += (
        f"{found['seconds_with_compilation']:.1f} s with compilation; {found['peak_gb']:.2f} GB"
    )
    met = target("under 1, and 2 GB", share < 1 and found["peak_gb"] < 2)
    yield f"predicting {found['patients']:,} patients with intervals", figures, met
    for name, goals in zip(prediction.CONTINUOUS, ((0.3, 0.1), (1, 0.2), (3, 0.5)), strict=True):
        found = apart(prediction.measure, name)
        figures, met = in_classical_fits(found["seconds"], theirs, *goals)
        what = f"{found['patients']:,} patients' risks with limits, no grid, {name}"
        yield what, f"{figures}; {found['peak_gb']:.2f} GB", met


def files() -> Rows:
    for name, found in reading.measure().items():
        figures = f"{found['jc_jax_seconds']:.2f} s; {found['ratio']:.1f}× `pandas.read_csv`"
        met = target(f"{reading.TARGET:g}×", found["ratio"] <= reading.TARGET)
        yield f"reading and checking 1,000,000 visits, {name}", figures, met


def steps() -> Rows:
    for name, share in apart(profile.measure, one_core=True)["shares"].items():
        yield f"share of a PBC replicate: {name}", f"{share:.0%}", ""


def devices() -> Rows:
    """For the owner of a GPU. It runs only when it is named."""
    import jax

    kinds = ", ".join(device.device_kind for device in jax.local_devices())
    for width in (1, 8, 64, 512):
        seconds = fits.replicate("PBC", None, width)["seconds"]
        yield f"a PBC replicate on {kinds}, vmap_width={width}", f"{seconds * 1e3:.2f} ms", ""


DEFAULT = (
    same_estimates,
    replicates,
    demo,
    steps,
    growth,
    exact,
    continuous,
    families,
    wide,
    cohorts,
    million,
    first_example,
    many,
    horseshoe,
    predictions,
    files,
    checking.checks,
    *beside.PARTS,
    bayes,
    jmstate,
)


def main(names: list[str]) -> None:
    parts = {part.__name__: part for part in (*DEFAULT, devices, gpu)}
    if unknown := set(names) - set(parts):
        sys.exit(f"Unknown part {', '.join(sorted(unknown))}. Use some of: {' '.join(parts)}.")
    # The peers get the same cores, so idle BLAS threads must not spin on theirs either.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A time "with compilation" must find nothing that another process compiled.
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    print(f"{CORES} cores, Python {platform.python_version()}, JAX {version('jax')}\n")
    print("| work | measured | target |\n|---|---|---|")
    shown: set[Row] = set()
    for part in [parts[name] for name in names] or DEFAULT:
        try:
            for row in part():
                if row not in shown:
                    print("|", " | ".join(row), "|", flush=True)
                shown.add(row)
        except classical.NotInstalledError as error:
            print(f"| {part.__name__} | skipped | {error} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
