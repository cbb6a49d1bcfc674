"""An actor plays many episodes' environments. Run as a module, it is a worker process."""

import contextlib
import ctypes
import functools
import json
import os
import signal
import socket
import sys
import threading
import time
import traceback
from typing import Any

from uniopsd.config import EnvConfig
from uniopsd.errors import UserError
from uniopsd.rollout.environment import Environment

# "episode", "task" (to reset to, or None) with its "seed", "responses", and "shorter" (a flag)
Command = dict[str, Any]


class Actor:
    def __init__(self, config: EnvConfig, constrain: bool = False) -> None:
        self.new_environment = functools.partial(Environment, config, constrain)
        self.playing: dict[int, Environment] = {}
        self.idle: list[Environment] = []

    def answer(self, commands: list[Command]) -> dict[str, Any]:
        """{"results": [...]}, or the "refusal" or "failure" that stopped them."""
        try:
            self._prefetch(commands)
            return {"results": [self._run(command) for command in commands]}
        except UserError as error:
            return {"refusal": str(error)}
        except (Exception, SystemExit) as error:  # The pool replays the episodes in a new actor.
            where = traceback.extract_tb(error.__traceback__)[-1]
            return {"failure": f"{error!r} at {where.filename}, line {where.lineno}"}

    def _prefetch(self, commands: list[Command]) -> None:
        steps = [c for c in commands if c["task"] is None and c["responses"]]
        if steps and (prefetch := self.playing[steps[0]["episode"]].optional("prefetch")):
            prefetch([(self.playing[c["episode"]].env.unwrapped, c["responses"][0]) for c in steps])

    def _run(self, command: Command) -> Any:
        episode = command["episode"]
        if episode not in self.playing:
            self.playing[episode] = self.idle.pop() if self.idle else self.new_environment()
        environment = self.playing[episode]
        if command["task"] is not None:
            step = environment.reset(command["task"], command["seed"])
        for response in command["responses"]:
            if (step := environment.step(response)).done:
                self.idle.append(self.playing.pop(episode))
                break
        if command["shorter"]:
            return environment.shorter_prompts()
        return vars(step) | {"admissible": step.choices and step.admissible}

    def close(self) -> None:
        for environment in (*self.playing.values(), *self.idle):
            with contextlib.suppress(Exception):  # It may be the one that just failed.
                environment.close()


def _die_with(parent: int) -> None:
    """Ends this process with the trainer, even while an environment hangs."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # Linux's PR_SET_PDEATHSIG needs no GIL.

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _serve(descriptor: int, parent: int, actor: Actor) -> None:
    _die_with(parent)
    # A scheduler signals the whole job, and the trainer needs its workers while it stops.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with contextlib.suppress(Exception):  # The first command meets the fault again, and reports it.
        actor.idle.append(actor.new_environment())
    with contextlib.suppress(ConnectionError), socket.socket(fileno=descriptor) as channel:
        channel.sendall(b" ")  # Ready: the pool starts its clock.
        for line in channel.makefile("rb"):
            channel.sendall(json.dumps(actor.answer(json.loads(line))).encode() + b"\n")
    actor.close()


if __name__ == "__main__":
    _settings, _constrain = json.loads(sys.argv[3])
    _serve(int(sys.argv[1]), int(sys.argv[2]), Actor(EnvConfig(**_settings), _constrain))
