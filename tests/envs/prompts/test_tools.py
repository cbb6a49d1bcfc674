"""Tool-calling tasks from plain functions."""

import enum
import json
from pathlib import Path
from typing import Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from transformers.utils import get_json_schema
from transformers.utils.chat_template_utils import render_jinja_template

from tests.data import shared
from uniopsd.errors import UserError
from uniopsd_envs.prompts import PromptsEnv
from uniopsd_envs.prompts.tool_calls import Call, parse_calls
from uniopsd_envs.prompts.tools import Tool


class Speed(enum.Enum):
    SLOW = "slow"
    FAST = "fast"


def divide(a: int, b: float = 1):
    """Divides a by b."""
    return a / b


async def echo(text: str, /):
    """Repeats the text."""
    return text


def send(
    to: list[str],
    code: str,
    speed: Speed = Speed.SLOW,
    copies: int | None = None,
    kind: Literal["a", "b"] = "a",
    weights: dict[str, float] | None = None,
    signed: bool = False,
):
    """Sends a parcel.

    It may take a while.

    Args:
        to: Who gets it,
            in order.
        code: A code.
        speed: How fast.
        copies: How many.
        kind: Which.
        weights: By item.
        signed: For a receipt.
    """
    return {"speed": speed.name}


def tagged(name, **arguments):
    return f"<tool_call>\n{json.dumps({'name': name, 'arguments': arguments})}\n</tool_call>"


@pytest.fixture
def started(tmp_path):
    def start(tools=(divide, echo, send), reward="uniopsd_envs.rewards:numeric", row=(), **options):
        (tmp_path / "rows").write_text(
            json.dumps({"prompt": "Half of 6?", "answer": 3, **dict(row)})
        )
        env = PromptsEnv(str(tmp_path / "rows"), reward, tools=tools, **options)
        return env, env.reset()[1]

    return start


def test_a_schema_is_that_of_transformers():
    assert Tool(send, Path()).schema == get_json_schema(send)


def test_an_episode_of_several_calls_is_rewarded_at_its_end(started):
    env, info = started()
    assert [tool["function"]["name"] for tool in info["tools"]] == ["divide", "echo", "send"]
    response = "So: " + tagged("divide", b=2, a=6) + tagged("echo", text="</tool_call>")
    messages, reward, ended, _, info = env.step(response)
    assert messages == [
        {"role": "user", "content": "Half of 6?"},
        {"role": "assistant", "content": response},
        {"role": "tool", "name": "divide", "content": "3.0"},
        {"role": "tool", "name": "echo", "content": "</tool_call>"},
    ]
    assert (reward, ended, info["valid"]) == (0, False, True)
    assert info["action"].startswith('{"name": "divide", "arguments": {"a": 6, "b": 2}}\n')
    messages, *_ = env.step(tagged("send", to=[], code="1", speed="fast"))
    assert messages[-1]["content"] == '{"speed": "FAST"}'
    _, reward, ended, _, info = env.step("It is 3.")
    assert (reward, ended, info["metrics"]) == (1, True, {"numeric": 1, "tool_calls": 3})


def test_equal_calls_and_results_share_an_anchor(started):
    responses = [
        tagged("divide", a=6, b=2),
        '<think>Hm.</think><|python_tag|>{"name": "divide", "parameters": {"b": 2, "a": 6}}',
        '[TOOL_CALLS][{"name": "divide", "arguments": "{\\"a\\": 6, \\"b\\": 2}"}]',
        tagged("divide", a=3),
    ]
    anchors = [started()[0].step(response)[4]["anchor"] for response in responses]
    assert anchors[0] == anchors[1] == anchors[2] != anchors[3]


@pytest.mark.parametrize(
    ("response", "words"),
    [
        ('<tool_call>{"name": "divide", </tool_call>', "must be a JSON object"),
        ('<tool_call>{"name": "divide", "arguments": {"a": 1}}', "must end with"),
        ('{"name": "divide", "parameters": {"a": 1}', "must be a JSON object"),
        ("<tool_call><function=divide><parameter=a>1</function></tool_call>", "<parameter"),
        (tagged("add", a=1), "no tool 'add'. The tools are: divide, echo, send"),
        (tagged("divide"), "needs the argument 'a'"),
        (tagged("divide", a=1, c=1), "no argument 'c'"),
        (tagged("divide", a="1"), "'a' must fit"),
        (tagged("divide", a=True), "'a' must fit"),
        (tagged("send", to=["x"], code="", kind="c"), "'kind' must fit"),
        (tagged("divide", a=1, b=0), "ZeroDivisionError"),
    ],
)
def test_a_bad_call_is_an_observation_and_an_invalid_turn(started, response, words):
    messages, reward, ended, _, info = started()[0].step(response)
    assert (messages[-1]["role"], reward, ended, info["valid"]) == ("tool", 0, False, False)
    assert words in messages[-1]["content"]


@pytest.mark.parametrize("response", ['{"name": "Ada"}', f"<think>{tagged('echo')}</think>No."])
def test_what_only_resembles_a_call_is_an_answer(started, response):
    assert started()[0].step(response)[2] is True


@pytest.mark.parametrize("error", [ConnectionError, PermissionError])
def test_a_broken_service_is_no_observation(started, error):
    def search():
        raise error()

    with pytest.raises(UserError, match=f"line 1: the tool .*search.*{error.__name__}"):
        started([search], retries=0)[0].step(tagged("search"))


def test_the_last_turn_is_rewarded_but_not_for_a_calls_arguments(started):
    def calls_made(completions):
        return [len(completions[0][0]["tool_calls"]) / 4]

    env, _ = started(reward=["uniopsd_envs.rewards:numeric", calls_made], max_turns=1)
    assert env.step(tagged("divide", a=3))[1:4] == (0.25, False, True)


def test_a_long_output_loses_its_middle(started):
    messages, *_ = started(max_tool_chars=4)[0].step(tagged("echo", text="abcdefg"))
    assert messages[-1]["content"] == "ab\n[3 characters left out]\nfg"


def test_a_column_of_tools(started):
    schema = {"name": "weather", "parameters": {"type": "object"}}
    env, info = started((), row={"tools": json.dumps([schema])})
    assert info["tools"] == [{"type": "function", "function": schema}]
    assert env.step(tagged("weather"))[2] is True  # With nothing to run, the call is the answer.

    env, info = started(row={"tools": ["echo"]})
    assert [tool["function"]["description"] for tool in info["tools"]] == ["Repeats the text."]
    assert not env.step(tagged("divide", a=1))[4]["valid"]


@pytest.mark.parametrize("model", ["Qwen3-4B", "Qwen3.5-4B", "Llama-3.2-3B-Instruct"])
@given(code=st.text('1 \n"{}\\é', max_size=6), copies=st.integers(), signed=st.booleans())
def test_a_call_that_a_models_template_writes_is_read_back(model, code, copies, signed):
    call = Call("send", {"to": ["a"], "code": code, "copies": copies, "signed": signed})
    calls = [{"type": "function", "function": call._asdict()}]
    chat = [
        {"role": "user", "content": "Go."},
        {"role": "assistant", "content": "", "tool_calls": calls},
    ]
    template = (shared("models") / model / "chat_template.jinja").read_text()
    (text,), _ = render_jinja_template([chat], chat_template=template, bos_token="")
    response = text.rpartition("assistant")[2].removeprefix("<|end_header_id|>")
    response = response.partition("<|im_end|>")[0].removesuffix("<|eot_id|>")
    assert parse_calls(response, [Tool(send, Path()).schema]).calls == [call]
