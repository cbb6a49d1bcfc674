"""Talks to an OpenAI-compatible server: its address, its key, and trying again."""

import contextlib
import email.utils
import ipaddress
import logging
import os
import threading
import time
import urllib.parse
from collections.abc import Callable
from typing import Any, TypeVar

import requests

from uniopsd.errors import UserError

logger = logging.getLogger(__name__)

PAUSES = (1.0, 2.0, 4.0, 8.0, 15.0)

_OPENAI = "https://api.openai.com/v1"
_NAME_THE_KEY = "If it needs a key, name the variable that holds it with --server-key."
_LONGEST_PAUSE = 120.0  # that a server may ask for
_PASSING = 408, 409, 429  # besides all of 5xx

Result = TypeVar("Result")


class TryAgain(Exception):
    """A reply that is no answer, where another may be. Its text gives the cause."""


class Rejected(UserError):
    """The server finds fault with the request. `complaint` is all that it said."""

    complaint = ""


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _split(address: str) -> urllib.parse.SplitResult:
    malformed = UserError("Give --server a URL like http://HOST:8000/v1.")
    try:
        parts = urllib.parse.urlsplit(address if "://" in address else f"//{address}")
        if parts.scheme not in ("", "http", "https") or not parts.hostname or parts.port == 0:
            raise malformed
    except ValueError:
        raise malformed from None
    if parts.username or parts.password or parts.query:
        raise UserError(f"--server takes no key or query. {_NAME_THE_KEY}")
    return parts


def key_for(address: str, variable: str = "") -> str:
    """The value of `variable`. Without one, OpenAI's key goes to its own server alone."""
    if not variable:
        home = urllib.parse.urlsplit(os.environ.get("OPENAI_BASE_URL") or _OPENAI).netloc
        if _split(address).netloc.lower() != home.lower():
            return ""
    key = os.environ.get(variable or "OPENAI_API_KEY", "").strip()
    if variable and not key:  # It is not quoted, since it may be the key itself.
        raise UserError("--server-key names no environment variable that is set. Set it.")
    if not (key.isascii() and key.isprintable()):
        raise UserError("The server's key holds characters that no key has. Set it again.")
    return key


def base_url(address: str, has_key: bool) -> str:
    """Adds the scheme and the path that people leave out, and drops the part that they add."""
    parts = _split(address)
    key_travels = has_key and not _is_loopback(parts.hostname or "")
    if key_travels and parts.scheme == "http":
        raise UserError(
            f"The key would go to {parts.hostname} unencrypted. Use https://, or reach the server "
            "through a tunnel to localhost."
        )
    scheme = parts.scheme or ("https" if key_travels or parts.port == 443 else "http")
    path = parts.path.rstrip("/").removesuffix("/chat/completions")
    return parts._replace(scheme=scheme, path=path or "/v1").geturl()


def pause_after(reply_header: str, back_off: float) -> float:
    """Seconds to wait. `Retry-After`, as seconds or as a date, can only lengthen our back-off."""
    asked = 0.0
    try:
        asked = float(reply_header)
    except ValueError:
        with contextlib.suppress(ValueError, OverflowError):
            asked = email.utils.parsedate_to_datetime(reply_header).timestamp() - time.time()
    return max(back_off, min(asked, _LONGEST_PAUSE))


class Endpoint:
    """Any number of threads may ask it at once. A failure never becomes a result."""

    def __init__(self, address: str, key_variable: str, timeout: float) -> None:
        self._key = key_for(address, key_variable)
        self.url = base_url(address, bool(self._key))
        self._timeout = timeout
        self._abandoned = threading.Event()

    def abandon(self) -> None:
        """Ends all waiting between tries."""
        self._abandoned.set()

    def ask(self, path: str, body: dict[str, Any] | None, read: Callable[[Any], Result]) -> Result:
        """Posts `body`, or gets `path` without one, and returns what `read` makes of the reply."""
        for back_off in (*PAUSES, None):
            retry_after = ""
            try:
                reply = self._send(path, body)
                retry_after = reply.headers.get("Retry-After", "")
                self._check_status(reply)
                return read(reply.json())
            except TryAgain as error:
                cause = str(error)
            except (ValueError, LookupError, TypeError, AttributeError):
                cause = "a reply that is not the API's"
            except requests.RequestException as error:
                cause = type(error).__name__
            if back_off is None or self._abandoned.wait(pause_after(retry_after, back_off)):
                break
            logger.warning("%s failed (%s). Trying again.", self.url, cause)
        raise UserError(self._failure(cause))

    def without_key(self, text: str) -> str:
        """A server's words on one line, fit to be shown."""
        return " ".join((text.replace(self._key, "***") if self._key else text).split())

    def _send(self, path: str, body: dict[str, Any] | None) -> requests.Response:
        with requests.Session() as session:
            # A proxy cannot reach this machine's own ports, and would see the key.
            session.trust_env = not _is_loopback(urllib.parse.urlsplit(self.url).hostname or "")
            return session.request(
                "POST" if body else "GET",
                f"{self.url}/{path}",
                json=body,
                headers={"Authorization": f"Bearer {self._key}"} if self._key else {},
                timeout=self._timeout,
            )

    def _check_status(self, reply: requests.Response) -> None:
        if reply.ok:
            return
        complaint = self.without_key(reply.text)
        cause = f"status {reply.status_code}: {complaint[:300]}"
        if reply.status_code >= 500 or reply.status_code in _PASSING:
            raise TryAgain(cause)
        rejected = Rejected(self._failure(cause))
        rejected.complaint = complaint
        raise rejected

    def _failure(self, cause: str) -> str:
        return f"{self.url} failed ({cause}). Check the server and --server-model. {_NAME_THE_KEY}"
