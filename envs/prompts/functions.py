"""Loads a user's rewards and tools, and calls them with patience for the services behind them."""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import email.utils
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
from uniopsd.usercode.tracebacks import safe_to_show

logger = logging.getLogger(__name__)

Function = Callable[..., Any]

_FIRST_WAIT_SECONDS = 0.5
_LONGEST_WAIT_SECONDS = 30.0
_LONGEST_ASKED_SECONDS = 600.0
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


def described(error: BaseException) -> str:
    """An error as a message may quote it."""
    return safe_to_show(f"{type(error).__name__}: {error}".removesuffix(": "))[:300]


def http_status(error: BaseException) -> int | None:
    """The status of a server's refusal, wherever its client keeps that."""
    for holder in (error, getattr(error, "response", None)):
        for name in ("status_code", "status", "code"):
            status = getattr(holder, name, None)
            if isinstance(status, int) and 300 <= status < 600:
                return status
    return None


def _seconds_asked(error: BaseException) -> float:
    """The wait that a reply's `Retry-After` asks for, as a number or as a date. 0 without one."""
    for holder in (error, getattr(error, "response", None)):
        headers = getattr(holder, "headers", None) or {}
        for value in (value for name, value in headers.items() if name.lower() == "retry-after"):
            with contextlib.suppress(ValueError):
                return float(value)
            with contextlib.suppress(ValueError):
                return email.utils.parsedate_to_datetime(value).timestamp() - time.time()
    return 0.0


def is_transient(error: BaseException) -> bool:
    """Whether an error is a timeout, a lost connection, or a server's 408, 429 or 5xx."""
    if status := http_status(error):
        return status in (408, 429) or status >= 500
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
                pause = max(wait, _seconds_asked(error))
                if not retries_left:
                    raise UserError(
                        f"{what} failed {self.retries + 1} times, at last with {described(error)}. "
                        "Check its service, or raise timeout or retries in env.options."
                    ) from error
                if pause > _LONGEST_ASKED_SECONDS:
                    raise UserError(
                        f"{what} was told to wait {pause:.0f} s ({described(error)}). Go on then."
                    ) from error
                logger.warning("%s raised %s. Trying again in %g s.", what, described(error), pause)
            time.sleep(pause)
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
