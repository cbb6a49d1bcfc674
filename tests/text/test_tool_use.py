"""A model sees its tools, its calls and all its messages, whatever its template has room for."""

import json

import numpy as np
import pytest

from tests.data import shared
from tests.tokenizers_made import CHATML, END, chat_with
from uniopsd.errors import UserError
from uniopsd.records import Turn
from uniopsd.store import portable
from uniopsd.text.conversation import fitted
from uniopsd.text.messages import assistant_message as assistant
from uniopsd.text.messages import user_message as user
from uniopsd_envs.prompts import PromptsEnv

NO_TOOLS = CHATML[CHATML.index("{% for") :]
NO_SYSTEM = NO_TOOLS.replace("in messages", "in messages if m.role != 'system'")
# Like Gemma 4's, it writes a result only beside the call that has its id.
RESULTS_BY_ID = (
    "{{ tools | tojson }}{% for m in messages if m.role != 'tool' %}<|im_start|>{{ m.content }}"
    "{% for call in m.tool_calls %}<tool_call>{{ call.function | tojson }}</tool_call>"
    "{% for r in messages if r.tool_call_id == call.id %}={{ r.content }}{% endfor %}{% endfor %}"
    "<|im_end|>{% endfor %}"
)
CALL = '<tool_call>{"arguments":{"number":%d},"name":"triple"}</tool_call>'


def triple(number: int):
    """Multiplies by three."""
    return 3 * number


def source_of(name):
    return name if "{" in name else shared(f"models/{name}/chat_template.jinja").read_text()


def played(tmp_path, chat, *responses):
    """The prompt after these responses, and the messages and tools that it is made of."""
    (tmp_path / "rows").write_text(json.dumps({"prompt": "Go."}))
    env = PromptsEnv(tmp_path / "rows", None, tools=[triple])
    tools = env.reset()[1]["tools"]
    env.check_call(chat.template.example_call())
    turns = []
    for response in responses:
        ids = np.append(chat.encode(response), END).astype(np.int32)
        messages, *_, info = env.step(chat.response(ids))
        turns.append(Turn("", ids[:0], False, "", chat.response(ids), ids, None, next_info=info))
    return chat.decode(fitted(chat, messages, tools, turns).prompt_ids, True), messages, tools


@pytest.mark.parametrize(
    "name",
    [NO_TOOLS, NO_SYSTEM, "gemma-3-1b-it", "SmolLM3-3B", "Qwen3-4B", "Llama-3.2-3B-Instruct"],
    ids=["none", "no system", "gemma", "smollm3", "qwen", "llama"],
)
def test_tools_and_results_are_seen_and_calls_stay_as_they_were_sampled(tmp_path, name):
    chat = chat_with(source_of(name), limit=9000)
    responses = CALL % 111 + CALL % 222, "<tool_call>oops</tool_call>"
    prompt, *_ = played(tmp_path, chat, *responses)
    for text in ("Multiplies by three.", "333", "666", "must be a JSON object", *responses):
        assert text in prompt


@pytest.mark.parametrize("name", [NO_TOOLS, "gemma-3-1b-it", "SmolLM3-3B"], ids=range(3))
def test_the_export_has_the_tools_that_were_added(tmp_path, name):
    chat = chat_with(source_of(name), limit=9000)
    call = '<tool_call>\n{"name": "triple", "arguments": {"number": 1}}\n</tool_call>'
    prompt, messages, tools = played(tmp_path, chat, call)
    assert prompt == chat.tokenizer.apply_chat_template(
        messages,
        tools,
        chat_template=portable.chat_template(chat),
        tokenize=False,
        add_generation_prompt=True,
    )


def test_a_template_that_needs_parsed_calls_gets_them_with_ids(tmp_path):
    chat = chat_with(RESULTS_BY_ID)
    prompt, *_ = played(tmp_path, chat, CALL % 1 + CALL % 2, CALL % 3)
    assert all(f'{{"number": {n}}}}}</tool_call>={3 * n}<' in prompt for n in (1, 2, 3))
    call = {"function": {"name": "triple", "arguments": {}}}
    without_ids = [
        user("Go."),
        assistant("") | {"tool_calls": [call]},
        {"role": "tool", "content": "7"},
    ]
    assert "</tool_call>=7<" in chat.render(without_ids)


def test_a_form_of_call_that_would_not_be_run_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"<call>.*builtin:tools"):
        played(tmp_path, chat_with(RESULTS_BY_ID.replace("tool_call>", "call>")))


def test_a_long_result_is_cut_and_the_question_is_not():
    question = "q" * 100
    messages = [user(question), assistant("Call"), {"role": "tool", "content": "r" * 90}]
    kept = fitted(chat_with(limit=180), messages).messages
    assert kept[0] == user(question) and " ... " in kept[2]["content"]


@pytest.mark.parametrize("name", ["Qwen3-4B", "Qwen3.5-4B", "gemma-3-1b-it"])
def test_a_developer_speaks_as_the_system(name):
    chat = chat_with(source_of(name), settings={"system_prompt": "First."})
    wanted = chat.tokenizer.apply_chat_template(
        [{"role": "system", "content": "First.\n\nSecond."}, user("Go.")],
        tokenize=False,
        add_generation_prompt=True,
    )
    assert chat.render([{"role": "developer", "content": "Second."}, user("Go.")]) == wanted


def test_a_message_that_the_template_would_drop_is_refused():
    chat = chat_with(NO_SYSTEM)
    with pytest.raises(UserError, match="leaves out message 1, whose role is system"):
        chat.render([{"role": "system", "content": "Rule."}, user("Go.")])


def test_a_rows_system_text_and_template_options_take_effect(tmp_path):
    row = {"prompt": "Go.", "System": "Rule.", "chat_template_kwargs": {"enable_thinking": False}}
    (tmp_path / "rows").write_text(json.dumps(row))
    prompt, _ = PromptsEnv(tmp_path / "rows", None).reset()
    chat = chat_with(source_of("Qwen3.5-4B"))
    assert (
        fitted(chat, prompt).prompt_ids.tolist()
        == chat.tokenizer.apply_chat_template(
            [{"role": "system", "content": "Rule."}, user("Go.")],
            add_generation_prompt=True,
            enable_thinking=False,
        ).input_ids
    )
    assert [x.response(chat.encode("Hi")) for x in (chat, chat.for_prompt(prompt))] == [
        "<think>\nHi",
        "Hi",
    ]
