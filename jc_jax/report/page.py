"""One HTML page that holds all of a fit, and asks for nothing from anywhere else."""

import base64
import html
import json
from collections.abc import Sequence

from jc_jax.guards.text import counted, printable
from jc_jax.report.figures import Picture
from jc_jax.report.sources import cite
from jc_jax.report.statement import state_model
from jc_jax.results.printing import display
from jc_jax.results.printing.blocks import Block, Paragraph, TextTable, as_html, escape
from jc_jax.results.printing.notes import describe_intervals, describe_tests, note_section
from jc_jax.results.printing.ranking import leading_markers
from jc_jax.results.result import Result

_NO_DATA = "This fit was loaded without its data, so the plots of the data are left out."
# A second line of defence: no script runs and nothing is fetched, whatever a label holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; line-height: 1.3; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #bbb; }
nav, nav ul { display: flex; flex-wrap: wrap; gap: 0 1.2rem; margin: 0; padding: 0;
  list-style: none; }
a { color: #0b5ea8; }
p { margin: 0.5rem 0; }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1.2rem 0;
  font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.7rem; }
td[style*="right"] { white-space: nowrap; }
thead th { border-top: 2px solid #444; border-bottom: 1px solid #444; }
tbody { border-bottom: 2px solid #444; }
.group th { font-weight: normal; font-style: italic; background: #f2f2f2; }
.warning { border-left: 4px solid #d55e00; background: #fdf3ea; padding: 0.4rem 0.8rem; }
figure { margin: 1.5rem 0; break-inside: avoid; }
img { max-width: 100%; zoom: 0.75; }
figcaption { color: #555; }
pre { background: #f2f2f2; padding: 0.8rem; white-space: pre-wrap; }
"""


def page(fit: Result, pictures: Sequence[Picture]) -> str:
    """Lay out the report of a fit and its finished figures as one HTML document."""
    record, title = fit._record, display.title(fit._record)
    warnings = display.warning_section(fit._warnings())
    answer = [picture for picture in pictures if picture.name == "forest"]
    data = display.data_section(record), display.interval_section(record)
    parts = {
        "Result": _result(fit, answer, len(warnings)),
        "Warnings": as_html([warnings or [Paragraph("None.")]]),
        "Data": as_html([*data, _marker_table(fit)]),
        "Estimates": as_html(display.parameter_sections(fit._rows, brief=False)),
        "Plots": "\n".join(_figure(picture) for picture in pictures if picture not in answer)
        + as_html([[Paragraph(_NO_DATA)]] * (fit._study is None)),
        "Diagnostics": as_html(fit.diagnostics._findings()),
        "Methods": as_html([_methods(fit)]) + _model_in_full(fit),
    }
    contents = "".join(f'<li><a href="#{name.lower()}">{name}</a></li>' for name in parts)
    body = "\n".join(
        f'<h2 id="{name.lower()}">{name}</h2>\n{content}' for name, content in parts.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{html.escape(printable(title))}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
<nav aria-label="Contents"><b>Contents</b><ul>{contents}</ul></nav>
{body}
</body>
</html>
"""


def _result(fit: Result, forest: Sequence[Picture], warnings: int) -> str:
    """Any call for caution, the size of the study, the effects, their forest plot and notes."""
    usage = fit.usage
    size = Paragraph(
        f"From {counted(usage.subjects, 'subjects')}, with {counted(usage.visits, 'visits')} and "
        f"{counted(usage.events, 'events')}. {display.describe_event(fit._record)}"
    )
    caution = (
        f'<p class="warning">Read the <a href="#warnings">{counted(warnings, "warnings")}</a> '
        "before you use these numbers.</p>"
    )
    tables = as_html([[size], *display.effect_sections(fit._rows, brief=False)])
    notes = as_html([note_section(fit._rows, full=True)])
    return "\n".join([*([caution] if warnings else []), tables, *map(_figure, forest), notes])


def _model_in_full(fit: Result) -> str:
    """A folded section with the whole description of the model, as JSON."""
    lines = json.dumps(fit.model.to_dict(), indent=2, ensure_ascii=False).split("\n")
    model = "\n".join(map(escape, lines))
    return f"\n<details><summary>The model in full</summary><pre>{model}</pre></details>"


def _figure(picture: Picture) -> str:
    """A figure with its image embedded. One that could not be drawn has only its caption."""
    caption = f"<figcaption>{escape(picture.caption)}</figcaption>"
    if picture.png is None:
        return f"<figure>{caption}</figure>"
    source = f"data:image/png;base64,{base64.b64encode(picture.png).decode()}"
    alt = html.escape(printable(picture.caption))
    return f'<figure><img src="{source}" alt="{alt}">{caption}</figure>'


def _marker_table(fit: Result) -> list[Block]:
    """A line on each marker's measurements and model. Of very many, only the strongest get one."""
    markers, is_modelled = fit.model.markers, fit.method.models_markers
    shown = leading_markers(fit._rows, brief=False) or markers
    counts = dict(zip((m.expression for m in markers), fit.usage.measurements, strict=True))
    has_families = is_modelled and any(not marker.distribution.is_normal for marker in markers)
    body = [
        [
            marker.name,
            "" if marker.label is None else marker.expression,
            marker.family if has_families else "",
            f"{counts[marker.expression]:,}",
            ", ".join(dict.fromkeys(association.label for association in marker.associations)),
            ", ".join(marker.path.terms[t] for t in marker.random_terms) if is_modelled else "",
        ]
        for marker in shown
    ]
    header = ["expression", "family", "measurements", "enters the hazard by", "random terms"]
    table = TextTable(["Marker", *header], body, "<<<><<").without_empty_columns(always=1)
    rest = (
        f"The {len(shown)} strongest of {len(markers):,} markers, which have from "
        f"{min(counts.values()):,} to {max(counts.values()):,} measurements each."
    )
    return [table, Paragraph(rest)] if len(shown) < len(markers) else [table]


def _methods(fit: Result) -> list[Block]:
    """The section on methods: the model, the estimator, the software and the references."""
    versions = fit.versions
    citations, references = cite(fit._record)
    sentences = [
        fit.method.explain(),
        describe_intervals(fit._rows),
        *describe_tests(fit._rows),
        citations,
        f"The analysis used jc-jax {versions.pop('jc-jax', '')}, with seed {fit.seed}.",
    ]
    libraries = ", ".join(f"{name} {version}" for name, version in versions.items())
    return [
        Paragraph(state_model(fit._record)),
        Paragraph(" ".join(sentences)),
        Paragraph(f"Software: {libraries}."),
        Paragraph("References", "title"),
        *map(Paragraph, references),
    ]
