"""ALFWorld's own TextWorld engine, behind the interface of a native episode."""

import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from typing import Any

from uniopsd.errors import UserError
from uniopsd.files import Record

# Every engine maps its own 34 MB copy of the planner for good, so finished episodes hand theirs on.
_idle_engines: list[Any] = []


def require() -> None:
    """Stops with advice if the engine is not installed."""
    if not all(map(importlib.util.find_spec, ("alfworld", "textworld", "fast_downward"))):
        raise UserError(
            "env.engine=textworld needs ALFWorld's own engine. "
            "Run `pip install 'uniopsd[textworld]'`, or set env.engine=native."
        )


def _new_engine() -> Any:
    require()
    from alfworld.agents.environment.alfred_tw_env import AlfredDemangler
    from textworld import EnvInfos
    from textworld.envs import PddlEnv

    return AlfredDemangler(PddlEnv(EnvInfos(won=True, admissible_commands=True)))


def _forget_facts() -> None:
    """TextWorld interns every fact of every game for good. They compare by value, so may go."""
    from mementos.core import _memento_cache
    from textworld.logic import Proposition

    for key in [key for key, value in _memento_cache.items() if isinstance(value, Proposition)]:
        del _memento_cache[key]


@contextlib.contextmanager
def _loading(file: Record) -> Iterator[None]:
    """The planner overwrites `sys.argv`, and meets a bad file with any exception or an exit."""
    arguments = sys.argv
    try:
        yield
    except (MemoryError, OSError):
        raise
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {str(error).strip()[:200]}"
        raise UserError(f"{file.where}: TextWorld cannot load it ({cause}). Restore it.") from None
    finally:
        sys.argv = arguments


class StockEpisode:
    """One play of a game, loaded and reset as ALFWorld's own environment does it."""

    def __init__(self, file: Record) -> None:
        self._engine = None
        game = {field: file.text(field) for field in ("pddl_domain", "pddl_problem", "grammar")}
        self._engine = _idle_engines.pop() if _idle_engines else _new_engine()
        _forget_facts()
        with _loading(file):
            self._engine.load(game)
            self._show(self._engine.reset())

    def step(self, command: str) -> None:
        assert self._engine, "the episode is closed"
        self._show(self._engine.step(command)[0])

    def close(self) -> None:
        if self._engine:
            _idle_engines.append(self._engine)
            self._engine = None

    __del__ = close

    def _show(self, state: Any) -> None:
        self.observation: str = state.feedback
        self.admissible: list[str] = state.admissible_commands
        self.won = bool(state.won)
