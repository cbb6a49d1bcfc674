"""The work that both trainers do: recorded ALFWorld episodes, real response lengths, one model."""

import collections
import functools
import json
import random
import shutil
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from tests.data import shared, unpacked
from uniopsd.config import Config
from uniopsd.files import read_records
from uniopsd.model.hub.description import load_tokenizer
from uniopsd.records import Ids
from uniopsd.settings import freeze
from uniopsd.text.chat import Chat, token_limits
from uniopsd_envs.alfworld.env import ALFWorldEnv

GROUP_SIZE = 8
# Qwen2.5-3B at a quarter of its width, with its head size and a tenth of the weights in the head.
MODEL = {
    "hidden_size": 512,
    "intermediate_size": 2752,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 1,
    "vocab_size": 2176,
    "tie_word_embeddings": True,
}


# Two groups are one device's share of the paper's update. These two, one lost and one mixed, are
# close to all 16 in prompt length, in taught rows and in shared prefixes.
GROUPS = 2, 9
# The recorded turns that one row stands for.
FULL_STRIDE = 8
QUICK_STRIDE = 17
TINY_STRIDE = 50


@functools.cache
def recorded() -> dict[str, list[list[str]]]:
    """The actions of each task's episodes."""
    groups = collections.defaultdict(list)
    for record in read_records(shared("alfworld_episodes.jsonl")):
        groups[record.data["task"]].append(record.data["actions"])
    return groups


def tasks() -> list[str]:
    return [list(recorded())[group] for group in GROUPS]


class ReplayEnv(ALFWorldEnv):
    """Ignores the responses and takes `stride` recorded actions a step, from the third turn on.

    So prompts come from all stages of an episode, and hindsight still quotes every action.
    """

    resets: collections.Counter[str] = collections.Counter()  # noqa: RUF012
    skipped_turns = 2  # A group's first prompts are all alike, and would count for too many turns.

    def __init__(self, stride: int) -> None:
        super().__init__(str(unpacked("alfworld")), engine="native")
        self.stride = stride

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[str, dict[str, Any]]:
        task = options["task"]
        number = self.resets[task] % GROUP_SIZE
        self.resets[task] += 1
        self.actions = recorded()[task][number]
        self.taken = 0  # of those actions
        self.quoted = 0  # of those taken, in an earlier step's info
        prompt, info = super().reset(seed=seed, options=options)
        if self.skipped_turns:
            prompt, *_, info = self._advance(self.skipped_turns)
        return prompt, info

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        *result, info = self._advance(self.stride)
        quoted = self.actions[self.quoted : self.taken]
        self.quoted = self.taken
        return *result, info | {"action": "\n".join(quoted)}

    def _advance(self, turns: int) -> Any:
        for action in self.actions[self.taken : self.taken + turns]:
            result = super().step(self.response_for(action))
            self.taken += 1
        return result


gymnasium.register("Replay-v0", ReplayEnv)


class FoldedChat(Chat):
    """Qwen's tokens, with their ids folded into the small vocabulary."""

    def joined(self, *parts: Any) -> Ids:
        return super().joined(*parts) % MODEL["vocab_size"]


@functools.cache
def _tokenizer() -> Any:
    return load_tokenizer(shared("qwen2.5/tokenizer"))


def new_chat(config: Config) -> Chat:
    """No token ends a response: its drawn length does."""
    return FoldedChat(_tokenizer(), (MODEL["vocab_size"],), token_limits(config, 32768))


@functools.cache
def _real_lengths() -> list[int]:
    responses = [record.data["response"] for record in read_records(shared("real_responses.jsonl"))]
    return [int(np.clip(len(_tokenizer().encode(text)), 1, 512)) for text in responses]


def response_length(group: str, number: int, turn: int) -> int:
    return random.Random(json.dumps([group, number, turn])).choice(_real_lengths())


def write_model(folder: Path) -> None:
    import torch
    import transformers

    torch.manual_seed(0)
    transformers.utils.logging.disable_progress_bar()
    model = transformers.Qwen2ForCausalLM(transformers.Qwen2Config(**MODEL))
    model.save_pretrained(folder)
    shutil.copytree(shared("qwen2.5/tokenizer"), folder, dirs_exist_ok=True)


def workload_config(folder: Path, stride: int, overrides: dict[str, str]) -> Config:
    """The paper's settings. Its minibatch of 256 rows is about one group, and so is this one."""
    settings = {
        "model.name": str(folder),
        "env.id": f"{__name__}:Replay-v0",
        "env.options": json.dumps({"stride": stride}),
        "rollout.tasks": len(GROUPS),
        "rollout.group_size": GROUP_SIZE,
        "rollout.workers": 0,
        "optim.minibatch_rows": 32,
    }
    return freeze({}, settings | overrides)
