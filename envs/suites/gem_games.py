"""GEM's environments. A task is a seed."""

import functools
import hashlib
import logging
from typing import Any

from uniopsd.errors import UserError

from ..dialogue import TextEnv

_log = logging.getLogger(__name__)

# The trainer's seeds: those below the first number evaluate, and the rest train.
_EVALUATION_SEEDS = 1000
_ALL_SEEDS = 101_000
_HELD_OUT_ONE_IN = 8  # questions
_MOST_DRAWS = 100  # for a question of the right split

_GAMES = "gem.envs.game_env."
_GENERATED = "gem.envs.reasoning_gym"
_QUESTIONS = _GENERATED, "gem.envs.math_env", "gem.envs.qa_env", "gem.envs.code_env"


def _import_gem() -> Any:
    root = logging.getLogger()
    level = root.level
    handlers = root.handlers[:]
    try:
        import gem
        import gem.envs
    except ImportError as error:
        raise UserError(f"GEM cannot be imported ({error}). Install the `gem` extra.") from None
    finally:  # Importing GEM turns every library's log on.
        root.setLevel(level)
        root.handlers = handlers
    return gem


def _is_held_out(question: str) -> bool:
    digest = hashlib.blake2b(question.encode(errors="replace"), digest_size=4).digest()
    return int.from_bytes(digest) % _HELD_OUT_ONE_IN == 0


def _shown(observation: str, info: dict[str, Any]) -> str:
    """Joins an observation with the turn's instructions, which GEM keeps apart."""
    return "\n".join(filter(None, (info.get("prefix"), observation, info.get("suffix"))))


class GEMEnv(TextEnv):
    """`game` is an id in GEM's registry, and `arguments` go to its constructor."""

    thread_safe = False  # GEM draws from the global generators.

    def __init__(self, game: str, arguments: dict[str, Any] | None = None) -> None:
        self._arguments = arguments or {}
        try:
            self._game = _import_gem().make(game, **self._arguments)
        except (AssertionError, ValueError, TypeError, ImportError) as error:
            raise UserError(f"Cannot make GEM's '{game}': {error} Mend env.options.") from error
        self._name = game
        self._modules = [kind.__module__ for kind in type(self._game.unwrapped).__mro__]
        self._asks_questions = any(module in _QUESTIONS for module in self._modules)

    def describe(self) -> dict[str, Any]:
        if _GENERATED in self._modules and "size" in self._arguments:
            _log.warning("%s draws a question for every seed, whatever its `size`.", self._name)
        return {}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[str, dict[str, Any]]:
        super().reset(seed=seed)
        is_benchmark = self._name.startswith("eval:")
        if is_benchmark and (seed or 0) >= _EVALUATION_SEEDS:
            raise UserError(f"{self._name} has only test questions. Train on another of GEM's ids.")
        if seed is None or not self._asks_questions or is_benchmark:
            return _shown(*self._game.reset(seed=seed)), {}
        if seed >= _EVALUATION_SEEDS:
            return self._question_of_split(seed) or self._draw_question(seed, 0), {}
        question = self._has_training_questions and self._question_of_split(seed)
        if not question:
            raise UserError(
                f"{self._name} has too few different questions to hold some out, so evaluation "
                "would ask those that are trained on. Set eval.every=0, or choose another task."
            )
        return question, {}

    @functools.cached_property
    def _has_training_questions(self) -> bool:
        return self._question_of_split(_EVALUATION_SEEDS) is not None

    def _question_of_split(self, seed: int) -> str | None:
        """GEM has no splits. A question's text decides its split, so none can be in both."""
        for draw in range(_MOST_DRAWS):
            question = self._draw_question(seed, draw)
            if _is_held_out(question) == (seed < _EVALUATION_SEEDS):
                return question
        return None

    def _draw_question(self, seed: int, draw: int) -> str:
        game = self._game.unwrapped
        seed = (seed + draw * _ALL_SEEDS) % 2**31
        if _GENERATED not in self._modules:
            return _shown(*self._game.reset(seed=seed))
        # GEM's own reset picks among 500 questions, and swaps them after every 500 resets.
        # Reasoning Gym makes a question from the sum of its data set's seed and an index.
        index = seed % game.size
        game.ds.seed = game.seed + seed - index
        game.data = game.ds[index]
        return game.data["question"]

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._game.step(action)
        outcome: dict[str, Any] = {}
        if self._asks_questions:  # GEM calls every answer truncated, and may pay part of a point.
            outcome = {"won": reward >= 1}
            truncated = False
        elif any(module.startswith(_GAMES) for module in self._modules):
            # Games pay for progress and for coming close. Only their last words tell of a win.
            outcome = {"won": terminated and observation.startswith("Congratulations!")}
        elif "correct" in info:
            outcome = {"won": info["correct"]}
        elif truncated and not (terminated and reward >= 1):
            outcome = {"won": False}
        return _shown(observation, info), reward, terminated, truncated, outcome

    def close(self) -> None:
        if grader := getattr(self._game.unwrapped, "mp_pool", None):  # A `math:` task has one.
            grader.terminate()
