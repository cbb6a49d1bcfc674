"""Similarity anchors against plain difflib, on one update's worth of real search results."""

import difflib
import json
import random
import time

from tests.data import shared
from uniopsd.rollout.anchors import group_anchors
from uniopsd_envs.searchqa.env import SearchQAEnv

TASKS, EPISODES, SIMILARITY = 128, 8, 0.9


def difflib_groups(texts, similarity):
    """The backbone's grouping, with no shortcut."""
    founders, groups = [], []
    for row, text in enumerate(texts):
        for founder in founders:
            if difflib.SequenceMatcher(None, text, texts[founder]).ratio() >= similarity:
                groups.append(founder)
                break
        else:
            founders.append(row)
            groups.append(row)
    return groups


def anchors_of(env, task, chance):
    """Each episode searches one to three times, for the question less some words, and answers."""
    texts = []
    for _ in range(EPISODES):
        question = env.reset(options={"task": task})[1]["anchor"]
        texts.append(question)
        for _ in range(chance.randint(1, 3)):
            query = " ".join(word for word in question.split() if chance.random() < 0.7)
            texts.append(env.step(f"<search>{query}</search>")[4]["anchor"])
    return texts


def timed(group, tasks):
    start = time.process_time()
    groups = [group(texts, SIMILARITY) for texts in tasks]
    return groups, time.process_time() - start


def main():
    env, chance = SearchQAEnv(str(shared("searchqa"))), random.Random(0)
    tasks = [anchors_of(env, task, chance) for task in chance.sample(env.tasks("train"), TASKS)]
    groups, seconds = timed(group_anchors, tasks)
    expected, difflib_seconds = timed(difflib_groups, tasks)
    result = {
        "rows": sum(map(len, tasks)),
        "distinct_texts": sum(len(set(texts)) for texts in tasks),
        "groups": sum(len(set(founders)) for founders in groups),
        "same_groups": groups == expected,
        "cpu_seconds": round(seconds, 3),
        "difflib_cpu_seconds": round(difflib_seconds, 1),
        "speedup": round(difflib_seconds / seconds),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
