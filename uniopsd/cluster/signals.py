"""Turns SIGTERM and Ctrl-C into a request that the trainer honours where its state is whole."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from types import FrameType

from uniopsd.cluster import hosts
from uniopsd.errors import UserError

_SIGNALS = signal.SIGINT, signal.SIGTERM


class Stopped(UserError):
    """The user or the scheduler asked the run to stop."""


class StopRequest:
    """Notes a signal while `listening`. `check` then raises `Stopped`, in any thread."""

    def __init__(self) -> None:
        self.made = False

    def check(self) -> None:
        if self.made:
            raise Stopped("Stopped on request.")

    def check_together(self) -> None:
        """Every host must call this at the same place. All stop if one was asked to."""
        hosts.together(self.check)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.made = True
        with contextlib.suppress(OSError):  # Ctrl-C also ends a `tee` that reads this.
            os.write(2, b"\nStopping at the next whole checkpoint. Ctrl-C again stops at once.\n")
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = _SIGNALS if in_main_thread else ()  # No other may set a handler.
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
