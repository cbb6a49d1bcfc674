"""Actors in worker processes. One that crashes, raises or hangs is replaced and caught up."""

import contextlib
import dataclasses
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

from uniopsd.config import Config
from uniopsd.errors import UserError
from uniopsd.progress import say
from uniopsd.records import Prompt
from uniopsd.rollout.actor import Actor, Command
from uniopsd.rollout.environment import defaults_in_words
from uniopsd.rollout.steps import Step

logger = logging.getLogger(__name__)

_ATTEMPTS = 3
_SECONDS_TO_START = 120  # on top of rollout.timeout, which is for the environment alone


class _InProcess:
    def __init__(self, config: Config) -> None:
        self.actor = Actor(config.env, config.rollout.constrain)

    def send(self, commands: list[Command]) -> None:
        self.commands = commands

    def receive(self, check_stop: Callable[[], None]) -> dict[str, Any]:
        return self.actor.answer(self.commands)

    def close(self) -> None:
        self.actor.close()


class _Worker:
    """A fresh interpreter, which imports neither JAX nor the trainer's main script."""

    def __init__(self, config: Config) -> None:
        self.timeout = config.rollout.timeout
        self.channel, theirs = socket.socketpair()
        settings = config.env.values(), config.rollout.constrain
        arguments = theirs.fileno(), os.getpid(), json.dumps(settings)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "uniopsd.rollout.actor", *map(str, arguments)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=2,
                start_new_session=True,
            )
        self.allowance = _SECONDS_TO_START

    def send(self, commands: list[Command]) -> None:
        self.channel.settimeout(self.timeout + self.allowance)
        with contextlib.suppress(OSError):  # `receive` finds out.
            self.channel.sendall(json.dumps(commands).encode() + b"\n")

    def receive(self, check_stop: Callable[[], None]) -> dict[str, Any]:
        line, heard = bytearray(), time.monotonic()
        self.channel.settimeout(0.2)
        while not line.endswith(b"\n"):
            check_stop()
            try:
                piece = self.channel.recv(2**20)
            except TimeoutError:
                if time.monotonic() - heard < self.timeout + self.allowance:
                    continue
                return {"failure": f"no answer in rollout.timeout={self.timeout:g} s"}
            except OSError:
                piece = b""
            if not piece:
                return {"failure": "its process died"}
            line, heard, self.allowance = line + piece, time.monotonic(), 0
        return json.loads(line)

    def close(self) -> None:
        self.channel.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(0.5)
        with contextlib.suppress(OSError):  # The group holds whatever the environment started.
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


@dataclasses.dataclass
class _History:
    actor: int
    task: str
    seed: int
    responses: list[str]
    told: int | None = None  # how many responses its actor has had; None before the reset


class Pool:
    """`start` and `respond` queue work, `send` hands it out, and `receive` waits for all of it."""

    def __init__(self, config: Config, check_stop: Callable[[], None] = lambda: None) -> None:
        self.config, self.check_stop = config, check_stop
        workers = min(config.rollout.workers, config.rollout.tasks, os.cpu_count() or 1)
        self._new_actor = _Worker if workers else _InProcess
        self._actors = [self._new_actor(config) for _ in range(max(workers, 1))]
        self._histories: dict[int, _History] = {}
        self._queued: list[int] = []
        self._sent: dict[int, list[int]] = {}
        self._said_defaults = False

    @property
    def busy(self) -> bool:
        return bool(self._queued or self._sent)

    def start(
        self, episode: int, task: str, group: int, opening: Sequence[str] = (), seed: int = 0
    ) -> None:
        """A group stays with one actor, which then loads its task once."""
        self._histories[episode] = _History(group % len(self._actors), task, seed, list(opening))
        self._queued.append(episode)

    def respond(self, episode: int, response: str) -> None:
        self._histories[episode].responses.append(response)
        self._queued.append(episode)

    def send(self) -> None:
        for episode in self._queued:
            self._sent.setdefault(self._histories[episode].actor, []).append(episode)
        self._queued = []
        for actor, episodes in self._sent.items():
            self._actors[actor].send([self._command(episode) for episode in episodes])

    def receive(self) -> list[tuple[int, Step]]:
        """Each episode's step, by episode and not by which actor answered first."""
        sent, self._sent, steps = self._sent, {}, {}
        for actor, episodes in sent.items():
            for episode, result in zip(episodes, self._results(actor, episodes), strict=True):
                steps[episode] = Step(**result)
                if steps[episode].done:
                    del self._histories[episode]
                    self._say_defaults(steps[episode])
        return sorted(steps.items())

    def _say_defaults(self, last: Step) -> None:
        if last.defaults and not self._said_defaults:
            say(defaults_in_words(last.defaults, self.config.env))
            self._said_defaults = True

    def shorter_prompts(self, episode: int) -> list[Prompt]:
        """Call this between `receive` and `send`."""
        actor = self._histories[episode].actor
        self._actors[actor].send([self._command(episode, shorter=True)])
        return self._results(actor, [episode], shorter=True)[0]

    def _command(self, episode: int, shorter: bool = False) -> Command:
        history = self._histories[episode]
        task, responses = history.task if history.told is None else None, history.responses
        responses, history.told = responses[history.told :], len(responses)
        start = {"episode": episode, "task": task, "seed": history.seed}
        return start | {"responses": responses, "shorter": shorter}

    def _answer(self, actor: int) -> dict[str, Any]:
        answer = self._actors[actor].receive(self.check_stop)
        if "refusal" in answer:
            raise UserError(answer["refusal"])
        if "failure" in answer:
            logger.warning("An environment failed (%s). Replaying its episodes.", answer["failure"])
            self._actors[actor].close()
            self._actors[actor] = self._new_actor(self.config)
            for history in self._histories.values():
                history.told = None if history.actor == actor else history.told
        return answer

    def _results(self, actor: int, episodes: list[int], shorter: bool = False) -> list[Any]:
        if "results" in (answer := self._answer(actor)):
            return answer["results"]
        # One at a time, so that a lasting fault can be pinned on its task.
        return [self._replayed(actor, episode, shorter) for episode in episodes]

    def _replayed(self, actor: int, episode: int, shorter: bool) -> Any:
        for _ in range(_ATTEMPTS):
            self._actors[actor].send([self._command(episode, shorter)])
            if "results" in (answer := self._answer(actor)):
                return answer["results"][0]
        raise UserError(
            f"The environment failed {_ATTEMPTS} times in a row on task "
            f"'{self._histories[episode].task}': {answer['failure']}. Mend the environment or the "
            "task, and run the same command again."
        )

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        for actor in self._actors:
            actor.close()
