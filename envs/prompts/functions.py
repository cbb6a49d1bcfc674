"""Loads a user's rewards and tools, and calls them with patience for the services behind them."""

import asyncio
import concurrent.futures
import dataclasses
import functools
import inspect
import logging
import re
import subprocess
import sys
import threading
import time
import urllib.error
from collections.abc import Callable
from pathlib import Path
from typing import Any

from uniopsd.errors import UserError
from uniopsd.usercode.awaiting import resolved
from uniopsd.usercode.imports import find_attribute, import_from_here, name_of

logger = logging.getLogger(__name__)

Function = Callable[..., Any]

_FIRST_WAIT_SECONDS = 0.5
_LONGEST_WAIT_SECONDS = 30.0
# requests, httpx, aiohttp and openai share no base class, but they name their errors alike.
_TRANSIENT_NAME = re.compile(r"Timeout|Connect|RateLimit|NetworkError|RemoteProtocol|Unavailable")


def load_function(given: Any, what: str, data_folder: Path) -> tuple[str, Function]:
    """The full name and the function for `module:function`, or for a function itself."""
    if isinstance(given, str):
        module = given.rpartition(":")[0].removesuffix(".py")
        if (data_folder / f"{module}.py").is_file() and str(data_folder) not in sys.path:
            # Looking beside the data too lets a run be evaluated from any folder.
            import_from_here()
            sys.path.append(str(data_folder))
        function = find_attribute(given, what)
    else:
        function = given
    if not callable(function) or inspect.isclass(function):
        raise UserError(f"Give {what} as 'module:function' or a function, not {given!r:.60}.")
    full_name = given if isinstance(given, str) else name_of(function)
    return full_name, function


def short_name(full_name: str) -> str:
    """Without the module, and the number by which closures of one name are told apart."""
    return full_name.rpartition(":")[2].partition("#")[0]


@functools.cache
def warn_once(message: str) -> None:
    logger.warning("%s", message)


def is_transient(error: BaseException) -> bool:
    """Whether an error is a timeout, a lost connection, or a server's 408, 429 or 5xx."""
    for holder in (error, getattr(error, "response", None)):
        status = getattr(holder, "status_code", None) or getattr(holder, "status", None)
        if isinstance(status, int):
            return status in (408, 429) or 500 <= status < 600
    if isinstance(error, subprocess.TimeoutExpired):  # more likely the model's endless loop
        return False
    if isinstance(error, urllib.error.URLError):
        return True
    return any(_TRANSIENT_NAME.search(kind.__name__) for kind in type(error).__mro__)


@dataclasses.dataclass(frozen=True)
class Patience:
    """How long to wait for one call, in seconds or 0 for no limit, and how often to try again."""

    timeout: float
    retries: int

    def __post_init__(self) -> None:
        if not (isinstance(self.timeout, int | float) and 0 <= self.timeout < 1e9):
            raise UserError("Give env.options its timeout in seconds, or 0 for none.")
        if not (isinstance(self.retries, int) and self.retries >= 0):
            raise UserError("Give env.options its retries as a whole number, 0 or more.")

    def call(self, call: Callable[[], Any], what: str) -> Any:
        """The result of `call`, awaited if need be. Errors that are not transient pass through."""
        wait = _FIRST_WAIT_SECONDS
        for retries_left in reversed(range(self.retries + 1)):
            try:
                return self._once(call)
            except Exception as error:
                if not is_transient(error):
                    raise
                if not retries_left:
                    raise UserError(
                        f"{what} failed {self.retries + 1} times, at last with {error!r:.200}. "
                        "Check its service, or raise timeout or retries in env.options."
                    ) from error
                logger.warning("%s raised %.200r. Trying again in %g s.", what, error, wait)
            time.sleep(wait)
            wait = min(2 * wait, _LONGEST_WAIT_SECONDS)

    def _once(self, call: Callable[[], Any]) -> Any:
        if not self.timeout:
            return resolved(call())
        result = _in_a_thread(call).result(self.timeout)
        if inspect.isawaitable(result):
            return resolved(asyncio.wait_for(result, self.timeout))
        return result


def _in_a_thread(call: Callable[[], Any]) -> concurrent.futures.Future[Any]:
    """A blocking call cannot be stopped, so it gets a thread that can be left behind."""
    future: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
