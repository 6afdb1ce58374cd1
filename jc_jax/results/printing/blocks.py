"""Paragraphs and tables of plain text, and how each is set for a terminal and in HTML."""

import html
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rich.cells import cell_len

from jc_jax.errors import was_shown_in_notebook
from jc_jax.guards.text import counted, printable
from jc_jax.results.printing.digits import MISSING

WARNING_PREFIX = "Warning: "
_WIDTH = 100
_WHOLE_PART = re.compile(r"[-+<]?(inf|[\d,]*)")


class Paragraph(NamedTuple):
    """Running text."""

    text: str
    style: str = ""
    """A CSS class: "title", "warning" or none."""


class TextTable(NamedTuple):
    """A table. A row of one cell heads the rows below it."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    sides: str
    """A character for each column's alignment: "<" left, ">" right, or "." on the decimal point."""

    def without_empty_columns(self, always: int = 2) -> "TextTable":
        """Drop the columns that hold nothing but blanks, apart from the first `always` columns."""
        full = [row for row in self.rows if len(row) > 1]
        has_content = [
            any(cell not in ("", MISSING) for cell in cells) for cells in zip(*full, strict=True)
        ]
        kept = [i for i in range(len(self.header)) if i < always or has_content[i]]
        return TextTable(
            [self.header[i] for i in kept],
            [[row[i] for i in kept] if len(row) > 1 else row for row in self.rows],
            "".join(self.sides[i] for i in kept),
        )


Block = Paragraph | TextTable


class Printable(ABC):
    """Something that shows as tables, in a terminal and in a notebook."""

    @abstractmethod
    def _sections(self) -> list[list[Block]]:
        """The content, as sections of blocks. Empty sections are skipped."""

    def __repr__(self) -> str:
        sections, repeats = _split_repeats(self._sections(), by_this_cell=True)
        count = f"The fit raised {counted(len(repeats), 'warnings')}, shown in this cell's output."
        return as_text([*sections, [Paragraph(count)] if repeats else []])

    def _repr_html_(self) -> str:
        sections, repeats = _split_repeats(self._sections(), by_this_cell=False)
        folded = (
            f"\n<details><summary><b>The fit raised {counted(len(repeats), 'warnings')}.</b> "
            f"Click to read again.</summary>\n{as_html([repeats])}\n</details>"
        )
        return f"<div>\n{as_html(sections)}{folded if repeats else ''}\n</div>"


class Printout:
    """Tables and notes. Print it, or end a notebook's cell with it."""

    def __init__(self, sections: list[list[Block]]) -> None:
        self._sections = sections

    def __repr__(self) -> str:
        return as_text(self._sections)

    def _repr_html_(self) -> str:
        return f"<div>\n{as_html(self._sections)}\n</div>"


def _split_repeats(
    sections: list[list[Block]], *, by_this_cell: bool
) -> tuple[list[list[Block]], list[Block]]:
    """Take out the warnings that a notebook showed when they were raised, and return both parts."""

    def was_shown(block: Block) -> bool:
        text = block.text.removeprefix(WARNING_PREFIX) if isinstance(block, Paragraph) else ""
        return was_shown_in_notebook(text, by_this_cell=by_this_cell)

    repeats = [block for section in sections for block in section if was_shown(block)]
    return [[block for block in section if block not in repeats] for section in sections], repeats


def as_text(sections: Iterable[Sequence[Block]]) -> str:
    """Set sections for a terminal, with a blank line between them."""
    return "\n\n".join("\n".join(map(_text, section)) for section in sections if section)


def _text(block: Block) -> str:
    """Set one block for a terminal. Rows are indented if the table has headings among them."""
    if isinstance(block, Paragraph):
        return textwrap.fill(
            printable(block.text),
            _WIDTH,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    indent = "  " * any(len(row) == 1 for row in block.rows)
    full = [[indent + row[0], *row[1:]] for row in block.rows if len(row) > 1]
    columns = [
        _column(printable(title), [printable(row[i]) for row in full], side)
        for i, (title, side) in enumerate(zip(block.header, block.sides, strict=True))
    ]
    header, *lines = ("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))
    body = iter(lines)
    rule = "-" * max(map(cell_len, [header, *lines]))
    rows = [next(body) if len(row) > 1 else printable(row[0]) for row in block.rows]
    return "\n".join([header, rule[:_WIDTH], *rows])


def _column(title: str, cells: list[str], side: str) -> list[str]:
    """Pad a column's title and cells to one width, aligned to a `side` of `TextTable.sides`."""
    if side == ".":
        whole_widths = [len(cell) - len(_WHOLE_PART.sub("", cell, count=1)) for cell in cells]
        tails = [len(cell) - whole for cell, whole in zip(cells, whole_widths, strict=True)]
        longest = max(tails, default=0)
        cells = [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]
    width = max(map(cell_len, [title, *cells]))
    gaps = [(cell, " " * (width - cell_len(cell))) for cell in (title, *cells)]
    return [cell + gap if side == "<" else gap + cell for cell, gap in gaps]


def escape(text: object) -> str:
    """Make text safe in HTML, where a notebook would also read dollars as mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def as_html(sections: Iterable[Sequence[Block]]) -> str:
    """Set sections as HTML elements."""
    return "\n".join(_html(block) for section in sections for block in section)


def _html(block: Block) -> str:
    """Set one block as an HTML paragraph or table, with all its text escaped."""
    if isinstance(block, Paragraph):
        text = f"<b>{escape(block.text)}</b>" if block.style == "title" else escape(block.text)
        return f'<p class="{block.style}">{text}</p>'
    sides = ["left" if side == "<" else "right" for side in block.sides]

    def line(cells: Sequence[str], tag: str) -> str:
        if len(cells) == 1:
            span = f'colspan="{len(block.header)}" style="text-align:left"'
            return f'<tr class="group"><th {span}>{escape(cells[0])}</th></tr>'
        aligned = zip(map(escape, cells), sides, strict=True)
        parts = [f'<{tag} style="text-align:{side}">{cell}</{tag}>' for cell, side in aligned]
        return f"<tr>{''.join(parts)}</tr>"

    body = "\n".join(line(row, "td") for row in block.rows)
    return (
        f"<table>\n<thead>{line(block.header, 'th')}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    )
