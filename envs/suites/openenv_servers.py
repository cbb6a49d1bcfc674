"""An OpenEnv server, through its WebSocket protocol. A task is a seed."""

import contextlib
import ipaddress
import json
import logging
import re
import time
import urllib.parse
from collections.abc import Callable
from typing import Any

from uniopsd.errors import UserError
from uniopsd.usercode.imports import find_attribute
from uniopsd.usercode.tracebacks import safe_to_show

from ..dialogue import TextEnv

_log = logging.getLogger(__name__)

_SECONDS_BETWEEN_TRIES = 0.05  # for a session
_SECONDS_TO_FREE = 1  # A session that was just left takes a moment to free.
_PROBED_SEEDS = range(4)
_IGNORES_SEEDS = (
    "The OpenEnv server ignores seeds: the same reset gave two different observations, so a "
    "group's episodes would play different tasks. In env.options, give the arguments that choose "
    "a task as `reset`, or name an `observation` without ids and times. To train all the same, "
    'add "seeded": false and leave `replay` off.'
)

_first_observations: dict[str, int] = {}  # a hash for each reset that this process has made

Json = dict[str, Any]


class _Full(Exception):
    """The server has no session to spare."""


def _is_loopback(url: str) -> bool:
    host = urllib.parse.urlsplit(url).hostname or ""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
    return address.is_loopback or address.is_unspecified


def _action_builder(action: str) -> Callable[[str], Json]:
    if ":" in action:
        return find_attribute(action, "the action")
    return lambda response: {action: response}


def _reset_builder(reset: Json | str | None) -> Callable[[int | None], Json]:
    if isinstance(reset, str):
        return find_attribute(reset, "`reset`")
    if not isinstance(reset, dict | None):
        raise UserError("`reset` in env.options must be an object, or a module:function.")
    arguments = reset or {}
    return lambda seed: {"seed": seed} | arguments


class OpenEnv(TextEnv):
    """`action` names the action's field for the response, or a `module:function` that builds it.

    `observation` names the field that is the prompt; by default that is all of them, as JSON.
    `reset` has further arguments for the server's reset, or names a function from a seed to all.
    With `replay`, no session is held between turns, and each turn plays its episode again.
    """

    def __init__(
        self,
        url: str,
        action: str = "message",
        observation: str = "",
        replay: bool = False,
        timeout: float = 120,
        reset: Json | str | None = None,
        seeded: bool = True,
    ) -> None:
        try:
            from websockets.sync.client import connect
        except ImportError:
            raise UserError("OpenEnv servers need the `openenv` extra. Install it.") from None
        address = re.sub("^http", "ws", url if "://" in url else f"ws://{url}")
        self._url = address.rstrip("/").removesuffix("/ws") + "/ws"
        self._connect = connect
        self._build_action = _action_builder(action)
        self._build_reset = _reset_builder(reset)
        self._field = observation
        self._replay = replay
        self._timeout = timeout
        self._seeded = seeded
        self._session = contextlib.ExitStack()
        self._socket: Any = None
        self._exchanges: list[tuple[Json, Json]] = []  # the episode's messages, and their answers

    def describe(self) -> dict[str, Any]:
        """Checks that the server answers, and that a seed decides its task."""
        _first_observations.clear()  # Another server may have had this address.
        try:
            seen = [str(self.reset(seed=seed)[0]) for seed in [*_PROBED_SEEDS, *_PROBED_SEEDS]]
        except OSError as error:
            raise UserError(f"{error} Start it, or mend the url in env.options.") from None
        finally:
            self.close()
        if len(set(seen)) == 1:
            _log.warning(
                "The OpenEnv server's first observation is the same for every seed that was tried. "
                "If it ignores seeds, it has one task, or a group's episodes play different hidden "
                "ones. `reset` in env.options takes the arguments that choose a task."
            )
        return {}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.close()  # In a new session, the task cannot depend on earlier episodes.
        self._exchanges = []
        arguments = self._build_reset(seed)
        prompt = self._prompt(self._ask("reset", arguments))
        if self._seeded and seed is not None:
            key = json.dumps([self._url, self._field, seed, arguments])
            digest = hash(str(prompt))
            if _first_observations.setdefault(key, digest) != digest:
                raise UserError(_IGNORES_SEEDS)
        return prompt, {}

    def step(self, action: str) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        answer = self._ask("step", self._build_action(action))
        return self._prompt(answer), answer.get("reward") or 0.0, answer["done"], False, {}

    def close(self) -> None:
        self._socket = None
        self._session.close()

    def _ask(self, kind: str, data: Json) -> Json:
        """Sends a message in the episode's session, and waits for one if the server is full."""
        message = {"type": kind, "data": data}
        deadline = time.monotonic() + (self._timeout if self._replay else _SECONDS_TO_FREE)
        while True:
            try:
                if not self._socket:
                    self._catch_up()
                answer = self._exchange(message)
                break
            except _Full:
                if time.monotonic() > deadline:
                    raise UserError(
                        "The OpenEnv server has too few sessions: each live episode needs one. "
                        'Raise its max_concurrent_envs, or add "replay": true to env.options.'
                    ) from None
                time.sleep(_SECONDS_BETWEEN_TRIES)
        self._exchanges.append((message, answer))
        if self._replay or answer["done"]:
            self.close()
        return answer

    def _catch_up(self) -> None:
        """Plays the episode so far in a new session."""
        for message, answer in self._exchanges:
            if self._prompt(self._exchange(message)) != self._prompt(answer):
                raise UserError("The OpenEnv server ignores seeds. Turn `replay` off.")

    def _open_session(self) -> None:
        connection = self._connect(
            self._url,
            open_timeout=self._timeout,
            max_size=None,
            ping_interval=None,
            proxy=None if _is_loopback(self._url) else True,  # True: as the variables say
        )
        self._socket = self._session.enter_context(connection)

    def _exchange(self, message: Json) -> Json:
        """Whatever goes wrong is raised, so that the trainer replays the episode or stops."""
        from websockets.exceptions import ConnectionClosed, WebSocketException

        try:
            if not self._socket:
                self._open_session()
            with contextlib.suppress(ConnectionClosed):  # A full server says so, and hangs up.
                self._socket.send(json.dumps(message))
            reply = json.loads(self._socket.recv(self._timeout))
        except (OSError, WebSocketException) as error:
            self.close()
            raise ConnectionError(
                safe_to_show(f"The OpenEnv server at {self._url} is lost ({error!r}).")
            ) from None
        if reply["type"] != "error":
            return reply["data"]
        self.close()
        code = reply["data"].get("code")
        if code == "CAPACITY_REACHED":
            raise _Full
        if code == "VALIDATION_ERROR":
            raise UserError(
                f"The OpenEnv server refuses {message['data']!r:.100}: {reply['data']!r:.300}. "
                "Name its action's field as `action` in env.options."
            )
        raise RuntimeError(f"The OpenEnv server failed: {reply['data'].get('message')}")

    def _prompt(self, answer: Json) -> Any:
        fields = {
            name: value for name, value in answer["observation"].items() if name != "metadata"
        }
        if self._field and self._field not in fields:
            raise UserError(
                f"The server's observation has no field '{self._field}'. Set `observation` in "
                f"env.options to one of: {', '.join(fields)}."
            )
        shown = fields[self._field] if self._field else fields
        is_conversation = self._field == "messages" and isinstance(shown, list)
        if isinstance(shown, str) or is_conversation:
            return shown
        return json.dumps(shown, ensure_ascii=False)
