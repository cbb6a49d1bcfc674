"""An OpenEnv server, through its WebSocket protocol. A task is a seed."""

import contextlib
import json
import re
import time
from typing import Any

from uniopsd.errors import UserError
from uniopsd.imports import find_attribute

from ..dialogue import TextEnv

_WAIT_SECONDS = 0.05  # between tries for a session


class _Full(Exception):
    """The server has no session to spare."""


class OpenEnv(TextEnv):
    """`action` names the action's field for the response, or a `module:function` that builds it.

    `observation` names the field that is the prompt; by default that is all of them, as JSON.
    With `replay`, no session is held between turns, and each turn plays its episode again.
    """

    def __init__(
        self,
        url: str,
        action: str = "message",
        observation: str = "",
        replay: bool = False,
        timeout: float = 120,
    ) -> None:
        try:
            from websockets.sync.client import connect
        except ImportError:
            raise UserError("OpenEnv servers need the `openenv` extra. Install it.") from None
        address = re.sub("^http", "ws", url if "://" in url else f"ws://{url}")
        self._url = address.rstrip("/").removesuffix("/ws") + "/ws"
        self._action = (
            find_attribute(action, "the action") if ":" in action else lambda x: {action: x}
        )
        self._field, self._replay, self._timeout = observation, replay, timeout
        self._connect, self._session = connect, contextlib.ExitStack()
        self._socket: Any = None
        self._exchanges: list[tuple[dict[str, Any], Any]] = []

    def describe(self) -> dict[str, Any]:
        try:
            self.reset(seed=0)
        except OSError as error:
            raise UserError(f"{error} Start it, or mend the url in env.options.") from None
        self.close()
        return {}

    def close(self) -> None:
        self._socket = None
        self._session.close()

    def _exchange(self, message: dict[str, Any]) -> Any:
        """Whatever goes wrong is raised, so that the trainer replays the episode or stops."""
        from websockets.exceptions import ConnectionClosed, WebSocketException

        try:
            if not self._socket:
                options: Any = {
                    "open_timeout": self._timeout,
                    "max_size": None,
                    "ping_interval": None,
                }
                self._socket = self._session.enter_context(self._connect(self._url, **options))
            with contextlib.suppress(ConnectionClosed):  # A full server says so, and hangs up.
                self._socket.send(json.dumps(message))
            reply = json.loads(self._socket.recv(self._timeout))
        except (OSError, WebSocketException) as error:
            self.close()
            raise ConnectionError(
                f"The OpenEnv server at {self._url} is lost ({error!r})."
            ) from None
        if reply["type"] != "error":
            return reply["data"]
        self.close()
        if (code := reply["data"].get("code")) == "CAPACITY_REACHED":
            raise _Full
        if code == "VALIDATION_ERROR":
            raise UserError(
                f"The OpenEnv server refuses {message['data']!r:.100}: {reply['data']!r:.300}. "
                "Name its action's field as `action` in env.options."
            )
        raise RuntimeError(f"The OpenEnv server failed: {reply['data'].get('message')}")

    def _ask(self, kind: str, data: dict[str, Any]) -> Any:
        message, patience = {"type": kind, "data": data}, self._timeout if self._replay else 1
        deadline = (
            time.monotonic() + patience
        )  # A session that was just left takes a moment to free.
        while True:
            try:
                for earlier, answer in self._exchanges if not self._socket else ():
                    if self._seen(self._exchange(earlier)) != self._seen(answer):
                        raise UserError("The OpenEnv server ignores seeds. Turn `replay` off.")
                self._exchanges.append((message, answer := self._exchange(message)))
                break
            except _Full:
                if time.monotonic() > deadline:
                    raise UserError(
                        "The OpenEnv server has too few sessions: each live episode needs one. "
                        'Raise its max_concurrent_envs, or add "replay": true to env.options.'
                    ) from None
                time.sleep(_WAIT_SECONDS)
        if self._replay or answer["done"]:
            self.close()
        return answer

    def _seen(self, answer: dict[str, Any]) -> Any:
        shown = {k: x for k, x in answer["observation"].items() if k != "metadata"}
        if self._field and self._field not in shown:
            raise UserError(
                f"The server's observation has no field '{self._field}'. Set `observation` in "
                f"env.options to one of: {', '.join(shown)}."
            )
        value = shown[self._field] if self._field else shown
        is_prompt = isinstance(value, str) or (
            isinstance(value, list) and self._field == "messages"
        )
        return value if is_prompt else json.dumps(value, ensure_ascii=False)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._exchanges = []
        return self._seen(self._ask("reset", {"seed": seed})), {}

    def step(self, action: str) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        answer = self._ask("step", self._action(action))
        return self._seen(answer), answer.get("reward") or 0.0, answer["done"], False, {}
