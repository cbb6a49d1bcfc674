"""An actor holds the environments of many episodes, and carries out the pool's commands."""

import asyncio
import contextlib
import dataclasses
import logging
import os
import queue
import sys
import threading
import traceback
from collections.abc import Iterator

from uniopsd.env.environment import Environment
from uniopsd.env.protocol import (
    ActorSettings,
    Command,
    Failed,
    GroupRewarded,
    Ready,
    Refused,
    Reporter,
    SharedGenerators,
    ShorterPrompts,
    Stepped,
)
from uniopsd.env.registry import constructor
from uniopsd.env.steps import Step, messages_kept
from uniopsd.errors import UserError
from uniopsd.records import Prompt
from uniopsd.usercode.isolation import global_generators_mark, share_process
from uniopsd.usercode.tracebacks import cause_traceback, own_traceback, safe_to_show

logger = logging.getLogger(__name__)

_SECONDS_TO_CLOSE = 2
_SHARED_GENERATORS = (
    "The global generators of `random` or NumPy were used while {} stepped. The threads of "
    "rollout.concurrency share them, so what they decide differs within a group and between "
    "reruns. Use `self.np_random`, or set rollout.concurrency=0 and add workers."
)


@dataclasses.dataclass
class _LiveEpisode:
    environment: Environment
    prompt: Prompt = ""  # the last that was reported


def _close(environment: Environment) -> None:
    with contextlib.suppress(Exception):  # It may be the one that just failed.
        environment.close()


def _steps(environment: Environment, command: Command) -> Iterator[Step]:
    if command.task is not None:
        yield environment.reset(command.task, command.seed)
    yield from map(environment.step, command.responses)


class Actor:
    """Runs commands one after another, each environment in its own sandbox."""

    def __init__(self, settings: ActorSettings, report: Reporter) -> None:
        self._settings = settings
        self._report = report
        self._make = settings.make
        self._refused = False  # The run then stops, and need not wait for further steps.
        self._live: dict[int, _LiveEpisode] = {}
        self._idle: queue.SimpleQueue[Environment] = queue.SimpleQueue()

    def warm_up(self) -> None:
        """Makes the first instance, which may load what later ones share."""
        with contextlib.suppress(Exception):  # The first command meets the fault, and reports it.
            self._idle.put(self._spare_environment())

    def run(self, commands: list[Command]) -> None:
        """Reports each step as it ends."""
        for command in self._prefetched(commands):
            if self._refused:
                return
            with self._reporting_faults(command.episode):
                self._carry_out(command)

    def close(self) -> None:
        for episode in list(self._live):
            self._discard(episode)
        while not self._idle.empty():
            _close(self._idle.get())

    def _spare_environment(self) -> Environment:
        with contextlib.suppress(queue.Empty):
            return self._idle.get_nowait()
        self._make = self._make or constructor(self._settings.env)
        return Environment(self._settings.env, self._settings.constrain, self._make, grouped=True)

    def _discard(self, episode: int) -> None:
        if live := self._live.pop(episode, None):
            _close(live.environment)

    def _prefetched(self, commands: list[Command]) -> list[Command]:
        """Lets the environment batch the coming steps' I/O. Returns the commands left to run."""
        steps = [command for command in commands if command.task is None and command.responses]
        environments = [self._live[command.episode].environment for command in steps]
        prefetch = environments[0].optional("prefetch") if steps else None
        if prefetch is None:
            return commands
        instances = [environment.env.unwrapped for environment in environments]
        responses = [command.responses[0] for command in steps]
        with self._reporting_faults(steps[0].episode):
            prefetch(list(zip(instances, responses, strict=True)))
            self._report(Ready())
            return commands
        return [command for command in commands if command is not steps[0]]  # That one failed.

    def _carry_out(self, command: Command) -> None:
        episode = command.episode
        if command.group:
            environment = self._spare_environment()
            steps = environment.reward_group(command.group)
            self._idle.put(environment)
            self._report(GroupRewarded(episode, steps))
            return
        if command.task is not None:
            self._discard(episode)
            self._live[episode] = _LiveEpisode(self._spare_environment())
        environment = self._live[episode].environment
        for step in _steps(environment, command):
            self._report_step(episode, step)
            if step.done:
                return
        if command.wants_shorter_prompts:
            self._report(ShorterPrompts(episode, environment.shorter_prompts()))

    def _report_step(self, episode: int, step: Step) -> None:
        """Reports last of all, since the episode's next command may follow at once."""
        live = self._live[episode]
        kept = messages_kept(live.prompt, step.prompt)
        live.prompt = step.prompt
        if step.done:
            self._idle.put(self._live.pop(episode).environment)
        if kept:
            step = dataclasses.replace(step, prompt=step.prompt[kept:])
        self._report(Stepped(episode, step, kept))

    @contextlib.contextmanager
    def _reporting_faults(self, episode: int) -> Iterator[None]:
        try:
            yield
        except UserError as error:
            logger.debug("The environment stopped the run:", exc_info=True)
            self._refused = True
            self._report(Refused(safe_to_show(str(error)), cause_traceback(error)))
        except (Exception, SystemExit, asyncio.CancelledError) as error:
            logger.debug("The environment failed:", exc_info=True)
            self._discard(episode)
            where = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{safe_to_show(repr(error))} at {where.filename}, line {where.lineno}"
            self._report(Failed(episode, cause, own_traceback(error)))


class ThreadedActor(Actor):
    """Runs each command in a thread, without a sandbox. The pool limits how many are in flight.

    Its threads are daemons, unlike those of `concurrent.futures`, so a hung one delays no exit.
    """

    def __init__(self, settings: ActorSettings, report: Reporter) -> None:
        super().__init__(settings, report)
        self._commands: queue.SimpleQueue[Command | None] = queue.SimpleQueue()
        self._free_threads = threading.Semaphore(0)
        self._thread_count = 0
        self._folder = os.getcwd()
        self._generators_mark = 0
        self._module_count = 0
        self._closed = False

    def run(self, commands: list[Command]) -> None:
        """Returns at once."""
        if not self._live:  # Between rollouts, the process may have had other users.
            self._folder = os.getcwd()
            self._generators_were_used()
        for command in commands:
            self._commands.put(command)
            if not self._free_threads.acquire(blocking=False):
                threading.Thread(target=self._work, name="uniopsd-env", daemon=True).start()
                self._thread_count += 1

    def close(self) -> None:
        self._closed = True
        for _ in range(self._thread_count):
            self._commands.put(None)
        # An instance whose step hangs may hang in `close` too.
        closing = threading.Thread(target=self._close_environments, daemon=True)
        closing.start()
        closing.join(_SECONDS_TO_CLOSE)

    def _close_environments(self) -> None:
        share_process()
        super().close()

    def _work(self) -> None:
        share_process()
        while command := self._commands.get():
            with self._reporting_faults(command.episode):
                self._carry_out(command)
            self._free_threads.release()

    def _generators_were_used(self) -> bool:
        """Since the last call. Libraries draw as they are imported, which does not count."""
        mark = global_generators_mark()
        used = mark != self._generators_mark and len(sys.modules) == self._module_count
        self._generators_mark = mark
        self._module_count = len(sys.modules)
        return used

    def _report_step(self, episode: int, step: Step) -> None:
        """First checks that the step left alone what all threads share."""
        if self._closed:  # A step that hung has returned, and the process has moved on.
            return
        name = self._settings.env.id
        if os.getcwd() != self._folder:
            os.chdir(self._folder)
            raise UserError(
                f"{name} changes the working folder, which the threads of rollout.concurrency "
                "share. Use absolute paths, or set rollout.concurrency=0 and add workers."
            )
        if self._generators_were_used():
            self._report(SharedGenerators(_SHARED_GENERATORS.format(name)))
        super()._report_step(episode, step)


def new_actor(settings: ActorSettings, report: Reporter) -> Actor:
    return ThreadedActor(settings, report) if settings.threaded else Actor(settings, report)
