"""An episode in the simulator. It keeps its actions, so its world can be made again."""

import functools
import logging

from .jvm import SimulatorCrash
from .simulator import QUESTIONS, ActionError, Reply, shared_simulator
from .tasks import Task

FIRST_LOOK = "look around"  # gives the first observation, and costs no turn

_log = logging.getLogger(__name__)


class Episode:
    """`reply` is the simulator's latest.

    The package lists the valid actions after every step, which is slow and draws random numbers.
    An episode leaves that out until chance can show in its text. It is then replayed with the
    listing, so that it draws what the package would.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._lists_actions = False
        self._simulator = shared_simulator()
        self.description = self._simulator.load(self, task)
        self.reply = self._simulator.step(self, FIRST_LOOK)
        self._played: list[tuple[str, Reply]] = [(FIRST_LOOK, self.reply)]

    def step(self, action: str) -> bool:
        """Tells whether the action ran. One that meets a bug of the simulator changes nothing."""
        if not self._lists_actions and self._chance_shows(action):
            self._lists_actions = True
            self.end()
        if not (self._simulator.jvm.running and self._simulator.holds(self)):
            self._replay()
        try:
            self.reply = self._run(action)
        except ActionError as error:
            _log.warning(
                "The action %r of %s, variation %d, met a bug of ScienceWorld (%s), and is undone.",
                *(action, self._task.name, self._task.variation, error),
            )
            return False
        self._played.append((action, self.reply))
        return True

    @functools.cached_property
    def gold_path(self) -> list[str]:
        self._simulator = shared_simulator()
        return self._simulator.gold_path(self._task)

    def end(self) -> None:
        """Makes room for another episode's world."""
        self._simulator.drop(self)

    def _chance_shows(self, action: str) -> bool:
        """Free bees fly at random, and `objects` picks among a thing's names at random."""
        return "hive is now open" in self.reply.text or action.lower() == "objects"

    def _run(self, action: str) -> Reply:
        if action.lower() in QUESTIONS:
            reply = self.reply._replace(text=self._simulator.answer(self, action))
        else:
            reply = self._simulator.step(self, action)
        if self._lists_actions:
            self._simulator.list_actions(self)
        return reply

    def _replay(self) -> None:
        self._simulator = shared_simulator()
        self._simulator.load(self, self._task)
        for action, reply in self._played:
            self.reply = self._run(action)
            if self.reply != reply:
                self.end()
                raise SimulatorCrash(f"ScienceWorld answered {action!r} differently in a replay.")
