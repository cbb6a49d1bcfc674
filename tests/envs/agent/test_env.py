"""An agent's calls become turns, with an engine whose responses are scripted."""

import asyncio
import itertools
import json
import subprocess
import sys
import threading
import time

import openai
import pytest

from tests.data import shared
from tests.scripted import CALL, TRIPLE, Scripted, agent_config, play, play_with, serving, user
from tests.tokenizers_made import CHATML
from uniopsd.chat_api.served_model import Server
from uniopsd.env.environment import Environment
from uniopsd.errors import UserError
from uniopsd.evaluation.metrics import outcome_metrics
from uniopsd.sampling.engine import SamplingParams
from uniopsd.sampling.responder import EngineResponder
from uniopsd.settings import freeze

UNTRAINED = {"metadata": {"train": "false"}}
PROGRAM = """
import json, sys, urllib.request
body = json.dumps({"messages": [{"role": "user", "content": "Hi"}]}).encode()
headers = {"Authorization": "Bearer " + sys.argv[2]}
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
for _ in range(2):
    reply = opener.open(urllib.request.Request(sys.argv[1] + "/chat/completions", body, headers))
print(json.load(reply)["choices"][0]["message"]["content"])
"""


def ask(client, *messages, **fields):
    messages = [user(each) if isinstance(each, str) else each for each in messages]
    return client.chat.completions.create(model="m", messages=messages, **fields).choices[0].message


def calls_then_answers(prompt):
    return "It is 42." if "=42" in prompt else CALL


def with_a_tool(client, question, answer, choice="auto"):
    message = ask(client, question, tools=[TRIPLE], tool_choice=choice, temperature=0)
    result = {"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": "=42"}
    final = ask(client, question, message, result, tools=[TRIPLE])
    return {"score": float(answer in final.content), "letters": len(final.content)}


def goes_on_from(later, earlier):
    before = [*earlier.prompt_ids, *earlier.response_ids[:-1]]  # A template writes its own end.
    return later.prompt_ids[: len(before)].tolist() == before


def test_each_call_is_a_turn_that_goes_on_from_the_ids_that_were_sampled(tmp_path):
    engine = Scripted(calls_then_answers)
    episode, twin = play(tmp_path, with_a_tool, engine, count=2)
    first, second = episode.turns
    assert (first.response, second.response) == (CALL, "It is 42.")
    assert goes_on_from(second, first)
    assert episode.actions == ['{"name": "triple", "arguments": {"number": 14}}', "It is 42."]
    assert (first.reward, second.reward, episode.won) == (0, 1, True)
    assert episode.metrics["letters"] == 9 and not episode.limit_reached
    assert [turn.anchor for turn in twin.turns] == [first.anchor, second.anchor]
    assert first.anchor != second.anchor
    assert {request.sampling for request in engine.requests} == {None}  # the run's temperature


@pytest.mark.parametrize("model", ["", "Qwen3-4B", "Qwen3.5-4B", "Llama-3.2-3B-Instruct"])
def test_the_opening_of_a_required_call_is_not_trained_on(tmp_path, model):
    def agent(client, question, answer):
        return with_a_tool(client, question, answer, "required")

    def script(prompt):
        if prompt.endswith("<function="):
            return "triple><parameter=number>14</parameter></function></tool_call>"
        if prompt.endswith('{"name": "'):
            closing = "</tool_call>" if "Llama" not in model else ""
            return 'triple","parameters":{"number":14}}' + closing
        return "</think>" * prompt.endswith("<think>\n") + "It is 42."

    template = shared(f"models/{model}/chat_template.jinja").read_text() if model else CHATML
    engine = Scripted(script, template=template)
    (episode,) = play(tmp_path, agent, engine)
    first, second = episode.turns
    assert engine.chat.decode(first.response_ids).startswith("triple")
    assert first.action == '{"name": "triple", "arguments": {"number": 14}}'
    assert goes_on_from(second, first) and episode.won


def test_an_untrained_call_keeps_its_settings_and_makes_no_turn(tmp_path):
    def agent(client, question):
        summary = ask(client, "Sum up.", temperature=0, max_tokens=2, **UNTRAINED).content
        ask(client, summary)
        return float(ask(client, "Judge.", top_p=0.5, **UNTRAINED).content == "Yes")

    engine = Scripted(lambda prompt: "Yes")
    (episode,) = play(tmp_path, agent, engine, {"env.max_turns": 1})
    (turn,) = episode.turns
    assert (turn.prompt, turn.action, turn.reward) == ("Ye", "Yes", 1)
    assert episode.reset_info["columns"]["answer"] == "42"
    samplings = [request.sampling for request in engine.requests]
    assert samplings == [SamplingParams(0), None, SamplingParams(1, 0, 0.5)]

    environment = Environment(agent_config(tmp_path, agent).env)
    environment.reset("1")
    with pytest.raises(UserError, match="holds no response"):
        environment.step("The first turn's response.")
    environment.close()


def test_noise_follows_from_a_calls_content_and_not_from_its_arrival(tmp_path):
    def seeds_by_prompt(order):
        async def agent(client):
            create = client.chat.completions.create
            await asyncio.gather(*(create(model="m", messages=[user(text)]) for text in order))
            return 1

        engine = Scripted(lambda prompt: "Yes")
        (episode,) = play(tmp_path, agent, engine)
        assert sorted(turn.prompt for turn in episode.turns) == ["a", "a", "b"]
        return sorted(zip(engine.prompts, (x.seed for x in engine.requests), strict=True))

    seeds = seeds_by_prompt("aab")
    assert seeds == seeds_by_prompt("baa")
    assert len({seed for _, seed in seeds}) == 3


def test_a_client_that_times_out_and_asks_again_costs_no_second_turn(tmp_path):
    gave_up = threading.Event()

    def agent(client):
        with pytest.raises(openai.APITimeoutError):
            ask(client, "Hi", timeout=1)
        gave_up.set()
        return float(ask(client, "Hi").content == "Yes")

    def slowly(prompt):
        gave_up.wait(30)
        time.sleep(0.3)  # The listener has yet to notice the hang-up.
        return "Yes"

    (episode,) = play(tmp_path, agent, Scripted(slowly))
    assert episode.won and len(episode.turns) == 1


def test_by_default_128_episodes_wait_side_by_side(tmp_path):
    all_waiting = threading.Barrier(128, timeout=40)

    def agent(client):
        ask(client, "Hi")
        all_waiting.wait()
        return 1

    assert all(x.won for x in play(tmp_path, agent, Scripted(lambda prompt: "Yes"), count=128))


@pytest.mark.parametrize("handled", [True, False])
@pytest.mark.parametrize("code", ["max_turns_exceeded", "context_length_exceeded"])
def test_a_limit_is_an_error_that_the_agent_may_handle_or_else_a_loss(tmp_path, code, handled):
    def agent(client):
        ask(client, "Hi")
        try:
            ask(client, "long " * 100)
        except openai.BadRequestError as error:
            if handled and error.code == code:
                return 0.5
            raise RuntimeError("A framework's own error.") from error

    settings = {"env.max_turns": 1 if code == "max_turns_exceeded" else 5}
    (episode,) = play(tmp_path, agent, Scripted(lambda prompt: "Yes", limit=100), settings)
    assert (len(episode.turns), episode.total_reward, episode.won) == (1, 0.5 * handled, False)
    assert outcome_metrics([episode])["limit_reached"] == 1


def test_every_environment_counts_episodes_that_run_out_of_turns():
    keys = {"env.id": "uniopsd_envs:Household-v0", "env.max_turns": 2}
    environment = Environment(freeze({}, keys).env)
    environment.reset(environment.tasks("train")[0])
    assert [environment.step("wait").limit_reached for _ in range(2)] == [False, True]


def test_only_a_listed_exception_is_a_loss(tmp_path):
    def agent(client):
        return {}[ask(client, "Hi").content]

    engine = Scripted(lambda prompt: "Yes")
    (episode,) = play(tmp_path, agent, engine, model_errors=["KeyError"], loss_reward=-1)
    assert (episode.total_reward, episode.won, episode.limit_reached) == (-1, False, False)
    with pytest.raises(UserError, match=r"failed 3 times.*builtins:KeyError.*model_errors"):
        play(tmp_path, agent, engine)


@pytest.mark.parametrize("hangs", [False, True])
def test_a_crashed_episode_is_played_afresh(tmp_path, hangs):
    attempts = itertools.count(1)
    released = threading.Event()

    def agent(client):
        attempt = next(attempts)
        ask(client, f"Attempt {attempt}")
        ask(client, "Again")
        if attempt == 1:
            released.wait(30 * hangs)
            raise ConnectionError
        return 1

    settings = {"rollout.timeout": 3 if hangs else 60}
    (episode,) = play(tmp_path, agent, Scripted(lambda prompt: "Yes"), settings)
    released.set()
    assert [turn.prompt for turn in episode.turns] == ["Attempt 2", "Again"] and episode.won


def test_a_program_needs_only_the_address_and_a_key_that_ends_with_its_episode(tmp_path):
    given = []

    def agent(base_url, api_key):
        given.append({"base_url": base_url, "api_key": api_key})
        command = [sys.executable, "-c", PROGRAM, base_url, api_key]
        return float(subprocess.check_output(command, text=True) == "Yes\n")

    engine = Scripted(lambda prompt: "Yes")
    assert [x.won for x in play(tmp_path, agent, engine, count=2)] == [True, True]
    assert given[0]["api_key"] != given[1]["api_key"]
    http = openai.DefaultHttpxClient(trust_env=False)
    with pytest.raises(openai.AuthenticationError):
        ask(openai.OpenAI(**given[0], http_client=http), "Hi")
    (episode,) = play(tmp_path, agent, engine, {"env.max_turns": 1})
    assert episode.limit_reached and not episode.won


@pytest.mark.parametrize(
    ("agent", "problem"),
    [
        (lambda client: 1, "ended without a call"),
        (lambda client: ask(client, "Hi").content, "must return a finite number"),
        (lambda client: ask(client, "long " * 100), "No episode has a turn"),
        (lambda client, hint: 1, "field 'hint' is missing, and the agent"),
    ],
)
def test_mistakes_are_named(tmp_path, agent, problem):
    with pytest.raises(UserError, match=problem):
        play(tmp_path, agent, Scripted(lambda prompt: "Yes", limit=100))


def triple(number: int):
    """Multiplies by three."""
    return f"={3 * number}"


@pytest.mark.parametrize("env", ["Agent", "Prompts"])
def test_a_served_model_plays_the_same_episode_from_the_same_prompts(tmp_path, env):
    def script(prompt):
        is_first = env == "Prompts" and "oops" not in prompt
        return "<tool_call>oops" if is_first else f"<think>Hm</think> {calls_then_answers(prompt)}"

    settings = {"rollout.system_prompt": "Be brief."}
    config = agent_config(tmp_path, with_a_tool, settings)
    if env == "Prompts":
        options = {"file": str(tmp_path / "rows.jsonl"), "reward": None}
        options["tools"] = ["tests.envs.agent.test_env:triple"]
        keys = {"env.id": "uniopsd_envs:Prompts-v0", "env.options": json.dumps(options)}
        config = freeze(config, keys)
    own, served = (Scripted(script, system_prompt="Be brief.") for _ in range(2))
    (expected,) = play_with(EngineResponder(own.chat, own), config)
    with serving(served) as client, Server(str(client.base_url), "", config, 2) as server:
        (episode,) = play_with(server, config)
    assert [x.response for x in episode.turns] == [x.response for x in expected.turns]
    assert served.prompts == own.prompts and "=42" in own.prompts[-1]
