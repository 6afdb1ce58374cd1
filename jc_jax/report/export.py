"""A fit's report and its folder of results, written to disk."""

from pathlib import Path

from jc_jax.errors import DataError
from jc_jax.guards.files import EXPORTED_NAME, reason_of, written_whole
from jc_jax.guards.text import quote
from jc_jax.report import figures
from jc_jax.report.page import page
from jc_jax.results.printing.blocks import as_text
from jc_jax.results.result import Result
from jc_jax.results.spreadsheet import safe_csv


def write_report(fit: Result, path: Path) -> None:
    """Write the page of `Fit.report`."""
    _write(path, page(fit, figures.pictures(fit)).encode())


def export(fit: Result, folder: Path) -> list[Path]:
    """Write the folder of `Fit.export`. The fit goes first, since all else can be made from it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        fit.save(folder / EXPORTED_NAME)
        # Left in place, an earlier fit's plot would pass for this one's.
        for name in figures.NAMES:
            (folder / f"{name}.png").unlink(missing_ok=True)
    except DataError:
        raise
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot use the folder {quote(str(folder))}: {reason_of(error)}. Name another."
        ) from error
    table = safe_csv(fit.tidy())
    written = [
        folder / EXPORTED_NAME,
        # Excel reads UTF-8 only after a byte-order mark, which other readers would rather not see.
        _write(folder / "estimates.csv", table.encode("ascii" if table.isascii() else "utf-8-sig")),
        _write(folder / "estimates.txt", f"{fit.full()}\n".encode()),
        _write(folder / "diagnostics.txt", f"{as_text(fit.diagnostics._sections())}\n".encode()),
    ]
    pictures = figures.pictures(fit)
    written += [_write(folder / f"{name}.png", png) for name, _, png in pictures if png]
    return [*written, _write(folder / "report.html", page(fit, pictures).encode())]


def _write(path: Path, content: bytes) -> Path:
    """Write a file whole or not at all, and return its path."""
    with written_whole(path) as file:
        file.write(content)
    return path
