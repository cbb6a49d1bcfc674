"""Lets blocking code call a user's `async` functions, which all share one event loop."""

import asyncio
import functools
import inspect
import threading
from collections.abc import Awaitable
from typing import Any

_STARTING = threading.Lock()


@functools.cache
def _event_loop() -> asyncio.AbstractEventLoop:
    """One for the process, since a client or a semaphore belongs to the loop that first used it."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="uniopsd-async", daemon=True).start()
    return loop


async def _awaited(awaitable: Awaitable[Any]) -> Any:
    try:
        return await awaitable
    except SystemExit as error:  # It would end the loop, and leave every caller waiting.
        raise RuntimeError(f"sys.exit({error.code!r}) was called") from error


def resolved(value: Any) -> Any:
    """Returns `value`, or waits for its result if it is awaitable."""
    if not inspect.isawaitable(value):
        return value
    with _STARTING:
        loop = _event_loop()
    future = asyncio.run_coroutine_threadsafe(_awaited(value), loop)
    try:
        return future.result()
    finally:
        future.cancel()  # If the wait was interrupted, nobody wants the result.
