"""Progress on standard error: a bar for work that can be counted, and a status line for the rest.

A process has one standard error, so it has one status line, which all its threads share.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

_PATIENCE_SECONDS = 2.0
"""Work that ends sooner shows no status line."""
_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 10.0
"""Between two drawings in a file, which keeps them all."""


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
    if not shown or sys.stderr is None:
        yield
        return
    _status.open()
    try:
        yield
    finally:
        _status.close()


@contextmanager
def progress_bar(
    title: str, done: int, total: int | None, shown: bool
) -> Iterator[Callable[[int], None]]:
    """Give a function that counts finished items. Nothing is imported for a hidden bar."""
    if not shown or sys.stderr is None:
        yield lambda _: None
        return
    with _status.hidden():
        bar = _Bar(title, done, total)
        try:
            yield bar.advance
        finally:
            bar.draw(end="\n")


class _Status:
    """The status line. A thread of its own draws it, since the fit's may be in compiled code."""

    def __init__(self) -> None:
        self.stage = ""
        self.notes: list[str] = []
        self.lock = threading.Lock()
        self._users = self._bars = self._width = 0

    def open(self) -> None:
        with self.lock:
            self._users += 1
            if self._users == 1:
                self._stream, self._ended = sys.stderr, threading.Event()
                arguments = time.monotonic(), self._ended
                threading.Thread(target=self._tick, args=arguments, daemon=True).start()

    def close(self) -> None:
        with self.lock:
            self._users -= 1
            if not self._users:
                self._ended.set()
                self._draw("")

    @contextmanager
    def hidden(self) -> Iterator[None]:
        with self.lock:
            self._bars += 1
            self._draw("")
        try:
            yield
        finally:
            with self.lock:
                self._bars -= 1

    def _tick(self, start: float, ended: threading.Event) -> None:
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
        """Leave the cursor at the start, so that a warning writes over the line."""
        if text or self._width:
            # A line that wrapped could not be drawn over.
            line = text.ljust(self._width)[: _columns(self._stream) - 1]
            self._width = len(text)
            _write(self._stream, f"\r{line}\r")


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
        self._pause = _pause(self._stream)
        self.draw()

    def advance(self, count: int) -> None:
        self._progress.advance(self._task, count)
        if time.monotonic() - self._drawn > self._pause:
            self.draw()

    def draw(self, end: str = "") -> None:
        self._drawn = time.monotonic()
        with self._console.capture() as line:
            self._console.print(self._progress.get_renderable())
        _write(self._stream, "\r" + line.get().rstrip("\n") + end)


def _pause(stream: TextIO) -> float:
    with suppress(ValueError, AttributeError):
        if "ipykernel" in sys.modules or stream.isatty():
            return _REDRAW_SECONDS
    return _LOG_SECONDS


def _columns(stream: TextIO) -> int:
    with suppress(OSError, ValueError, AttributeError):
        return os.get_terminal_size(stream.fileno()).columns or 80
    return 80


def _write(stream: TextIO, text: str) -> None:
    # A terminal that was closed must not end the fit.
    with suppress(OSError, ValueError):
        stream.write(text)
        stream.flush()


_status = _Status()
