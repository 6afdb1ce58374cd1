"""The subcommand ``jc-jax demo``: one study by three estimators, side by side on one screen."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jc_jax as jc
from jc_jax.cli.fit import fit_and_show
from jc_jax.cli.fit_flags import METHOD_DEFAULTS, RUN_DEFAULTS, MethodFlags, RunFlags
from jc_jax.cli.messages import note_printed, say
from jc_jax.cli.output import OUTPUT_DEFAULTS, Full, OutputFlags, emit
from jc_jax.guards.files import written_whole
from jc_jax.guards.text import counted
from jc_jax.methods import as_method
from jc_jax.results.printing.blocks import Block, Paragraph, TextTable, as_text
from jc_jax.results.printing.digits import MISSING, interval, number, percent
from jc_jax.results.printing.notes import describe_few_replicates

_NAMES = ("observed values", "paper's estimator", "exact likelihood")
_PAPER_NOTE = (
    "This model follows Albert and Shih (2010) in giving bilirubin alone a random slope. It is "
    "not the best fit to these data: random slopes for all three markers fit much better."
)
_NEXT = (
    "--full prints every table and warning, and --out DIR writes them with plots and a report.",
    "--paper fits the model of the paper's Table 3. For your own data, see `jc-jax fit --help`.",
)
_SENTENCE_BREAK = re.compile(r"(?<=\.) (?=[A-Z])")


class _DemoFits(NamedTuple):
    """The fits of one model by the three estimators, in the order of `_NAMES`."""

    observed: "jc.Fit"
    calibration: "jc.Fit"
    exact: "jc.Fit"


def demo(
    *,
    paper: bool = False,
    method: MethodFlags = METHOD_DEFAULTS,
    running: RunFlags = RUN_DEFAULTS,
    output: OutputFlags = OUTPUT_DEFAULTS,
    full: Full = False,
) -> None:
    """Analyse the PBC data by the paper's estimator, beside two others.

    Parameters
    ----------
    paper
        Fit the model of the paper's Table 3, in which bilirubin alone has a random slope.
    """
    model = _model(paper)
    chosen = as_method(method.arguments(model)["method"], model)
    # The Cox stage is on another scale than the probit of the other two fits.
    comparable = isinstance(chosen, jc.Calibration) and chosen.second_stage != "cox"
    if comparable and not paper and output.format == "table":
        _compare(model, method, running, output, full)
        return
    fit_and_show(model, jc.datasets.pbc(), None, method, running, output, full=full)
    if paper and output.format == "table":
        emit("\n" + as_text([[Paragraph(_PAPER_NOTE)]]), output.format)
    elif paper:
        say(_PAPER_NOTE)


def _model(paper: bool) -> "jc.JointModel":
    """The model of the PBC data. With `paper` it is that of the paper's Table 3."""
    random = "intercept" if paper else "slope"
    return jc.JointModel(
        [
            "log(bili)",
            *(jc.Marker(f"log({name})", random=random) for name in ("albumin", "protime")),
        ],
        id="id",
        time="day / 365.25",
        event_time="futime / 365.25",
        event="status > 0",
        grid=[0, 0.5, 1, 2, 3, 4],
        censored_inside="dropped" if paper else "partial",
    )


def _compare(
    model: "jc.JointModel", method: MethodFlags, running: RunFlags, output: OutputFlags, full: bool
) -> None:
    """Fit by each estimator, print the comparison, and write the folder."""
    output.check_folder()
    fits = _fit_each(model, method, running)
    comparison: list[list[Block]] = [[_question(fits.exact)], _side_by_side(fits), _reasons(fits)]
    whole = "\n\n\n".join([as_text(comparison), *(str(fit.full()) for fit in fits)])
    screen = as_text([*comparison, _caveats(fits), [*map(Paragraph, _NEXT)]])
    try:
        emit(whole if full else screen, output.format)
        # The screen names every warning, so standard error need not spell them out.
        note_printed(whole)
    finally:  # a closed pipe must not cost the files
        if output.out is not None:
            with running.status_line("writing the report"):
                fits.calibration.export(output.out)
                with written_whole(Path(output.out, "demo.txt")) as file:
                    file.write(f"{whole}\n".encode())


def _fit_each(model: "jc.JointModel", method: MethodFlags, running: RunFlags) -> _DemoFits:
    """Fit the PBC data by each estimator. The options of the method go to calibration alone."""
    visits = jc.datasets.pbc()
    with running.arguments() as arguments:
        calibration = model.fit(visits, **method.arguments(model), **arguments)
        # A checkpoint belongs to one fit, and calibration's is the one that takes long.
        arguments |= {"checkpoint": None, "seed": method.seed, "level": method.level}
        observed = model.fit(visits, method="observed", bootstrap=method.bootstrap, **arguments)
        return _DemoFits(observed, calibration, model.fit(visits, method="exact", **arguments))


def _question(fit: "jc.Fit") -> Paragraph:
    """The opening paragraph, which says what is asked and of whom."""
    return Paragraph(
        "Do bilirubin, albumin and prothrombin time predict death or transplant in primary biliary "
        f"cirrhosis? Of the Mayo Clinic's {counted(fit.usage.subjects, 'patients')}, "
        f"{fit.usage.events:,} had either within {_years(fit)} years. Later follow-up is left out."
    )


def _years(fit: "jc.Fit") -> str:
    """The length of follow-up, which is the last time of the grid."""
    return f"{fit._record.design.coding.grid[-1]:g}"


def _side_by_side(fits: _DemoFits) -> list[Block]:
    """The table of each association with its interval, and of the mean risk by each fit."""

    def association(fit: "jc.Fit", row: int) -> str:
        _, low, high = fit._rows.spread
        limits = interval(low[row], high[row], 2)
        return number(fit._rows.estimate[row], 2) + ("" if limits == MISSING else f" ({limits})")

    body = [
        [marker.name, *(association(fit, row) for fit in fits)]
        for row, marker in enumerate(fits.exact.model.markers)
    ]
    notes = ["Above zero, higher values go with a higher risk."]
    # A fit that did not converge has no such table.
    risks = [fit.diagnostics.details.get("risk_from_the_start") for fit in fits]
    if known := next(filter(None, risks), None):
        means = [f"{risk[-1]['mean_predicted']:.2f}" if risk else MISSING for risk in risks]
        body.append([f"mean risk by year {_years(fits.exact)}", *means])
        notes.append(f"Kaplan–Meier gives a risk of {known[-1]['kaplan_meier']:.2f}.")
    header = [f"Probit ({percent(fits.exact.level)} interval)", *_NAMES]
    return [TextTable(header, body, "<<<<"), Paragraph(" ".join(notes))]


def _reasons(fits: _DemoFits) -> list[Block]:
    """Explain why the estimators differ, each with the association that shows it most clearly."""
    lines = [
        "Why they differ",
        "- Observed values take each last measurement for the truth. Noise weakens a marker's "
        "effect, and a more precise marker can take it over. "
        f"{_widest_gap(fits.observed, fits.exact)}",
        "- The paper's estimator (Albert and Shih, 2010) allows for noise and dropout, but in two "
        f"approximate stages, with random imputations. {_widest_gap(fits.calibration, fits.exact)}",
        "- The exact likelihood fits markers and events together, in one stage. Prefer it for new "
        "work.",
    ]
    return [*map(Paragraph, lines)]


def _widest_gap(fit: "jc.Fit", exact: "jc.Fit") -> str:
    """A sentence on the association that lies the most standard errors from the exact one."""
    markers = exact.model.markers
    estimate, reference = (either._rows.estimate[: len(markers)] for either in (fit, exact))
    gaps = np.abs(estimate - reference) / exact._rows.spread.std_error[: len(markers)]
    if not np.isfinite(gaps).all():
        return ""
    row = int(gaps.argmax())
    ratio = estimate[row] / reference[row]
    return f"Here {markers[row].name} gets {ratio:.1f} times its exact effect."


def _caveats(fits: _DemoFits) -> list[Block]:
    """The first sentence of each warning, under the fits that it concerns."""
    concerned: dict[str, list[str]] = {}
    for name, fit in zip(_NAMES, fits, strict=True):
        warnings = (*fit._warnings(), *describe_few_replicates(fit._rows))
        for caveat in dict.fromkeys(_SENTENCE_BREAK.split(text)[0] for text in warnings):
            concerned.setdefault(caveat, []).append(name)
    grouped: dict[str, list[str]] = {}
    for caveat, names in concerned.items():
        grouped.setdefault(" and the ".join(names), []).append(caveat)
    return [
        Paragraph(line)
        for names, caveats in grouped.items()
        for line in (f"Caveats of the {names}", *(f"- {caveat}" for caveat in caveats))
    ]
