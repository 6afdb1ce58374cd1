"""Ending the process on Ctrl-C, even while it is inside compiled code or the compiler."""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from jc_jax.cli.messages import say

INTERRUPTED = 130
PATIENCE_SECONDS = 5.0
"""How long the process may take to stop by itself. A bootstrap needs less than this to stop and to
save its running chunks."""


@contextmanager
def ends_on_ctrl_c() -> Iterator[None]:
    """Exit with status 130 when the block is interrupted, or soon after if it does not notice.

    Python raises no KeyboardInterrupt while the main thread compiles, and drops one that lands
    in a callback of the garbage collector. It does write to the wake-up socket at once.
    """
    listener, wakeup = socket.socketpair()

    def watch() -> None:
        with listener:
            while signals := listener.recv(1):
                if signals[0] == signal.SIGINT:
                    time.sleep(PATIENCE_SECONDS)
                    _leave()

    wakeup.setblocking(False)
    previous = signal.set_wakeup_fd(wakeup.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except BaseException as error:
        # An import that is interrupted can turn the interrupt into an ImportError.
        if any(isinstance(e, KeyboardInterrupt) for e in (error, error.__context__)):
            _leave()
        raise
    finally:
        signal.set_wakeup_fd(previous)
        wakeup.close()


def _leave() -> NoReturn:
    say("Interrupted.")
    os._exit(INTERRUPTED)  # a plain exit would wait for threads that are inside compiled code
