"""ScienceWorld as a Gymnasium environment."""

import logging
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import gymnasium

from uniopsd import files
from uniopsd.errors import UserError

from .. import dialogue
from . import protocol, study_lists
from .settings import ScienceWorldSettings
from .tasks import SIMULATOR_SPLITS, TASKS, Task, simulator_split, task_of
from .versions import installed_versions

if TYPE_CHECKING:
    from .episode import Episode

FULL_SCORE = 100
UNDONE = "Nothing happens."  # the observation after an action that met a bug of the simulator

_log = logging.getLogger(__name__)


def _begin(task: Task) -> "Episode":
    """Only this needs the extra, so tasks can be listed without it."""
    installed_versions()
    from .episode import Episode

    return Episode(task)


class ScienceWorldEnv(dialogue.TextEnv):
    """School science experiments in a house of ten rooms. A task is `sciworld_N`."""

    thread_safe = False  # A process's episodes share one simulator.

    def __init__(
        self,
        data_dir: str = "",
        max_turns: int = 20,
        history_length: int = 2,
        task_lists: str = "simulator",
        reward_mode: str = "score",
    ) -> None:
        ScienceWorldSettings(task_lists, reward_mode)
        if max_turns < 1 or history_length < 0:
            raise UserError("Set env.max_turns to 1 or more and env.history_length to 0 or more.")
        folder = files.user_path(data_dir or files.cache_dir() / "scienceworld").absolute()
        self._lists = study_lists.StudyLists(folder) if task_lists == "study" else None
        self._data_dir = data_dir
        self._max_turns = max_turns
        self._history_length = history_length
        self._task_lists = task_lists
        self._reward_mode = reward_mode
        self._episode: Episode | None = None  # Once it ends, it still keeps the simulator running.
        self._playing = False

    def tasks(self, split: str) -> list[str]:
        splits = tuple(study_lists.PUBLISHED) if self._lists else SIMULATOR_SPLITS
        if split not in splits:
            raise UserError(
                f"ScienceWorld has no split {split!r} with env.task_lists={self._task_lists}. "
                f"Choose from: {', '.join(splits)}."
            )
        return self._lists.tasks(split) if self._lists else simulator_split(split)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[str, dict[str, Any]]:
        super().reset(seed=seed)
        task_id = (options or {}).get("task")
        if task_id is None:
            task_id = self.np_random.choice(self.tasks("train"))
        self._task = task_of(str(task_id))
        self._stop_playing()
        self._episode = _begin(self._task)
        self._turns: list[tuple[str, str]] = []
        self._observation = protocol.with_sorted_objects(self._episode.reply.text)
        self._description = self._episode.description
        self._errors = 0
        self._playing = True
        return self._prompt(), self._info(self._episode.reply.score)

    def step(self, response: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        episode = self._episode_under_way()
        action = protocol.parse_action(response)
        ran = episode.step(action)
        reply = episode.reply
        self._turns.append((self._observation, action))
        self._observation = protocol.with_sorted_objects(reply.text) if ran else UNDONE
        self._errors += not ran

        terminated = reply.completed or reply.score < 0
        truncated = not terminated and len(self._turns) >= self._max_turns
        reward = 0.0
        if terminated or truncated:
            reward = self._final_reward(reply.score)
            self._stop_playing()

        info = self._info(reply.score)
        info["action"] = action
        info["valid"] = bool(action) and protocol.was_understood(self._observation)
        info |= dialogue.action_schema(action, protocol.ACTION_SCHEMAS)
        return self._prompt(), reward, terminated, truncated, info

    def close(self) -> None:
        """The simulator ends with the last of a process's instances."""
        self._stop_playing()
        self._episode = None

    def shorter_prompts(self) -> Iterator[str]:
        return dialogue.shortened(self._render, self._shown, self._observation)

    def response_for(self, action: str) -> str:
        return f"<action>{action}</action>"

    def expert_response(self) -> str:
        """The next action of the simulator's gold path. After its end, the expert waits."""
        gold_path = self._episode_under_way().gold_path
        taken = [action for _, action in self._turns]
        if any(ours != gold for ours, gold in zip(taken, gold_path, strict=False)):
            raise UserError(
                "ScienceWorld's expert follows a fixed path, which this episode has left. "
                "Let it play from the reset."
            )
        remaining = gold_path[len(taken) :]
        return self.response_for(remaining[0] if remaining else "wait1")

    def prepare(self) -> dict[str, Any]:
        """Downloads the study's lists if they are wanted, and checks that the simulator starts."""
        _begin(TASKS[0]).end()
        downloaded = self._lists.download_missing() if self._lists else []
        return {"downloaded": downloaded, **self.describe()}

    def describe(self) -> dict[str, Any]:
        """What decides this run's scores, beside the config."""
        facts: dict[str, Any] = {**installed_versions(), "task_lists": self._task_lists}
        if self._lists:
            unlike = self._lists.unlike_the_published()
            facts["lists_as_published"] = not unlike
            for path in unlike:
                _log.warning("%s is not the file that the study used. It is read as it is.", path)
        elif self._data_dir:
            _log.warning("env.data_dir is set, and is read only with env.task_lists=study.")
        return facts

    def _episode_under_way(self) -> "Episode":
        if not (self._episode and self._playing):
            raise gymnasium.error.ResetNeeded("No episode is under way. Call reset first.")
        return self._episode

    def _stop_playing(self) -> None:
        self._playing = False
        if self._episode:
            self._episode.end()

    def _final_reward(self, score: int) -> float:
        if self._reward_mode == "success":
            return float(score >= FULL_SCORE)
        return score / FULL_SCORE

    @property
    def _shown(self) -> int:
        return min(self._history_length, len(self._turns))

    def _render(self, shown: int, observation: str) -> str:
        return protocol.prompt(self._description, self._turns, shown, observation)

    def _prompt(self) -> str:
        return self._render(self._shown, self._observation)

    def _info(self, score: int) -> dict[str, Any]:
        return {
            "anchor": self._observation,
            "won": score >= FULL_SCORE,
            "score": score / FULL_SCORE,
            "category": self._task.category,
            "skill_hint": self._task.category,
            "metrics": {"simulator_errors": self._errors},
        }
