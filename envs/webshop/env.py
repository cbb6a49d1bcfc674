"""WebShop as a Gymnasium environment."""

import re
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np

from uniopsd import files
from uniopsd.errors import UserError

from .. import dialogue
from . import buyer, data, nouns, pages, prompts
from .goals import TEST_GOALS, Goals
from .score import score
from .settings import WebShopSettings

WIN_REWARD = 10.0
FALLBACK_CHARS = 20
SPLITS = "train", "test", "test_subset"
SUBSET_GOALS = 128
SUBSET_SEED = 1000


class WebShopEnv(dialogue.TextEnv):
    """A shop in which to buy what an instruction asks for. A task is a goal's number."""

    thread_safe = False  # A process's episodes share one catalogue and tagger, and never wait.

    def __init__(
        self,
        data_dir: str = "",
        max_turns: int = 15,
        history_length: int = 2,
        goals: str = "synthetic",
        catalogue: str = "small",
        title_nouns: str = "spacy",
        require_think: bool = True,
    ) -> None:
        WebShopSettings(goals, catalogue, title_nouns, require_think)
        self._title_nouns = title_nouns
        self._require_think = require_think
        folder = files.user_path(data_dir or files.cache_dir() / "webshop").absolute()
        self._source = data.Source(folder, catalogue, goals)
        self._max_turns = max_turns
        self._history_length = history_length
        self._playing = False

    def tasks(self, split: str) -> list[str]:
        """Goal numbers, ascending: the first 500 are `test`, and the rest `train`.

        `test_subset` is 128 of `test`, drawn as in arXiv 2610.19789.
        """
        if split not in SPLITS:
            raise UserError(f"WebShop has no split {split!r}. Choose from: {', '.join(SPLITS)}.")
        if split == "test_subset":
            test = self.tasks("test")
            drawn = np.random.RandomState(SUBSET_SEED).permutation(len(test))[:SUBSET_GOALS]
            return [test[position] for position in sorted(drawn)]
        return [str(number) for number in self._numbers(split, self._reopen())]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[str, dict[str, Any]]:
        super().reset(seed=seed)
        goals = data.open_goals(self._source)
        self._number = self._goal_number((options or {}).get("task"), goals)
        self._goal = goals[self._number]
        self._catalogue = goals.catalogue
        self._turns: list[tuple[str, str]] = []
        self._playing = True
        return self._arrive(pages.Start())

    def step(self, response: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        if not self._playing:
            raise gymnasium.error.ResetNeeded("No episode is under way. Call reset first.")
        action, valid = dialogue.parse_action(response, FALLBACK_CHARS, self._require_think)
        self._turns.append((self._observation, action))
        seed = f"goal {self._number} turn {len(self._turns)}"
        prompt, info = self._arrive(pages.after(self._page, action, self._catalogue, seed))
        bought = isinstance(self._page, pages.Receipt)
        truncated = not bought and len(self._turns) >= self._max_turns
        self._playing = not (bought or truncated)
        info |= {"action": action, "valid": valid}
        if not valid:
            info["why_invalid"] = dialogue.form_fault(response, self._require_think)
        info |= dialogue.action_schema(action, prompts.ACTION_SCHEMAS)
        return prompt, WIN_REWARD * info["won"], bought, truncated, info

    def shorter_prompts(self) -> Iterator[str]:
        return dialogue.shortened(self._render, self._shown, self._observation)

    def response_for(self, action: str) -> str:
        return dialogue.action_response(action)

    def expert_response(self) -> str:
        return self.response_for(buyer.next_action(self._goal, self._page, self._catalogue))

    def prepare(self) -> dict[str, Any]:
        """Downloads what is missing, and checks every record while building the indexes."""
        downloaded = data.download_missing(self._source)
        if self._title_nouns == "spacy":
            downloaded += nouns.download_tagger()
        return {
            "files": [str(path) for path in self._source.paths()],
            "downloaded": downloaded,
            **self.describe(),
        }

    def describe(self) -> dict[str, Any]:
        """What decides this run's scores, beside the config."""
        goals = self._reopen()
        facts = {
            "catalogue": self._source.catalogue,
            "products": len(goals.catalogue),
            "goals": self._source.goals,
            "test_goals": min(len(goals), TEST_GOALS),
            "train_goals": max(len(goals) - TEST_GOALS, 0),
            "title_nouns": self._title_nouns,
        }
        if self._title_nouns == "spacy":
            facts["spacy_model"] = f"{nouns.MODEL} {nouns.load_tagger().meta['version']}"
        return facts

    def _reopen(self) -> Goals:
        """The goals of the files as they are now. Episodes skip this look at the disk."""
        data.open_goals.cache_clear()
        return data.open_goals(self._source)

    def _numbers(self, split: str, goals: Goals) -> range:
        everything = range(len(goals))
        numbers = everything[:TEST_GOALS] if split == "test" else everything[TEST_GOALS:]
        if numbers:
            return numbers
        raise UserError(
            f"These WebShop files give {len(goals)} {self._source.goals} goals, and the first "
            f"{TEST_GOALS} are for testing, so none is left to train on. "
            "Use the synthetic goals, or env.catalogue=full."
        )

    def _goal_number(self, task: Any, goals: Goals) -> int:
        if task is None:
            numbers = self._numbers("train", goals)
            return numbers[self.np_random.integers(len(numbers))]
        if re.fullmatch("[0-9]{1,18}", str(task)) and int(task) < len(goals):
            return int(task)
        raise UserError(
            f"WebShop has no task {str(task)[:60]!r}. Give a goal number, 0 to {len(goals) - 1}."
        )

    def _arrive(self, page: pages.Page) -> tuple[str, dict[str, Any]]:
        """Makes `page` the current one, and gives its prompt and info."""
        self._page = page
        self._observation = pages.observation(page)
        self._admissible = pages.admissible(page)
        self._shown = min(self._history_length, len(self._turns))
        prompt = self._render(self._shown, self._observation)
        if len(prompt) > prompts.MAX_HISTORY_PROMPT_CHARS:
            self._shown, prompt = 0, self._render(0, self._observation)
        earned = self._score(page.item) if isinstance(page, pages.Receipt) else 0.0
        info = {"anchor": self._observation, "admissible": list(self._admissible)}
        return prompt, {**info, "won": earned == 1.0, "score": earned}

    def _score(self, item: pages.Item) -> float:
        rule = nouns.NOUNS[self._title_nouns]
        return score(self._goal, item.product, item.choices.values(), rule)

    def _render(self, shown: int, observation: str) -> str:
        task = self._goal.instruction
        return prompts.render(task, self._turns, self._admissible, shown, observation)
