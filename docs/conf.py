"""The manual's site, which ``make docs`` builds. It fetches nothing, when built or when read."""

import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import jc_jax

sys.path.insert(0, str(Path(__file__).parent))

project, release = "jc-jax", jc_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "api_pages"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes alone, so that a quoted option can be copied

default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jc-jax {release}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def _mathml(node: nodes.Element, display: str) -> str:
    """Convert LaTeX, and add the spaces that the converter leaves out around log and ~."""
    text = convert(node.astext(), display=display)
    text = text.replace("<mi>log</mi>", '<mo lspace="0.15em" rspace="0.15em">log</mo>')
    return text.replace("<mi>&#x0007E;</mi>", "<mo>&#x223C;</mo>")


def _inline(page: HTML5Translator, node: nodes.math) -> None:
    page.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _block(page: HTML5Translator, node: nodes.math_block) -> None:
    page.body.append(f'<div class="equation">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Write equations as MathML, which browsers draw with no script."""
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
