"""Progress on standard error: a bar for work that can be counted, and a status line for the rest.

A process has one standard error, so it has one status line, which all its threads share.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import TextIO

_PATIENCE_SECONDS = 2.0
"""Work that ends sooner shows no status line."""
_REDRAW_SECONDS = 0.2
"""The time between two drawings in a terminal or a notebook."""
_LOG_SECONDS = 10.0
"""The time between two drawings in a file, which keeps every one of them."""


def stage(text: str) -> None:
    """Name what the fit is doing from now on. It only stores the text, so any thread may call."""
    _status.stage = text


@contextmanager
def noting(text: str) -> Iterator[None]:
    """Add a note to whatever stages fall within the block, as in "Maximising (compiling)"."""
    with _status.lock:
        _status.notes.append(text)
    try:
        yield
    finally:
        with _status.lock:
            _status.notes.remove(text)


@contextmanager
def status_line(first_stage: str, shown: bool) -> Iterator[None]:
    """Show the stage and the time so far, if the block lasts. Nested blocks share one line."""
    stage(first_stage)
    with _status.shown() if shown and sys.stderr is not None else nullcontext():
        yield


@contextmanager
def progress_bar(
    title: str, done: int, total: int | None, shown: bool
) -> Iterator[Callable[[int], None]]:
    """Give a function that counts finished items. Nothing is imported for a hidden bar."""
    if not shown or sys.stderr is None:
        yield lambda _: None
        return
    with _status.hidden():
        bar = _ProgressBar(title, done, total)
        try:
            yield bar.advance
        finally:
            bar.draw(end="\n")


class _StatusLine:
    """The status line. A separate thread draws it, since the fit's may be in compiled code."""

    def __init__(self) -> None:
        self.stage = ""
        self.notes: list[str] = []
        self.lock = threading.Lock()
        self._open_blocks = self._bars = self._drawn_width = 0

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Keep the line up from when the first such block opens until the last one closes."""
        with self.lock:
            self._open_blocks += 1
            if self._open_blocks == 1:
                self._stream, self._ended = sys.stderr, threading.Event()
                arguments = time.monotonic(), self._ended
                threading.Thread(target=self._keep_drawing, args=arguments, daemon=True).start()
        try:
            yield
        finally:
            with self.lock:
                self._open_blocks -= 1
                if not self._open_blocks:
                    self._ended.set()
                    self._draw("")

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Clear the line for the length of the block, to make way for a bar."""
        with self.lock:
            self._bars += 1
            self._draw("")
        try:
            yield
        finally:
            with self.lock:
                self._bars -= 1

    def _keep_drawing(self, start: float, ended: threading.Event) -> None:
        """Draw the stage, its notes and the seconds since `start`, until `ended` is set."""
        pause, last = _PATIENCE_SECONDS, ""
        while not ended.wait(pause):
            pause = _pause(self._stream)
            with self.lock:
                notes = f" ({', '.join(dict.fromkeys(self.notes))})" if self.notes else ""
                text = f"{self.stage}{notes}: {time.monotonic() - start:.0f} s"
                if text != last and not self._bars and not ended.is_set():
                    self._draw(text[0].upper() + text[1:])
                    last = text

    def _draw(self, text: str) -> None:
        """Replace the line, and leave the cursor at its start so that a warning writes over it."""
        if text or self._drawn_width:
            # A line that wrapped could not be drawn over.
            line = text.ljust(self._drawn_width)[: _columns(self._stream) - 1]
            self._drawn_width = len(text)
            _write(self._stream, f"\r{line}\r")


class _ProgressBar:
    """A progress bar on one line, which is redrawn after a carriage return.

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
        self._pause = _pause(self._stream)
        self.draw()

    def advance(self, count: int) -> None:
        """Count more finished items, and redraw unless the last drawing is recent."""
        self._progress.advance(self._task, count)
        if time.monotonic() - self._drawn_at > self._pause:
            self.draw()

    def draw(self, end: str = "") -> None:
        self._drawn_at = time.monotonic()
        with self._console.capture() as line:
            self._console.print(self._progress.get_renderable())
        _write(self._stream, "\r" + line.get().rstrip("\n") + end)


def _pause(stream: TextIO) -> float:
    """Give the seconds between two drawings on this stream."""
    with suppress(ValueError, AttributeError):
        if "ipykernel" in sys.modules or stream.isatty():
            return _REDRAW_SECONDS
    return _LOG_SECONDS


def _columns(stream: TextIO) -> int:
    """Give the width of the terminal, or 80 if the stream is not one."""
    with suppress(OSError, ValueError, AttributeError):
        return os.get_terminal_size(stream.fileno()).columns or 80
    return 80


def _write(stream: TextIO, text: str) -> None:
    """Write at once, and ignore a failure: a terminal that was closed must not end the fit."""
    with suppress(OSError, ValueError):
        stream.write(text)
        stream.flush()


_status = _StatusLine()
