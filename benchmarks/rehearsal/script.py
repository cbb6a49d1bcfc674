"""What the rehearsal's policy says: a real response's thought, and then a recorded action."""

import collections
import random
import re

import numpy as np

from tests.data import shared
from uniopsd.config import Config
from uniopsd.env.environment import Environment
from uniopsd.files import read_records
from uniopsd.records import Episode
from uniopsd.sampling.sequence import TokenSequence
from uniopsd.text.chat import Chat

Script = dict[bytes, list[int]]  # each response's tokens, by the key of its noise


def _thoughts(chat: Chat) -> list[list[int]]:
    """The real responses without their actions."""
    texts = [record.data["response"] for record in read_records(shared("real_responses.jsonl"))]
    thoughts = [re.split("<action>", text, flags=re.IGNORECASE)[0] for text in texts]
    return chat.tokenizer(thoughts).input_ids


def scripted_episodes(config: Config, chat: Chat, seed: int) -> tuple[list[Episode], Script]:
    """An update's episodes, and their responses. A larger update repeats the recorded ones."""
    recorded = collections.defaultdict(list)
    for record in read_records(shared("alfworld_episodes.jsonl")):
        recorded[record.data["task"]].append(record.data["actions"])
    tasks, thoughts, generator = list(recorded), _thoughts(chat), random.Random(seed)
    response_for = Environment(config.env).response_for

    def response(action: str) -> list[int]:
        if config.rollout.constrain:
            return chat.response_ids(response_for(action)).tolist()
        ending = chat.response_ids(f"<action>{action}</action>").tolist()
        room = max(chat.limits.response - len(ending), 0)
        return [*generator.choice(thoughts)[:room], *ending][: chat.limits.response]

    episodes, script = [], {}
    for group in range(config.rollout.tasks):
        task = tasks[group % len(tasks)]
        for number in range(config.rollout.group_size):
            episode = Episode(task, f"{task} ({group})", number, [seed, 1])
            episodes.append(episode)
            actions = recorded[task][number % len(recorded[task])]
            actions = [*actions, *["look"] * config.env.max_turns][: config.env.max_turns]
            for turn, action in enumerate(actions):
                noise = *episode.seed, episode.group, number, turn
                script[TokenSequence(np.zeros(0), noise, 0).key.tobytes()] = response(action)
    return episodes, script
