"""ALFWorld as a Gymnasium environment."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rich import progress
from rich.console import Console

from uniopsd.errors import UserError

from ..dialogue import TextEnv, action_response, action_schema, form_fault, parse_action, shortened
from . import games, stock
from .engine import Episode, Game
from .expert import Knowledge, expert_command
from .prompts import ACTION_SCHEMAS, TASK_MARK, brief_prompt, compact_prompt, paper_prompt
from .settings import ALFWorldSettings

WIN_REWARD = 10.0
_FALLBACK_CHARS = 30


@functools.lru_cache(maxsize=256)
def _load_game(folder: Path, task: str) -> tuple[Game, str]:
    file, category = games.read_game(folder, task)
    return Game(file), category


class ALFWorldEnv(TextEnv):
    """The official text games. The observation is the prompt, and the action a model's response."""

    thread_safe = False  # The stock engine is not, and the native one never waits.

    def __init__(
        self,
        data_dir: str = "",
        max_turns: int = 50,
        history_length: int = 2,
        engine: str = "auto",
        prompt_style: str = "paper",
        task_types: str = "",
        search: str = "ordered",
        require_think: bool = True,
    ) -> None:
        ALFWorldSettings(engine, prompt_style, task_types, search, require_think)
        self._types = {name.strip() for name in task_types.split(",") if name.strip()}
        if unknown := sorted(self._types - set(games.CATEGORIES.values())):
            known = ", ".join(games.CATEGORIES.values())
            raise UserError(f"env.task_types cannot hold '{unknown[0]}'. Choose among {known}.")
        if max_turns < 1 or history_length < 0:
            raise UserError("Set env.max_turns to 1 or more and env.history_length to 0 or more.")
        if engine == "textworld" and prompt_style != "paper":
            raise UserError(f"env.prompt_style={prompt_style} needs env.engine=native. Change one.")
        self._folder = games.data_folder(data_dir)
        self._max_turns = max_turns
        self._history_length = history_length
        self._engine = "native" if engine == "auto" else engine
        self._style = prompt_style
        self._blind = search == "blind"
        self._require_think = require_think
        self._episode: Episode | stock.StockEpisode
        self._known: Knowledge | None = None

    def tasks(self, split: str) -> list[str]:
        return games.list_tasks(self._folder, split, self._types)

    def describe(self) -> dict[str, Any]:
        if self._engine == "textworld":
            stock.require()
        root = str(games.root(self._folder))
        return {"engine": self._engine, "prompt_style": self._style, "games": root}

    def prepare(self) -> dict[str, Any]:
        """Downloads the games if there are none, and checks that the native engine knows each."""
        tasks = games.ensure(self._folder)
        if self._engine == "native":
            everything = [task for split in tasks.values() for task in split]
            for task in progress.track(everything, "Checking games", console=Console(stderr=True)):
                _load_game(self._folder, task)
        return self.describe() | {"tasks": {split: len(ids) for split, ids in tasks.items()}}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[str, dict[str, Any]]:
        super().reset(seed=seed)
        task = (options or {}).get("task")
        self._task = str(self.np_random.choice(self._train_tasks) if task is None else task)
        self._turns: list[tuple[str, str]] = []
        self.close()
        if self._engine == "textworld":
            file, self._category = games.read_game(self._folder, self._task)
            self._episode = stock.StockEpisode(file)
        else:
            game, self._category = _load_game(self._folder, self._task)
            self._episode = Episode(game)
            if self._style != "paper":
                self._known = Knowledge(self._episode)
                self._known.observe(None)
        _, mark, sentence = self._episode.observation.partition(TASK_MARK)
        if not mark:
            raise UserError(f"The intro of {self._task} lacks '{TASK_MARK}'. Mend its grammar.")
        self._sentence = sentence.strip()
        return self._observe()

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        episode = self._episode
        seen = self._episode.observation
        if self._known:
            command = " ".join(action.lower().split())
            move = self._known.episode.moves.get(command)
            valid = move is not None
            fault = "The response is none of the admissible commands."
            episode.step(command)
            self._known.observe(move)
        else:
            command, valid = parse_action(action, _FALLBACK_CHARS, self._require_think)
            fault = form_fault(action, self._require_think)
            episode.step(command)
        self._turns.append((seen, command))
        prompt, info = self._observe()
        info.update(action=command, valid=valid, **action_schema(command, ACTION_SCHEMAS))
        if not valid:
            info["why_invalid"] = fault
        truncated = not episode.won and len(self._turns) >= self._max_turns
        return prompt, WIN_REWARD * episode.won, episode.won, truncated, info

    def close(self) -> None:
        if hasattr(self, "_episode"):
            self._episode.close()

    def shorter_prompts(self) -> Iterator[str]:
        if self._known:
            listed = len(self._known.unsearched()) if self._style == "compact" else 0
            for places in reversed(range(listed)):
                yield compact_prompt(self._known, places)
            return
        observation = self._episode.observation
        commands = self._episode.admissible
        # On the first turn the task is the observation's end, which must stay whole.
        cut = len(observation) if self._turns else observation.index(TASK_MARK)

        def render(shown: int, text: str) -> str:
            text += observation[cut:]
            return paper_prompt(self._sentence, self._turns, shown, text, commands)

        yield from shortened(render, self._shown, observation[:cut])

    def state_key(self) -> str:
        """Equal for equal states of the engine, whatever the last observation said."""
        return self._native_episode().state_key()

    def response_for(self, action: str) -> str:
        return action_response(action) if self._style == "paper" else action

    def expert_response(self) -> str:
        """The paper style's expert knows where everything is. The other styles' must search."""
        known = self._known or Knowledge.complete(self._native_episode())
        if not self._blind:
            return self.response_for(expert_command(known))
        command = expert_command(known, lambda places: str(self.np_random.choice(places)))
        return self.response_for(command)

    def informed_response(self, hindsight: Sequence[str]) -> str:
        """A blind searcher who has read a win's actions goes to where they took things from."""
        if not (self._blind and self._known):
            return self.expert_response()
        sources = {action.partition(" from ")[2] for action in hindsight}
        game = self._known.episode.game
        unsearched = [place for place in game.locations if place not in self._known.searched]
        hinted = [place for place in unsearched if game.names[place] in sources]
        if hinted:
            return self.response_for(expert_command(self._known, lambda _: hinted[0]))
        return self.expert_response()

    def _native_episode(self) -> Episode:
        if isinstance(self._episode, Episode):
            return self._episode
        episode = Episode(_load_game(self._folder, self._task)[0])
        for _, command in self._turns:
            episode.step(command)
        return episode

    @functools.cached_property
    def _train_tasks(self) -> list[str]:
        return self.tasks("train")

    @property
    def _shown(self) -> int:
        return min(self._history_length, len(self._turns))

    def _observe(self) -> tuple[str, dict[str, Any]]:
        observation = self._episode.observation
        commands = self._episode.admissible
        if self._known:
            write_prompt = compact_prompt if self._style == "compact" else brief_prompt
            prompt = write_prompt(self._known)
        else:
            prompt = paper_prompt(self._sentence, self._turns, self._shown, observation, commands)
        return prompt, {
            "anchor": observation,
            "won": self._episode.won,
            "admissible": commands,
            "category": self._category,
            "skill_hint": self._task,
        }
