"""One JVM that holds the worlds of all the episodes of a process.

The simulator is written for one episode at a time: its random generator and the counter that
numbers objects are global. Nothing else that is global changes in play, so each world has a
generator and a count of its own, which are put in place before it steps.
"""

import dataclasses
import logging
import os
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

from py4j.protocol import Py4JJavaError

from .jvm import JVM
from .tasks import Task

MOST_WORLDS = 256  # in one JVM, at a little under a megabyte each
QUESTIONS = "help", "objects", "task"  # The simulator answers these without taking a step.
# What the package shows in place of an empty reply.
UNKNOWN_ACTION = (
    "Unknown action.  Type 'help' for a list of actions, and 'objects' for a list of possible "
    "object referents. "
)

_log = logging.getLogger(__name__)

JavaObject = Any  # py4j's proxy


class Reply(NamedTuple):
    text: str
    score: int  # at most 100, and -100 after a fatal mistake
    completed: bool


class ActionError(Exception):
    """An action ran into a bug of the simulator, which leaves its world unusable."""


class _Global:
    """A private field of a Scala singleton."""

    def __init__(self, jvm: JVM, singleton: str, owner: str, name: str) -> None:
        find_class = jvm.java.Class.forName
        self._singleton = find_class(singleton).getField("MODULE$").get(None)
        self._field = find_class(owner).getDeclaredField(name)
        self._field.setAccessible(True)

    def get(self) -> Any:
        return self._field.get(self._singleton)

    def set(self, value: Any) -> None:
        self._field.set(self._singleton, value)


@dataclasses.dataclass(eq=False)
class _World:
    generator: JavaObject  # a java.util.Random
    objects_made: int = 0
    agent: JavaObject = None  # the simulator's AgentInterface, which holds the rooms and the goals


class Simulator:
    """Loads and steps worlds, each for as long as the key that it was loaded under lives."""

    def __init__(self) -> None:
        self.jvm = JVM()
        self._worlds = weakref.WeakKeyDictionary[Hashable, _World]()  # in the order of their use
        self._present: _World | None = None  # whose globals are in place
        self._was_full = False
        with self.jvm.calls():
            self._interface = self.jvm.java.scienceworld.runtime.pythonapi.PythonInterface()
            self._generator = _Global(self.jvm, "scala.util.Random$", "scala.util.Random", "self")
            counter = "util.UniqueIdentifier$"
            self._objects_made = _Global(self.jvm, counter, counter, "count")
            finder = "scienceworld.goldagent.PathFinder$"
            self._known_tours = _Global(self.jvm, finder, finder, "precomputedExhaustivePaths")

    def holds(self, key: Hashable) -> bool:
        return key in self._worlds

    def load(self, key: Hashable, task: Task) -> str:
        """Sets a task's world up under `key`, and returns the task's description."""
        self.drop(key)
        if len(self._worlds) >= MOST_WORLDS:
            self._make_room()
        with self.jvm.calls():
            self._worlds[key] = self._loaded(task, with_gold_path=False)
            return self._interface.getTaskDescription()

    def step(self, key: Hashable, action: str) -> Reply:
        """Runs an action, and none of the looking and listing that the package adds to it."""
        world = self._worlds[key] = self._worlds.pop(key)
        with self.jvm.calls():
            self._enter(world)
            try:
                outcome = world.agent.step(action.encode(errors="replace").decode())
            except Py4JJavaError as error:
                bug = error.java_exception.toString()
            else:
                # Most of its exceptions the simulator catches, and turns into a score of -100.
                if not world.agent.isInErrorState():
                    text = outcome._1() or UNKNOWN_ACTION
                    return Reply(text, round(100 * outcome._2()), outcome._3())
                bug = world.agent.getErrorStateMessage()
        self.drop(key)
        raise ActionError(bug)

    def answer(self, key: Hashable, question: str) -> str:
        """The reply to one of `QUESTIONS`, which takes no time."""
        world = self._worlds[key]
        with self.jvm.calls():
            self._enter(world)
            agent = self.jvm.java.scala.Some(world.agent)
            getattr(self._interface, "agentInterface_$eq")(agent)
            return self._interface.step(question)

    def list_actions(self, key: Hashable) -> None:
        """Lists the valid actions, for the sake of the random numbers that this draws."""
        world = self._worlds[key]
        with self.jvm.calls():
            self._enter(world)
            world.agent.getValidActionObjectCombinations()

    def drop(self, key: Hashable) -> None:
        self._worlds.pop(key, None)

    def gold_path(self, task: Task) -> list[str]:
        """The actions of the simulator's own scripted agent."""
        with self.jvm.calls():
            self._known_tours.get().clear()  # They would depend on the tasks that came before.
            self._loaded(task, with_gold_path=True)
            return list(self._interface.getGoldActionSequence())

    def _make_room(self) -> None:
        """Drops the world that was used last. Episodes take turns, so it is needed last too."""
        self.drop(list(self._worlds)[-1])
        if not self._was_full:
            self._was_full = True
            _log.warning(
                "A process plays over %d ScienceWorld episodes at once, so some are replayed at "
                "every turn, which is slow. Raise rollout.workers.",
                MOST_WORLDS,
            )

    def _loaded(self, task: Task, with_gold_path: bool) -> _World:
        world = _World(self.jvm.java.java.util.Random())  # Loading seeds it with the variation.
        self._enter(world)
        simplifications = ""
        self._interface.load(task.name, task.variation, simplifications, with_gold_path)
        world.agent = self._interface.agentInterface().get()
        return world

    def _enter(self, world: _World) -> None:
        """Puts a world's globals in place, and keeps those of the last one."""
        if world is self._present:
            return
        if self._present:
            self._present.objects_made = self._objects_made.get()
        self._generator.set(world.generator)
        self._objects_made.set(world.objects_made)
        self._present = world


_BY_PROCESS: weakref.WeakValueDictionary[int, Simulator] = weakref.WeakValueDictionary()


def shared_simulator() -> Simulator:
    """This process's simulator, started if need be. It ends once nobody refers to it."""
    simulator = _BY_PROCESS.get(os.getpid())
    if simulator is None or not simulator.jvm.running:
        simulator = _BY_PROCESS[os.getpid()] = Simulator()
    return simulator
