"""The paper's update as a random model can play it: the episodes and the lengths are given."""

import collections
import json
import random
from typing import Any

import gymnasium

from benchmarks.update import workload
from tests.data import DATA
from uniopsd_envs.dialogue import TextEnv

_RECORDINGS = "alfworld_episodes.jsonl", "real_responses.jsonl", "qwen2.5/tokenizer"
_HAS_GAMES = (DATA / "alfworld").exists() or (DATA / "alfworld.tar.xz").exists()
HAS_RECORDINGS = _HAS_GAMES and all((DATA / name).exists() for name in _RECORDINGS)
ROWS_FROM = "recorded episodes" if HAS_RECORDINGS else "seeded rows"
SEEDED_ID = f"{__name__}:Seeded-v0"
ENV_ID = f"{__name__}:Recorded-v0" if HAS_RECORDINGS else SEEDED_ID

# What seeded rows take from the recordings.
_WINS = 8, 5, 0, 8, 0, 8, 0, 4, 8, 3, 2, 5, 0, 3, 8, 0  # in each group
_TURNS_TO_WIN, _TURNS_TO_LOSE = (5, 21), 50
_PROMPT_TOKENS, _RESPONSE_TOKENS = (467, 90), (238, 95)  # means and deviations
_SHARED_TOKENS = 80  # with which a group's prompts begin
_WORDS = "apple", "soap", "hat", "cup", "key", "SHELF", "DESK", "SINK", "BOX", "BED"  # a token each


class Pace:
    """The recorded turns that one step stands for. The benchmark changes it between updates."""

    stride = 1


def response_length(group: str, number: int, turn: int) -> int:
    if HAS_RECORDINGS:
        return workload.response_length(group, number, turn)
    length = random.Random(json.dumps([group, number, turn])).gauss(*_RESPONSE_TOKENS)
    return min(max(round(length), 16), 512)


class RecordedEnv(workload.ReplayEnv):
    """Plays the recorded actions on the official games, from the first turn on."""

    skipped_turns = 0

    def __init__(self, groups: list[int]) -> None:
        super().__init__(stride=1)
        self.groups = groups

    def tasks(self, split: str) -> list[str]:
        return [list(workload.recorded())[group] for group in self.groups]

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        self.stride = Pace.stride
        return super().step(action)


class SeededEnv(TextEnv):
    """Prompts of random words, in episodes as long and as often won as the recorded ones."""

    resets: collections.Counter[str] = collections.Counter()  # noqa: RUF012

    def __init__(self, groups: list[int]) -> None:
        self.groups = groups

    def tasks(self, split: str) -> list[str]:
        return list(map(str, self.groups))

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[str, dict[str, Any]]:
        task = options["task"]
        number = self.resets[task] % workload.GROUP_SIZE
        self.resets[task] += 1
        self.start = random.Random(task).choices(_WORDS, k=_SHARED_TOKENS)
        self.random = random.Random(f"{task} {number}")
        self.wins = number < _WINS[int(task)]
        self.turns_left = self.random.randint(*_TURNS_TO_WIN) if self.wins else _TURNS_TO_LOSE
        return self._prompt(), {"anchor": ""}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        self.turns_left -= Pace.stride
        ended = self.turns_left <= 0
        won = ended and self.wins
        info = {"anchor": self.random.choice(_WORDS), "action": " ".join(self._words(6))}
        return self._prompt(), 10.0 * won, ended, False, info | {"valid": True, "won": won}

    def _words(self, count: int) -> list[str]:
        return self.random.choices(_WORDS, k=count)

    def _prompt(self) -> str:
        own = round(self.random.gauss(*_PROMPT_TOKENS)) - _SHARED_TOKENS
        return " ".join(self.start + self._words(max(own, 1)))


gymnasium.register("Recorded-v0", RecordedEnv)
gymnasium.register("Seeded-v0", SeededEnv)
