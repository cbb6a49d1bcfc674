"""Agents on other people's frameworks, each with a client of its own."""

import pytest

from tests.scripted import CALL, Scripted, play


@pytest.fixture(autouse=True)
def nothing_leaves_the_machine(monkeypatch):
    monkeypatch.setenv("OPENAI_AGENTS_DISABLE_TRACING", "1")
    monkeypatch.setenv("LANGSMITH_TRACING", "false")
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def triple(number: int) -> str:
    """Multiplies by three.

    Args:
        number: Any number.
    """
    return f"={3 * number}"


async def agents_sdk(base_url, api_key, question, answer):
    from agents import Agent, OpenAIChatCompletionsModel, RunConfig, Runner, function_tool
    from openai import AsyncOpenAI

    model = OpenAIChatCompletionsModel("policy", AsyncOpenAI(base_url=base_url, api_key=api_key))
    agent = Agent(name="Tripler", instructions="Help.", model=model, tools=[function_tool(triple)])
    result = await Runner.run(agent, question, run_config=RunConfig(tracing_disabled=True))
    return float(answer in result.final_output)


def langchain(base_url, api_key, question, answer):
    from langchain.agents import create_agent
    from langchain_openai import ChatOpenAI

    model = ChatOpenAI(model="policy", base_url=base_url, api_key=api_key, streaming=True)
    result = create_agent(model, [triple]).invoke({"messages": [("user", question)]})
    return float(answer in result["messages"][-1].content)


def smolagents(base_url, api_key, question, answer):
    from smolagents import OpenAIModel, ToolCallingAgent, tool

    model = OpenAIModel("policy", api_base=base_url, api_key=api_key)
    agent = ToolCallingAgent([tool(triple)], model, verbosity_level=-1)
    return float(answer in str(agent.run(question)))


def script(prompt):
    if not prompt.endswith('{"name": "'):
        return "It is 42." if "=42" in prompt else CALL
    if "=42" in prompt:
        return 'final_answer", "arguments": {"answer": "42"}}</tool_call>'
    return 'triple", "arguments": {"number": 14}}</tool_call>'


@pytest.mark.parametrize("agent", [agents_sdk, langchain, smolagents])
def test_a_framework_calls_its_tool_and_loses_at_the_limit(tmp_path, agent):
    (episode,) = play(tmp_path, agent, Scripted(script))
    first, second = episode.turns
    assert episode.won and first.action == '{"name": "triple", "arguments": {"number": 14}}'
    before = [*first.prompt_ids, *first.response_ids]
    # smolagents retells a call in its own words, which makes a new prompt.
    assert (second.prompt_ids[: len(before)].tolist() == before) == (agent is not smolagents)

    (episode,) = play(tmp_path, agent, Scripted(script), {"env.max_turns": 1})
    assert episode.limit_reached and not episode.won


def test_an_unknown_tool_is_a_loss_once_the_frameworks_error_is_listed(tmp_path):
    engine = Scripted(lambda prompt: CALL.replace("triple", "double"))
    (episode,) = play(tmp_path, agents_sdk, engine, model_errors=["agents:ModelBehaviorError"])
    assert not episode.won and not episode.turns[0].valid
