"""Tool-calling tasks from plain functions."""

import enum
import json
import os
import urllib.request
from pathlib import Path
from typing import Literal

import httpx
import pytest
import requests
from hypothesis import given
from hypothesis import strategies as st
from transformers.utils import get_json_schema
from transformers.utils.chat_template_utils import render_jinja_template

from tests.data import shared
from tests.servers import file_server
from uniopsd.errors import UserError
from uniopsd.text.tool_calls import Call, parse_calls
from uniopsd.usercode.tracebacks import cause_traceback
from uniopsd_envs.prompts import PromptsEnv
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
    question, calling, *results = messages
    assert (question["content"], calling["content"]) == ("Half of 6?", "So:")
    assert [call["function"] for call in calling["tool_calls"]] == [
        {"name": "divide", "arguments": {"a": 6, "b": 2}},
        {"name": "echo", "arguments": {"text": "</tool_call>"}},
    ]
    first, second = (call["id"] for call in calling["tool_calls"])
    assert first != second and len(first) == 9
    assert results == [
        {"role": "tool", "tool_call_id": first, "name": "divide", "content": "3.0"},
        {"role": "tool", "tool_call_id": second, "name": "echo", "content": "</tool_call>"},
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
        '[TOOL_CALLS]divide[CALL_ID]a1b2c3d4e[ARGS]{"a": 6, "b": 2}',
        "<function_calls>divide(a=6, b=2)</function_calls>",
        "<|tool_call>call:divide{a:6,b:2}<tool_call|>",
        tagged("divide", a=3),
    ]
    anchors = [started()[0].step(response)[4]["anchor"] for response in responses]
    assert len(set(anchors[:-1])) == 1 and anchors[0] != anchors[-1]


@pytest.mark.parametrize(
    ("response", "words"),
    [
        ('<tool_call>{"name": "divide", </tool_call>', "must be a JSON object"),
        ('<tool_call>{"name": "divide", "arguments": {"a": 1}}', "must end with"),
        ('{"name": "divide", "parameters": {"a": 1}', "must be a JSON object"),
        ("<tool_call><function=divide><parameter=a>1</function></tool_call>", "<parameter"),
        ("<function_calls>divide(a=__import__('os'))</function_calls>", "name(argument=value)"),
        ("<function_calls>divide(1)</function_calls>", "name(argument=value)"),
        (f"<function_calls>divide(a={'[' * 3000})</function_calls>", "name(argument=value)"),
        (tagged("send", to=json.loads("[" * 400 + "]" * 400)), "at most 100 levels"),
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


@pytest.mark.parametrize(
    "response",
    [
        '{"name": "Ada"}',
        '{"name": "Lamp", "parameters": {"watts": 40}}',
        f"<think>{tagged('echo')}</think>No.",
        f"<think>Perhaps {tagged('echo')}",
    ],
)
def test_what_only_resembles_a_call_is_an_answer(started, response):
    assert started()[0].step(response)[2] is True


def running(code):
    def look(thing: str):
        """Finds a thing."""
        return eval(code, {"thing": thing, "json": json, "os": os, "throw": throw, **CLIENTS})

    return look


def throw(error):
    raise error


CLIENTS = {"httpx": httpx, "requests": requests, "urllib": urllib}


@pytest.mark.parametrize(
    ("code", "fresh", "proven"),
    [
        ("throw(ValueError('Not here.'))", "model", "model"),
        ("{}[thing]", "model", "model"),
        ("open(f'/absent/{thing}.txt')", "model", "model"),
        ("json.loads(thing)", "model", "model"),
        ("os.environ['UNSET_KEY_NAME']", "tool", "model"),
        ("[][0]", "tool", "model"),
        ("1 / 0", "tool", "model"),
        ("json.loads('<html>Back soon, key</html>')", "tool", "tool"),
        ("thing + 1", "tool", "tool"),
        ("thing.key", "tool", "tool"),
        ("(throw(RuntimeError(x)) for x in ['a'])", "tool", "tool"),
        ("throw(ConnectionError())", "tool", "tool"),
        ("throw(PermissionError())", "tool", "tool"),
    ],
)
def test_only_a_rejection_of_the_arguments_reaches_the_model(started, code, fresh, proven):
    env, _ = started([running(f"'here' if thing == 'cup' else {code}")], retries=0)
    for blamed in (fresh, proven):
        if blamed == "model":
            assert env.step(tagged("look", thing="key"))[4]["valid"] is False
        else:
            with pytest.raises(UserError, match=r"line 1: the tool .*look"):
                env.step(tagged("look", thing="key"))
        assert env.step(tagged("look", thing="cup"))[4]["valid"]


@pytest.mark.parametrize(
    "code",
    [
        "httpx.get(URL, trust_env=False).raise_for_status()",
        "requests.get(URL).raise_for_status()",
        "urllib.request.urlopen(URL)",
    ],
)
def test_a_refused_key_stops_the_run_and_is_not_shown(started, monkeypatch, code):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with file_server({}, [401]) as server, pytest.raises(UserError, match="401") as refusal:
        look = running(code.replace("URL", f"f'{server.url}/{{thing}}?appid=opensesame'"))
        started([look])[0].step(tagged("look", thing="key"))
    assert "opensesame" not in f"{refusal.value} {cause_traceback(refusal.value)}"


def test_a_rejection_shows_the_model_no_secret(started, monkeypatch):
    monkeypatch.setenv("SHOP_PASSWORD", "opensesame")
    code = (
        "throw(ValueError('Not at http://me:abc@shop/?k=xyz for ' + os.environ['SHOP_PASSWORD']))"
    )
    messages, *_ = started([running(code)])[0].step(tagged("look", thing="key"))
    assert messages[-1]["content"] == "Error: ValueError: Not at http://me:***@shop/?k=*** for ***."


@pytest.mark.parametrize(
    ("code", "text"),
    [
        ("{'c', 'a', 'b'}", '["a", "b", "c"]'),
        (
            "{'found': frozenset({10, 9}), 'mixed': {'a', 1}}",
            '{"found": [9, 10], "mixed": [1, "a"]}',
        ),
        ("(x for x in 'ba')", '["b", "a"]'),
        ("{'b': 1, 'a': 2}.keys()", '["b", "a"]'),
        ("object()", "<object object>"),
        ("None", "None"),
    ],
)
def test_a_result_is_the_same_text_in_every_process(started, code, text):
    assert started([running(code)])[0].step(tagged("look", thing=""))[0][-1]["content"] == text


def in_xml(name, **arguments):
    values = "".join(f"<parameter={key}>\n{x}\n</parameter>\n" for key, x in arguments.items())
    return f"<tool_call>\n<function={name}>\n{values}</function>\n</tool_call>"


@pytest.mark.parametrize("write", [tagged, in_xml])
@pytest.mark.parametrize(
    "text", ["<parameters>1</parameters>", "a</parameter>b</function>", "</tool_call>", "</think>"]
)
def test_an_argument_may_look_like_markup(started, write, text):
    for thought in ("", "<think>So.</think>"):
        assert started()[0].step(thought + write("echo", text=text))[0][-1]["content"] == text


@pytest.mark.parametrize(
    "response",
    [
        '<function_calls>f(a="{x: 1}", b=[true, {"c": null}])\ng()</function_calls>',
        '[TOOL_CALLS]f[ARGS]{"a": "{x: 1}", "b": [true, {"c": null}]}[TOOL_CALLS]g[ARGS]{}',
        "<start_function_call>call:f{a:<escape>{x: 1}<escape>,b:[true,{c:null}]}<end_function_call>"
        "<start_function_call>call:g{}<end_function_call>",
    ],
    ids=["olmo", "mistral", "gemma"],
)
def test_several_calls_in_a_familys_own_form(response):
    wanted = [Call("f", {"a": "{x: 1}", "b": [True, {"c": None}]}), Call("g", {})]
    assert parse_calls(f"So.{response}", []) == ("So.", wanted)


def test_an_argument_without_a_hint_is_the_value_that_it_spells(started):
    def listed(a, b, c, d):
        """Lists its arguments."""
        return [a, b, c, d]

    messages, *_ = started([listed])[0].step(in_xml("listed", a=20, b="007", c=True, d='{"x": 1}'))
    assert json.loads(messages[-1]["content"]) == [20, "007", True, {"x": 1}]


def test_a_function_for_verl_reads_the_whole_episode(started):
    seen = []

    def compute_score(solution_str, extra_info):
        seen.append((solution_str, extra_info["num_turns"]))
        return 0

    env, _ = started(reward=compute_score)
    env.step(calls := tagged("echo", text="a") + tagged("echo", text="b"))
    env.step("3")
    results = "<tool_response>\na\n</tool_response>\n<tool_response>\nb\n</tool_response>"
    assert seen == [(f"{calls}\nuser\n{results}\nassistant\n3", 4)]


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
