"""A progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def progress_bar(
    title: str, done: int, total: int | None, shown: bool
) -> Iterator[Callable[[int], None]]:
    """Give a function that counts finished items. Nothing is imported for a hidden bar."""
    if not shown or sys.stderr is None:
        yield lambda _: None
        return
    bar = _Bar(title, done, total)
    try:
        yield bar.advance
    finally:
        bar.draw(end="\n")


class _Bar:
    """One line, redrawn after a carriage return.

    Terminals and notebooks both understand that. rich's live display would need ipywidgets in a
    notebook, and would leave the cursor hidden after a kill.
    """

    def __init__(self, title: str, done: int, total: int | None) -> None:
        from rich import progress
        from rich.console import Console

        self._stream = sys.stderr
        self._console = Console(file=self._stream, force_jupyter=False)
        self._progress = progress.Progress(
            progress.TextColumn(title),
            progress.BarColumn(bar_width=30),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            console=self._console,
        )
        self._task = self._progress.add_task(title, total=total, completed=done)
        watched = self._console.is_terminal or "ipykernel" in sys.modules
        self._pause = 0.2 if watched else 10.0
        self.draw()

    def advance(self, count: int) -> None:
        self._progress.advance(self._task, count)
        if time.monotonic() - self._drawn > self._pause:
            self.draw()

    def draw(self, end: str = "") -> None:
        self._drawn = time.monotonic()
        with self._console.capture() as line:
            self._console.print(self._progress.get_renderable())
        # A terminal that was closed must not end the fit.
        with suppress(OSError, ValueError):
            self._stream.write("\r" + line.get().rstrip("\n") + end)
            self._stream.flush()
