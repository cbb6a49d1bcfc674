import pytest

from tests.faults import tiny_config
from uniopsd.rollout.environment import Environment
from uniopsd.rollout.pool import Pool
from uniopsd.rollout.sampler import Request
from uniopsd.rollout.tasks import evaluation_episodes
from uniopsd.run import playing
from uniopsd.training.agents import untrained_agent


@pytest.fixture(scope="module")
def agent():
    return untrained_agent(tiny_config(env__max_turns=7))


def test_a_last_batch_of_one_weighs_as_one_episode(agent, monkeypatch):
    def last_task_wins(policy, weights, pool, episodes, *_):
        for episode in episodes:
            episode.won = episode.task == "9"
        return episodes

    monkeypatch.setattr(playing, "_EVALUATED_AT_ONCE", 9)
    monkeypatch.setattr(playing, "collect", last_task_wins)
    metrics = playing.evaluate_policy(agent.policy, agent.weights, None, list("0123456789"))
    assert (metrics["success"], metrics["episodes"]) == (0.1, 10)


def test_only_live_episodes_are_sampled_for(agent, monkeypatch):
    config, requests = agent.policy.config, []

    def recorded(*arguments):
        requests.append(Request(*arguments))
        return requests[-1]

    monkeypatch.setattr("uniopsd.rollout.episodes.Request", recorded)
    orders = evaluation_episodes(Environment(config.env).tasks("test"), config.eval)
    with Pool(config) as pool:
        turns = [
            len(x.turns) for x in playing.collect(agent.policy, agent.weights, pool, orders, 1)
        ]
    assert min(turns) < max(turns) and len(requests) == sum(turns)
