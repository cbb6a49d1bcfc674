"""WebShop on the 1,000 products: speed, agreement with logged pages, and the scripted buyer."""

import collections
import dataclasses
import itertools
import json
import time

import numpy as np

from tests.data import DATA
from uniopsd import files
from uniopsd_envs.webshop import buyer, data, score
from uniopsd_envs.webshop.env import WebShopEnv

FOLDER = DATA / "webshop"


def timed(times, function, *args, **kwargs):
    start = time.process_time()
    result = function(*args, **kwargs)
    times.append(time.process_time() - start)
    return result


def milliseconds(times):
    """The mean and 99th percentile of each kind of call."""
    return {
        kind: {"mean": round(1e3 * np.mean(x), 3), "p99": round(1e3 * np.percentile(x, 99), 3)}
        for kind, x in times.items()
    }


def play_buyer(env, tasks):
    """The buyer's score and turns on each task, and what each kind of call took."""
    times, scores, turns = collections.defaultdict(list), [], []
    for task in tasks:
        timed(times["reset"], env.reset, options={"task": task})
        for turn in itertools.count(1):
            response = env.expert_response()
            kind = "search" if "<action>search[" in response else "step"
            _, _, terminated, truncated, info = timed(times[kind], env.step, response)
            if terminated or truncated:
                scores.append(info["score"])
                turns.append(turn)
                break
    return np.array(scores), np.array(turns), milliseconds(times)


def replay(env, log):
    """For each logged page that follows an action in turns 1 to 15, whether ours is the same."""
    episodes = collections.defaultdict(list)
    for record in files.read_records(log):
        if record.data["step"] is not None:
            episodes[record.text("episode")].append(record.data)
    for pages in episodes.values():
        env.reset(options={"task": "0"})
        for page, following in itertools.pairwise(pages[:16]):
            *_, info = env.step(env.response_for(page["action"]))
            yield info["anchor"] == following["observation"]


def _meeting_products(goals):
    """For each goal, whether its own and whether another product meets all but the type term."""
    products = [goals.catalogue[row] for row in range(len(goals.catalogue))]
    candidates, offered = {}, {}

    def offers(goal, product, option):
        if (product.asin, option) not in offered:
            alone = dataclasses.replace(goal, options=[option])
            values = product.group_of_value()
            offered[product.asin, option] = any(score.options_met(alone, x) for x in values)
        return offered[product.asin, option]

    def meets(goal, product):
        if not all(offers(goal, product, option) for option in goal.options):
            return False
        return score.score(goal, product, buyer.best_choices(goal, product), lambda _: ["x"]) == 1

    for goal in map(goals.__getitem__, range(len(goals))):
        if goal.row not in candidates:
            wanted = len(goal.attributes)
            candidates[goal.row] = [x for x in products if score.attributes_met(goal, x) == wanted]
        others = (x for x in candidates[goal.row] if x.asin != goal.product.asin)
        yield meets(goal, goal.product), any(meets(goal, product) for product in others)


def main():
    env = WebShopEnv(str(FOLDER), title_nouns="words")
    scores, turns, speed = play_buyer(env, env.tasks("test") + env.tasks("train"))
    same = list(replay(env, FOLDER / "pages.jsonl"))
    goals = data.open_goals(data.Source(FOLDER, "small", "synthetic"))
    own, other = np.array(list(_meeting_products(goals))).T
    results = {
        "cpu_ms": speed,
        "pages": len(same),
        "pages_identical": sum(same),
        "goals": len(scores),
        "winnable_with_own_product": own.sum(),
        "winnable_only_with_another": (other & ~own).sum(),
        "another_product_meets_all_but_type": other.sum(),
        "buyer_wins": (scores == 1).sum(),
        "buyer_wins_on_test": (scores[:500] == 1).sum(),
        "buyer_misses_of_winnable": ((own | other) & (scores < 1)).sum(),
        "buyer_mean_score": scores.mean().round(4),
        "buyer_mean_turns": turns.mean().round(2),
        "buyer_most_turns": turns.max(),
    }
    print(json.dumps(results, default=np.generic.item))


if __name__ == "__main__":
    main()
