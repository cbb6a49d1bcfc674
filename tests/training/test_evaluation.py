import pytest

from tests.faults import tiny_config
from uniopsd.rollout.environment import Environment
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.request import Request
from uniopsd.rollout.tasks import evaluation_episodes
from uniopsd.training import evaluation
from uniopsd.training.agents import untrained_agent
from uniopsd.training.player import Player


@pytest.fixture(scope="module")
def agent():
    return untrained_agent(tiny_config(env__max_turns=7))


def test_a_last_batch_of_one_weighs_as_one_episode(monkeypatch):
    def last_task_wins(episodes):
        for episode in episodes:
            episode.won = episode.task == "9"
        return episodes

    monkeypatch.setattr(evaluation, "_EVALUATED_AT_ONCE", 9)
    orders = evaluation_episodes(list("0123456789"), tiny_config().eval)
    metrics, _ = evaluation.play_all(last_task_wins, orders)
    assert (metrics["success"], metrics["episodes"]) == (0.1, 10)


def test_only_live_episodes_are_sampled_for(agent, monkeypatch):
    config, requests = agent.policy.config, []

    def recorded(*arguments):
        requests.append(Request(*arguments))
        return requests[-1]

    monkeypatch.setattr("uniopsd.rollout.episodes.Request", recorded)
    orders = evaluation_episodes(Environment(config.env).tasks("test"), config.eval)
    with Pool(config) as pool:
        turns = [len(x.turns) for x in Player(agent.policy, pool).play(agent.weights, orders, 1)]
    assert min(turns) < max(turns) and len(requests) == sum(turns)
