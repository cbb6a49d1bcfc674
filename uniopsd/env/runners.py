"""Where an actor runs: in a worker process, in the trainer's threads, or in its main thread."""

import contextlib
import logging
import os
import pickle
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from types import FrameType
from typing import Protocol

import cloudpickle

from uniopsd.env.actor import Actor, ThreadedActor
from uniopsd.env.protocol import ActorSettings, Command, Died, Ready, Report, Reporter
from uniopsd.env.registry import constructor, script_specs
from uniopsd.errors import UserError
from uniopsd.usercode.imports import SCRIPT, script_objects

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_CHECKS = 0.2
_SECONDS_TO_EXIT = 0.5
_INTERRUPT = signal.SIGURG  # Nothing else uses it, and by default it is ignored.


class Runner(Protocol):
    """Takes commands without waiting for them. Its actor's reports go to the pool."""

    def submit(self, commands: list[Command]) -> None: ...

    def work(self) -> None:
        """Runs the submitted commands, if they need the caller's thread."""

    def close(self) -> None: ...


def worker_setup(settings: ActorSettings) -> bytes:
    """Pickles a worker's settings, with whatever only the calling script or notebook defines."""
    if settings.env.id.rpartition(":")[0] in ("", SCRIPT):
        settings = settings._replace(make=constructor(settings.env))
    objects = script_objects(str(settings.env.values()))
    specs = script_specs(settings.env.options)
    try:
        return cloudpickle.dumps((settings, objects, specs, logger.isEnabledFor(logging.DEBUG)))
    except (pickle.PickleError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise UserError(
            f"What your script defines for '{settings.env.id}' cannot be sent to workers "
            f"({error}). Make that object inside the function that uses it, move the code to a "
            "module, or set rollout.workers=0."
        ) from None


class WorkerProcess:
    """An actor in its own process. A thread writes and one reads, so neither side ever blocks."""

    def __init__(self, setup: bytes, report: Reporter) -> None:
        self._socket, theirs = socket.socketpair()
        for end in (self._socket, theirs):
            end.setblocking(True)  # whatever default timeout the user's code has set
        arguments = str(theirs.fileno()), str(os.getpid())
        # With one hash seed, sets of strings have the same order in every worker and every run.
        variables = {"PYTHONHASHSEED": "0", **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "uniopsd.env.worker", *arguments],
                env=variables,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=2,
                start_new_session=True,
            )
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._outbox.put(setup)
        threading.Thread(target=self._write, args=[self._connection()], daemon=True).start()
        threading.Thread(target=self._read, args=[self._connection(), report], daemon=True).start()

    def _connection(self) -> Connection:
        return Connection(os.dup(self._socket.fileno()))

    def _write(self, connection: Connection) -> None:
        with connection, contextlib.suppress(OSError):  # `_read` finds out.
            while message := self._outbox.get():
                connection.send_bytes(message)

    def _read(self, connection: Connection, report: Reporter) -> None:
        try:
            with connection, contextlib.suppress(EOFError, OSError):
                while True:
                    report(connection.recv())
        finally:
            report(Died())

    def submit(self, commands: list[Command]) -> None:
        self._outbox.put(pickle.dumps(commands))

    def work(self) -> None:
        pass

    def hang_up(self) -> None:
        """Asks the worker to close its environments and exit."""
        self._outbox.put(None)
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def close(self) -> None:
        self.hang_up()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_SECONDS_TO_EXIT)
        with contextlib.suppress(OSError):  # The group holds whatever the environment started.
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()


class Threads:
    """An actor in threads of the trainer's process. A hung thread is left behind."""

    def __init__(self, settings: ActorSettings, report: Reporter) -> None:
        self._actor = ThreadedActor(settings, report)
        report(Ready())

    def submit(self, commands: list[Command]) -> None:
        self._actor.run(commands)

    def work(self) -> None:
        pass

    def close(self) -> None:
        self._actor.close()


class Interrupted(BaseException):
    """Raised inside a step that hangs. It is no `Exception`, so that few steps catch it."""


class MainThread:
    """An actor in the trainer's own thread, where its code may use signals and a debugger.

    A watchdog interrupts a step that passes `timeout`, or that is slow once `check_stop` raises.
    `work` then raises `Interrupted`.
    """

    def __init__(
        self,
        settings: ActorSettings,
        report: Reporter,
        timeout: float,
        check_stop: Callable[[], None],
    ) -> None:
        self._actor = Actor(settings, self._note_and_report)
        self._report = report
        self._timeout = timeout
        self._check_stop = check_stop
        self._commands: list[Command] = []
        self._interrupted = False
        self._step_started: float | None = None
        self._closed = threading.Event()
        self._watched = threading.current_thread() is threading.main_thread()
        if self._watched:  # Python handles signals in the main thread alone.
            self._earlier_handler = signal.signal(_INTERRUPT, self._interrupt)
            threading.Thread(target=self._watch, daemon=True).start()
        report(Ready())

    def _note_and_report(self, report: Report) -> None:
        if self._interrupted:  # The step caught the interruption, so this is no result.
            raise Interrupted
        self._step_started = time.monotonic()
        self._report(report)

    def _must_interrupt(self) -> bool:
        started = self._step_started
        seconds = 0 if started is None else time.monotonic() - started
        if seconds > _SECONDS_BETWEEN_CHECKS:
            try:
                self._check_stop()
            except UserError:
                return True
        return seconds > self._timeout

    def _watch(self) -> None:
        while not self._closed.wait(_SECONDS_BETWEEN_CHECKS):
            if self._must_interrupt():
                signal.pthread_kill(threading.main_thread().ident or 0, _INTERRUPT)

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        if self._must_interrupt():  # The step may have ended since the watchdog looked.
            self._interrupted = True
            raise Interrupted

    def submit(self, commands: list[Command]) -> None:
        self._commands += commands

    def work(self) -> None:
        commands, self._commands = self._commands, []
        self._step_started = time.monotonic()
        try:
            self._actor.run(commands)
        finally:
            self._step_started = None

    def close(self) -> None:
        self._closed.set()
        if self._watched:
            signal.signal(_INTERRUPT, self._earlier_handler or signal.SIG_DFL)
        self._actor.close()
