"""Steps many episodes' environments at once, and replays those that crash, raise or hang."""

import collections
import contextlib
import dataclasses
import functools
import logging
import math
import os
import queue
import time
from collections.abc import Callable, Iterable, Sequence

from uniopsd.config import Config
from uniopsd.console.progress import say
from uniopsd.env import protocol
from uniopsd.env.environment import Environment, defaults_in_words
from uniopsd.env.recording import Recording
from uniopsd.env.registry import concurrency_of
from uniopsd.env.runners import (
    Interrupted,
    MainThread,
    Runner,
    Threads,
    WorkerProcess,
    worker_setup,
)
from uniopsd.env.steps import AWAITS_GROUP, MarkedResponse, Step
from uniopsd.errors import UserError
from uniopsd.records import Prompt
from uniopsd.usercode.isolation import output_to_standard_error

logger = logging.getLogger(__name__)

_REPLAYS = 3  # of an episode that keeps failing; the last is in a new actor
_FAILURES_UNTIL_ALONE = 2  # An episode then has its actor to itself, so that the blame is sure.
_SECONDS_TO_START = 120  # on top of rollout.timeout, which is for the environment alone
_SECONDS_BETWEEN_CHECKS = 0.1  # for a stop or a hang; a report ends the wait at once


@dataclasses.dataclass(eq=False)
class _ActorState:
    """What the pool knows of one actor. Each start of an actor has a new one."""

    index: int
    runner: Runner = dataclasses.field(init=False)
    in_flight: dict[int, float] = dataclasses.field(default_factory=dict)  # since, by episode
    not_before: float = math.inf  # No step's clock started earlier than this.


def _runs_in_threads(config: Config, concurrency: int) -> bool:
    """Whether to overlap steps in threads. Warns if the environment rules that out."""
    if concurrency <= 1:
        return False
    with contextlib.closing(Environment(config.env)) as environment:
        if not environment.thread_safe:
            reason = "is not thread-safe"
        elif environment.sandbox.folder != os.getcwd():
            reason = "changes the working folder"
        else:
            return True
    logger.warning(
        "%s %s, so each worker runs one step at a time despite rollout.concurrency=%d. Raise "
        "rollout.workers to overlap more.",
        *(config.env.id, reason, concurrency),
    )
    return False


class Pool:
    """`start` and `respond` queue work, `send` hands it out, and `receive` collects the steps.

    `check_stop` is called while the pool waits, and raises a `UserError` to end the wait.
    """

    def __init__(self, config: Config, check_stop: Callable[[], None] = lambda: None) -> None:
        self.config = config
        self.check_stop = check_stop
        self.concurrency = concurrency_of(config)
        self._threaded = _runs_in_threads(config, self.concurrency)
        self._settings = protocol.ActorSettings(
            config.env, config.rollout.constrain, self._threaded
        )
        self._worker_setup = worker_setup(self._settings) if config.rollout.workers else b""
        self._reports: queue.SimpleQueue[tuple[_ActorState, protocol.Report]] = queue.SimpleQueue()

        self._recordings: dict[int, Recording] = {}
        self._queued: list[int] = []  # until `send`
        self._waiting: collections.deque[int] = collections.deque()  # for room in flight
        self._arrived: dict[int, Step] = {}
        self._unrewarded: dict[int, dict[int, Step]] = {}  # last steps, by group and episode
        self._shorter_prompts: dict[int, list[Prompt]] = {}
        self._said_defaults = False
        self._shares_generators = ""  # the warning, once it has been given
        self._redirection: contextlib.ExitStack | None = None

        # Workers that every update needs start while the model loads, and others when first used.
        self._actor_count = max(config.rollout.workers, 1)
        self._actors: dict[int, _ActorState] = {}
        for index in range(min(self._actor_count, config.rollout.tasks)):
            self._start_actor(index)

    @property
    def busy(self) -> bool:
        """Whether there is work whose step has not been received yet."""
        return bool(self._queued or self._arrived) or self._working

    def start(
        self, episode: int, task: str, group: int, opening: Sequence[str] = (), seed: int = 0
    ) -> None:
        """Queues a reset and the `opening` responses, of which the last one's step is received."""
        recording = Recording(episode, task, seed, group, list(opening), len(opening))
        if unfinished := self._recordings.get(episode):  # Its actor then closes its instance.
            recording.actor = unfinished.actor
        self._recordings[episode] = recording
        self._queued.append(episode)

    def respond(
        self,
        episode: int,
        response: str,
        cut_off: bool = False,
        token_ids: Iterable[int] = (),
        prompt_tokens: int | None = None,
        too_long: bool = False,
    ) -> None:
        """Queues a step. The further arguments are those of a `MarkedResponse`."""
        recording = self._recordings[episode]
        wants_ids = recording.steps and recording.steps[0].info.get("wants_token_ids")
        if cut_off or wants_ids:
            response = MarkedResponse(response)
            response.cut_off = cut_off
            response.token_ids = list(map(int, token_ids)) if wants_ids else None
            response.prompt_tokens = prompt_tokens
            response.too_long = too_long
        recording.responses.append(response)
        self._queued.append(episode)

    def send(self) -> None:
        """Hands the queued work out, as far as `rollout.concurrency` allows, without waiting."""
        self._assign_actors([self._recordings[episode] for episode in self._queued])
        self._waiting += self._queued
        self._queued = []
        self._read_reports(wait=False)
        self._dispatch()

    def receive(self) -> list[tuple[int, Step]]:
        """Waits for all that was sent. Returns the steps by episode, whichever came back first."""
        while self._working:
            self._advance(wait=True)
        return self._take_arrived()

    def receive_ready(self, wait: bool) -> list[tuple[int, Step]]:
        """Returns the steps that have come back; with `wait`, at least one if any was sent."""
        self._advance(wait=False)
        while wait and self._working and not self._arrived:
            self._advance(wait=True)
        return self._take_arrived()

    def shorter_prompts(self, episode: int) -> list[Prompt]:
        """Asks for shorter forms of the prompt of the episode's last received step."""
        self._recordings[episode].wants_shorter_prompts = True
        self._waiting.appendleft(episode)
        self._dispatch()
        while episode not in self._shorter_prompts:
            self._advance(wait=True)
        return self._shorter_prompts.pop(episode)

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        runners = [actor.runner for actor in self._actors.values()]
        for runner in runners:
            if isinstance(runner, WorkerProcess):
                runner.hang_up()  # so that they exit side by side
        for runner in runners:
            runner.close()
        self._redirect_output(False)

    # Handing work out

    @property
    def _in_flight(self) -> int:
        return sum(len(actor.in_flight) for actor in self._actors.values())

    @property
    def _working(self) -> bool:
        return bool(self._waiting or self._in_flight)

    def _start_actor(self, index: int) -> _ActorState:
        rollout = self.config.rollout
        actor = _ActorState(index, not_before=time.monotonic() + _SECONDS_TO_START)
        report = functools.partial(self._post, actor)
        if rollout.workers:
            actor.runner = WorkerProcess(self._worker_setup, report)
        elif self._threaded:
            actor.runner = Threads(self._settings, report)
        else:
            actor.runner = MainThread(self._settings, report, rollout.timeout, self.check_stop)
        self._actors[index] = actor
        return actor

    def _post(self, actor: _ActorState, report: protocol.Report) -> None:
        self._reports.put((actor, report))

    def _assign_actors(self, recordings: list[Recording]) -> None:
        """A group stays with one actor, which loads its task once, unless that leaves some idle."""
        new = [recording for recording in recordings if recording.actor < 0]
        enough_groups = len({recording.group for recording in new}) >= self._actor_count
        used = min(self._actor_count, len(new))
        for place, recording in enumerate(new):
            if enough_groups or used == 1:
                recording.actor = recording.group % self._actor_count
            else:
                recording.actor = place * used // len(new)

    def _dispatch(self) -> None:
        """Sends waiting episodes to their actors, while there is room in flight."""
        room = (self.concurrency or math.inf) - self._in_flight
        commands = collections.defaultdict(list)
        reserved = {actor for actor in self._actors.values() if self._is_reserved(actor)}
        passed_over = []
        while self._waiting and room > 0:
            recording = self._recordings[self._waiting.popleft()]
            actor = self._actors.get(recording.actor) or self._start_actor(recording.actor)
            alone = recording.failures >= _FAILURES_UNTIL_ALONE
            if actor in reserved or (alone and actor.in_flight):
                passed_over.append(recording.episode)
            else:
                actor.in_flight[recording.episode] = time.monotonic()
                commands[actor].append(recording.command())
                room -= 1
            if alone:
                reserved.add(actor)
        self._waiting.extendleft(reversed(passed_over))

        self._redirect_output(self._threaded and not self.config.rollout.workers and self._working)
        for actor, batch in commands.items():
            actor.runner.submit(batch)

    def _is_reserved(self, actor: _ActorState) -> bool:
        if len(actor.in_flight) != 1:
            return False
        (episode,) = actor.in_flight
        return self._recordings[episode].failures >= _FAILURES_UNTIL_ALONE

    def _redirect_output(self, wanted: bool) -> None:
        """Threads have no sandbox, so all printing goes to standard error while they run."""
        if wanted and not self._redirection:
            self._redirection = contextlib.ExitStack()
            self._redirection.enter_context(output_to_standard_error())
        elif self._redirection and not wanted:
            self._redirection.close()
            self._redirection = None

    # Taking reports in

    def _advance(self, wait: bool) -> None:
        self.check_stop()
        for actor in list(self._actors.values()):
            try:
                actor.runner.work()
            except Interrupted:
                self.check_stop()
                self._read_reports(wait=False)
                self._replace(actor, self._running(actor), self._hang_in_words())
                wait = False
        self._read_reports(wait)
        self._replace_hung_actors()
        self._dispatch()

    def _read_reports(self, wait: bool) -> None:
        while wait or not self._reports.empty():
            try:
                actor, report = self._reports.get(timeout=_SECONDS_BETWEEN_CHECKS)
            except queue.Empty:
                return
            if actor is self._actors.get(actor.index):  # and not one that has been replaced
                self._read(actor, report)
            wait = False

    def _read(self, actor: _ActorState, report: protocol.Report) -> None:
        if not self._threaded or isinstance(report, protocol.Ready):
            actor.not_before = time.monotonic()  # The next step in line starts now.
        match report:
            case protocol.Stepped():
                self._read_step(actor, report)
            case protocol.ShorterPrompts(episode, prompts):
                self._recordings[episode].wants_shorter_prompts = False
                self._recordings[episode].failures = 0
                self._shorter_prompts[episode] = prompts
                del actor.in_flight[episode]
            case protocol.GroupRewarded(episode, steps):
                del actor.in_flight[episode]
                members = self._recordings.pop(episode).group_steps or ()
                self._arrived.update(zip(members, steps, strict=True))
            case protocol.Failed(episode, cause, traceback):
                self._read_failure(actor, episode, cause, traceback)
            case protocol.Died():
                self._replace(actor, self._running(actor), "its process died")
            case protocol.Refused(message, traceback):
                raise _with_traceback(UserError(message), traceback)
            case protocol.SharedGenerators(text) if not self._shares_generators:
                self._shares_generators = text
                logger.warning("%s", text)

    def _read_step(self, actor: _ActorState, report: protocol.Stepped) -> None:
        recording = self._recordings[report.episode]
        recording.add(report)
        if self._shares_generators and recording.position == 1 and not recording.is_agent:
            self._check_same_start(recording)
        if recording.wants_shorter_prompts or not recording.caught_up:
            actor.in_flight[report.episode] = time.monotonic()  # Each step has its own clock.
            return
        del actor.in_flight[report.episode]
        step = recording.take_step()
        if step.done and step.defaults and not self._said_defaults:
            self._said_defaults = True
            say(defaults_in_words(step.defaults, self.config.env))
        if AWAITS_GROUP in step.info:
            self._unrewarded.setdefault(recording.group, {})[report.episode] = step
        else:
            self._arrived[report.episode] = step
        if step.done:
            del self._recordings[report.episode]
            self._reward_if_last(recording)

    def _check_same_start(self, new: Recording) -> None:
        """Credit compares a group's episodes, so chance must not give them different tasks."""
        for other in self._recordings.values():
            is_twin = (other.task, other.seed) == (new.task, new.seed)
            if is_twin and other.steps and other.steps[0].prompt != new.steps[0].prompt:
                raise UserError(f"Task '{new.task}' began in two ways. {self._shares_generators}")

    def _reward_if_last(self, ended: Recording) -> None:
        """The episode that ends a group has its actor reward them all."""
        if ended.group not in self._unrewarded:
            return
        if all(other.group != ended.group for other in self._recordings.values()):
            ended.group_steps = dict(sorted(self._unrewarded.pop(ended.group).items()))
            self._recordings[ended.episode] = ended
            self._waiting.append(ended.episode)

    def _take_arrived(self) -> list[tuple[int, Step]]:
        arrived, self._arrived = self._arrived, {}
        return sorted(arrived.items())

    # Faults

    def _running(self, actor: _ActorState) -> list[int]:
        """Lists the episodes whose steps have begun: without threads, only the first in line."""
        episodes = list(actor.in_flight)
        return episodes if self._threaded else episodes[:1]

    def _hang_in_words(self) -> str:
        return f"no answer in rollout.timeout={self.config.rollout.timeout:g} s"

    def _replace_hung_actors(self) -> None:
        overdue = time.monotonic() - self.config.rollout.timeout
        for actor in list(self._actors.values()):
            if actor.not_before < overdue:
                hung = [key for key in self._running(actor) if actor.in_flight[key] < overdue]
                if hung and self._reports.empty():
                    self._replace(actor, hung, self._hang_in_words())

    def _read_failure(self, actor: _ActorState, episode: int, cause: str, traceback: str) -> None:
        recording = self._recordings[episode]
        self._count_failure(recording, cause, traceback)
        if recording.failures == _REPLAYS:  # The fault may lie in what the instances share.
            self._replace(actor, [], cause)
            return
        logger.warning("An environment failed (%s). Replaying its episode.", cause)
        del actor.in_flight[episode]
        recording.position = 0
        self._waiting.appendleft(episode)

    def _count_failure(self, recording: Recording, cause: str, traceback: str = "") -> None:
        recording.failures += 1
        if recording.failures > _REPLAYS:
            message = (
                f"The environment failed {_REPLAYS} times in a row on task '{recording.task}': "
                f"{cause}. Mend the environment or the task, and run the same command again."
            )
            raise _with_traceback(UserError(message), traceback)

    def _replace(self, actor: _ActorState, suspects: list[int], cause: str) -> None:
        """Ends `actor`. When one of its episodes is next due, a new actor replays it."""
        for episode in suspects:
            self._count_failure(self._recordings[episode], cause)
        logger.warning("An environment failed (%s). Replaying its episodes.", cause)
        actor.runner.close()
        del self._actors[actor.index]
        for recording in self._recordings.values():
            if recording.actor == actor.index:
                recording.position = 0
        self._waiting.extendleft(reversed(actor.in_flight))


def _with_traceback(error: UserError, traceback: str) -> UserError:
    """Adds the traceback from another process or thread as a note, which Python shows too."""
    if traceback:
        error.add_note(traceback)
    return error
