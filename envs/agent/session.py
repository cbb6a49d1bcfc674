"""One episode's agent, which runs in a thread. Its calls come out one at a time."""

import contextlib
import functools
import queue
import secrets
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from uniopsd.chat_api.answers import digest
from uniopsd.chat_api.calls import ApiError, ChatCall
from uniopsd.chat_api.history import anchor_of
from uniopsd.chat_api.listener import Exchange, Inbox, Listener

_SECONDS_APART = 0.05  # Calls that come closer than this were made together.

_INBOXES: dict[str, Inbox] = {}  # by each running episode's key
_STARTING = threading.Lock()


class Ended(NamedTuple):
    """What the agent returned, or else raised."""

    result: Any
    error: BaseException | None = None


@functools.cache
def _listener() -> Listener:
    """One for the process."""
    return Listener(_INBOXES.get)


def content_of(call: ChatCall) -> str:
    """A digest of all that a call asks for."""
    return digest(anchor_of(call), call.settings)


class Session:
    """Starts `play(base_url, api_key)`. The key opens nothing once the session is closed."""

    def __init__(self, play: Callable[[str, str], Any]) -> None:
        with _STARTING:
            base_url = _listener().base_url
        self._key = f"sk-{secrets.token_hex(24)}"
        self._events = queue.SimpleQueue[Exchange | Ended]()
        self._together: list[Exchange] = []
        self._exchanges: list[Exchange] = []
        _INBOXES[self._key] = self._receive
        threading.Thread(target=self._run, args=(play, base_url), daemon=True).start()

    def next_event(self) -> Exchange | Ended:
        """Waits. Calls that were made together come in the order of their contents."""
        if self._together:
            return self._together.pop()
        event = self._events.get()
        with contextlib.suppress(queue.Empty):
            while not isinstance(event, Ended):
                self._together.append(event)
                event = self._events.get(timeout=_SECONDS_APART)
            return event
        self._together.sort(key=lambda exchange: content_of(exchange.call))
        return self._together.pop()

    def close(self) -> None:
        _INBOXES.pop(self._key, None)
        for exchange in self._exchanges:
            exchange.send(ApiError("The episode has ended.", code="invalid_api_key", status=401))
        self._exchanges = []

    def _receive(self, exchange: Exchange) -> None:
        self._exchanges = [*(each for each in self._exchanges if not each.abandoned), exchange]
        self._events.put(exchange)

    def _run(self, play: Callable[[str, str], Any], base_url: str) -> None:
        try:
            self._events.put(Ended(play(base_url, self._key)))
        except BaseException as error:
            self._events.put(Ended(None, error))
