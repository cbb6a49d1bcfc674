"""Makes Ctrl-C end a command even where Python would lose it."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType

from uniopsd.errors import UserError

_SECONDS_BETWEEN_REPEATS = 0.5


def _is_unwinding() -> bool:
    """Whether the main thread is cleaning up after an interrupt."""
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


@contextlib.contextmanager
def insistent_interrupt() -> Iterator[None]:
    """Raises `KeyboardInterrupt` again and again after Ctrl-C, until it leaves this block.

    One is lost if it is raised in a finaliser or a garbage collector's callback, which JAX has, or
    in an import that catches everything.
    """
    main_thread = threading.main_thread()
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if threading.current_thread() is not main_thread or not has_default_handler:
        yield
        return
    pressed = threading.Event()
    over = threading.Event()
    repeating = threading.Event()

    def handle(number: int, frame: FrameType | None) -> None:
        is_repeat = repeating.is_set()
        repeating.clear()
        pressed.set()
        if not (is_repeat and _is_unwinding()):
            raise KeyboardInterrupt

    def repeat() -> None:
        pressed.wait()
        while not over.wait(_SECONDS_BETWEEN_REPEATS):
            is_ours = signal.getsignal(signal.SIGINT) is handle
            repeating.set()
            signal.pthread_kill(main_thread.ident or 0, signal.SIGINT)
            if not is_ours:  # The trainer has begun to listen, and would take two as "at once".
                return

    signal.signal(signal.SIGINT, handle)
    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield
    except Exception as error:
        if pressed.is_set() and not isinstance(error, UserError):
            raise KeyboardInterrupt from error  # An extension turns it into an ImportError.
        raise
    finally:
        over.set()
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)
