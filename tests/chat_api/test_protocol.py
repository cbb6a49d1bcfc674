"""The official client judges the protocol."""

import json

import openai
import pytest
from openai.types.chat import ChatCompletion, ChatCompletionChunk

from tests.scripted import CALL, TRIPLE, Scripted, serving, user

HELLO = {"model": "policy", "messages": [user("Hi")]}
IMAGE = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}


@pytest.fixture(scope="module")
def served():
    engine = Scripted(str, limit=2000, system_prompt="Be brief.")
    with serving(engine) as client:
        yield engine, client


@pytest.fixture
def ask(served):
    engine, client = served

    def answered_by(text, **fields):
        engine.script = lambda prompt: text
        return client.chat.completions.create(**HELLO | fields)

    return answered_by


def test_a_completion_has_its_thought_apart_and_counts_its_tokens(served, ask):
    engine, client = served
    reply = ask("<think>Hm</think>Yes")
    ChatCompletion.model_validate(reply.model_dump())
    (choice,) = reply.choices
    assert (choice.message.reasoning_content, choice.message.content) == ("Hm", "Yes")
    assert choice.finish_reason == "stop"
    frame = "<|im_start|>system\nBe brief.<|im_end|>\n<|im_start|>user\nHi<|im_end|>\n"
    assert engine.prompts[-1] == frame + "<|im_start|>assistant\n"
    # A token is a byte: the three messages have 19, 10 and 11, and the response 20 and its end.
    assert (reply.usage.prompt_tokens, reply.usage.completion_tokens) == (40, 21)
    assert [model.id for model in client.models.list()] == ["policy"]


@pytest.mark.parametrize(
    ("fields", "content", "reason"),
    [
        ({"max_tokens": 3}, "one", "length"),
        ({"max_completion_tokens": 3}, "one", "length"),
        ({"stop": " two"}, "one", "stop"),
        ({"stop": ["three", "w"]}, "one t", "stop"),
    ],
)
def test_limits_and_stops(ask, fields, content, reason):
    (choice,) = ask("one two three", **fields).choices
    assert (choice.message.content, choice.finish_reason) == (content, reason)


@pytest.mark.parametrize(
    "written",
    [
        CALL,
        '{"name": "triple", "parameters": {"number": 14}}',
        '[TOOL_CALLS]triple[ARGS]{"number": 14}',
        "<function_calls>triple(number=14)</function_calls>",
        "<|tool_call>call:triple{number:14}<tool_call|>",
        "<tool_call><function=triple><parameter=number>14</parameter></function></tool_call>",
    ],
)
def test_every_form_of_call(ask, written):
    (choice,) = ask(written, tools=[TRIPLE]).choices
    (call,) = choice.message.tool_calls
    assert (call.function.name, json.loads(call.function.arguments)) == ("triple", {"number": 14})
    assert (len(call.id), choice.message.content, choice.finish_reason) == (9, None, "tool_calls")


def test_tool_choice_and_parallel_calls(served, ask):
    engine, _ = served
    first, second = ask(CALL * 2, tools=[TRIPLE]).choices[0].message.tool_calls
    assert first.id != second.id
    alone = ask(CALL * 2, tools=[TRIPLE], parallel_tool_calls=False)
    assert len(alone.choices[0].message.tool_calls) == 1
    assert ask(CALL, tools=[TRIPLE], tool_choice="none").choices[0].message.content == CALL
    assert "triple" not in engine.prompts[-1]
    assert ask("<tool_call>{", tools=[TRIPLE]).choices[0].message.content == "<tool_call>{"

    rest = 'triple", "arguments": {"number": 1}}</tool_call>'
    (call,) = ask(rest, tools=[TRIPLE], tool_choice="required").choices[0].message.tool_calls
    assert call.function.arguments == '{"number": 1}'
    assert engine.prompts[-1].endswith('assistant\n<tool_call>\n{"name": "')


def test_a_stream_comes_in_pieces_and_never_shows_a_stop_string(ask):
    text = "<think>A thought of some length</think>Grüße, 世界! " + "la " * 9 + "THE END. More."
    options = {"stream": True, "stream_options": {"include_usage": True}}
    *chunks, last, usage = ask(text, stop="THE END", **options)
    deltas = [ChatCompletionChunk.model_validate(x.model_dump()).choices[0].delta for x in chunks]
    contents = [delta.content for delta in deltas if delta.content]
    assert len(contents) > 3 and "".join(contents) == "Grüße, 世界! " + "la " * 9
    thought = "".join(getattr(delta, "reasoning_content", "") for delta in deltas)
    assert thought == "A thought of some length"
    assert last.choices[0].finish_reason == "stop"
    assert usage.usage.completion_tokens == len(text.removesuffix(". More.").encode())


def test_the_client_puts_streamed_calls_together(served):
    engine, client = served
    engine.script = lambda prompt: f"Let me work that out. {CALL}"
    tool = TRIPLE | {"function": TRIPLE["function"] | {"strict": True}}
    with client.chat.completions.stream(**HELLO, tools=[tool]) as stream:
        message = stream.get_final_completion().choices[0].message
    assert message.content == "Let me work that out."
    assert message.tool_calls[0].function.parsed_arguments == {"number": 14}


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"messages": [user([IMAGE])]}, "image_url"),
        ({"response_format": {"type": "json_object"}}, "response_format"),
        ({"tools": [TRIPLE], "tool_choice": TRIPLE}, "tool_choice"),
        ({"tool_choice": "required"}, "tool_choice"),
        ({"tools": [{"type": "web_search"}]}, "web_search"),
        ({"n": 2}, "'n'"),
        ({"logprobs": True}, "logprobs"),
        ({"max_tokens": 0}, "max_tokens"),
        ({"temperature": "hot"}, "temperature"),
        ({"stop": [""]}, "stop"),
        ({"metadata": {"train": "no"}}, "train"),
        ({"messages": []}, "messages"),
        ({"messages": [{"role": "robot", "content": "Hi"}]}, "robot"),
        ({"messages": [user("long " * 400)], "stream": True}, "have 2038 tokens"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(ask, fields, named):
    with pytest.raises(openai.BadRequestError, match=named) as refused:
        ask("", **fields)
    assert refused.value.type == "invalid_request_error"


def test_other_errors_have_the_same_shape(served, ask):
    _, client = served
    attempts = {
        404: lambda: client.responses.create(model="policy", input="Hi"),
        413: lambda: ask("", messages=[user("x" * 2**23)]),
        403: lambda: ask("", extra_headers={"Origin": "http://localhost"}),
    }
    for status, attempt in attempts.items():
        with pytest.raises(openai.APIStatusError) as refused:
            attempt()
        assert (refused.value.status_code, refused.value.type) == (status, "invalid_request_error")
    assert client.base_url.host == "127.0.0.1"


def test_a_repeated_answer_is_read_as_it_was_written(served, ask):
    engine, _ = served
    written = f"<think>Hm</think>{CALL}"
    message = ask(written, tools=[TRIPLE]).choices[0].message
    first_prompt = engine.prompts[-1]
    repeated = {"role": "assistant", "tool_calls": [message.tool_calls[0].model_dump()]}
    result = {"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": "42"}
    ask("", tools=[TRIPLE], messages=[user("Hi"), repeated, result])
    assert engine.prompts[-1].startswith(first_prompt + written)
    ask("", tools=[TRIPLE], messages=[user("Hi"), repeated | {"content": "Changed"}, result])
    assert "Changed" in engine.prompts[-1] and "Hm" not in engine.prompts[-1]
