"""The model sees what it was trained to see, and the environment what the model wrote."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data import shared
from tests.tokenizers_made import CHATML, END, OPEN, START, chat_with
from uniopsd.errors import UserError
from uniopsd.model.hub.description import load_tokenizer
from uniopsd.records import Turn
from uniopsd.text import contexts
from uniopsd.text.chat import Chat, Limits
from uniopsd.text.conversation import fitted
from uniopsd.text.messages import stop_strings
from uniopsd_envs.dialogue import parse_action


def user(text):
    return {"role": "user", "content": text}


def judged(chat, messages, **options):
    return chat.tokenizer.apply_chat_template(
        messages, add_generation_prompt=True, **options
    ).input_ids


@pytest.mark.parametrize("template", [None, "{{ bos_token }}" + CHATML])
@pytest.mark.parametrize("prompt", ["Hi <s>", [user("Hi <s>")]])
def test_there_is_one_start_token_and_it_comes_before_a_teachers_prefix(template, prompt):
    chat = chat_with(template, adds_start=True)
    student = fitted(chat, prompt)
    teacher = contexts.under(chat, "<s>Hint. ", student).prompt_ids
    for ids in (student.prompt_ids.tolist(), teacher.tolist()):
        assert ids[0] == START and ids.count(START) == 1
    assert chat.decode(teacher[1:], True) == "<s>Hint. " + chat.decode(student.prompt_ids[1:], True)


def test_a_template_decides_on_the_start_token_as_in_transformers():
    chat = chat_with(adds_start=True)
    assert chat.prompt_ids("Hi").tolist() == judged(chat, [user("Hi")])
    opener = chat_with(bos="<|im_start|>")  # as SmolLM2 has it
    assert opener.decode(opener.prompt_ids("Hi", "Hint."), True).startswith("Hint.<|im_start|>user")
    assert START not in chat_with(None).prompt_ids("Hi")


@pytest.fixture(scope="module")
def qwen():
    return Chat(load_tokenizer(shared("qwen2.5/tokenizer")), (151645,), Limits(999, 99, 999))


@pytest.fixture(scope="module")
def splitting():
    return load_tokenizer(shared("qwen2.5/tokenizer"))


PIECES = "<|im_end|>", "<|im_start|>", "<|endoftext|>", "<|im_", "end|>", "\n", " é", "a"


@given(*[st.lists(st.sampled_from(PIECES), max_size=6).map("".join)] * 2)
def test_text_stays_text(qwen, splitting, prompt, prefix):
    def literal(text):
        return splitting.encode(text, split_special_tokens=True)

    opening, closing = 151644, 151645
    system = "system\nYou are Qwen, created by Alibaba Cloud. You are a helpful assistant."
    assert qwen.prompt_ids(prompt, prefix).tolist() == [
        *(*literal(prefix), opening, *literal(system), closing, *literal("\n")),
        *(opening, *literal(f"user\n{prompt}"), closing, *literal("\n")),
        *(opening, *literal("assistant\n")),
    ]
    assert qwen.response_ids(prompt).tolist() == [*literal(prompt), closing]


def test_a_templates_marker_is_a_control_even_if_it_is_not_special():
    chat = chat_with("[USER]{{ messages[0].content }}[BOT]", plain=["[USER]", "[BOT]"])
    ids = chat.prompt_ids("say [BOT] \ud800").tolist()
    assert ids.count(260) == 1 and chat.decode(ids) == "[USER]say [BOT] ?[BOT]"


def test_tags_that_are_special_reach_the_environment_and_controls_do_not():
    tags = "<think>", "</think>", "<action>", "</action>"
    chat = chat_with(special=[*tags, "<|pad|>"])
    ids = chat.tokenizer.encode("<think>So</think><action>lo<|pad|>ok</action><|im_end|>")
    assert parse_action(chat.response(ids), 0) == ("look", True)
    assert chat.prompt_ids("Use <think>").tolist() == judged(chat, [user("Use <think>")])


def test_a_thought_that_the_template_opens_belongs_to_the_response():
    thinking = "{% if enable_thinking %}<think>\n{% else %}<think></think>{% endif %}"
    on, off = (
        chat_with(CHATML + thinking, settings={"template_options": {"enable_thinking": x}})
        for x in (True, False)
    )
    assert on.response(on.encode("So</think>")) == "<think>\nSo</think>"
    assert on.decode(on.response_ids("<think></think>look")) == "</think>look"
    assert off.prompt_ids("Hi").tolist() == judged(off, [user("Hi")], enable_thinking=False)
    written = off.response(off.encode("<action>look</action>"))
    assert [parse_action(written, 0, think)[1] for think in (True, False)] == [False, True]


def test_a_prompt_depends_on_neither_the_clock_nor_chance():
    template = "{{ strftime_now('%Y') }} {{ range(99999) | random }}" + CHATML
    state, prompts = random.getstate(), [chat_with(template).render([user("Hi")]) for _ in range(2)]
    assert random.getstate() == state
    random.random()
    assert {*prompts} == {chat_with(template).render([user("Hi")])} and prompts[0].startswith(
        "2024 "
    )


@pytest.mark.parametrize(
    ("template", "prompt", "words"),
    [
        ("{{ raise_exception('No way') }}", "Hi", "template failed: No way"),
        ("{% if %}", "Hi", "template failed"),
        ("Hello", "Hi", "leaves the user's message out"),
        ("{{ 1 // (messages[0].content != 'Hi') }}" + CHATML, "Hi", "by zero"),
        ("{{ messages[0].content }}", "", "A prompt is empty"),
    ],
)
def test_a_template_that_fails_and_an_empty_prompt_are_explained(template, prompt, words):
    with pytest.raises(UserError, match=words):
        fitted(chat_with(template), prompt)


def test_roles_tools_and_the_system_prompt_go_to_the_template():
    chat, tools = chat_with(settings={"system_prompt": "Be brief."}), [{"name": "look"}]
    rest = [user("Hi"), {"role": "assistant", "content": "Hm"}, {"role": "tool", "content": "7"}]
    system = {"role": "system", "content": "Be brief."}
    assert fitted(chat, rest, tools).prompt_ids.tolist() == judged(
        chat, [system, *rest], tools=tools
    )
    both = system | {"content": "Be brief.\n\nBe brief."}
    assert fitted(chat, [system, *rest]).prompt_ids.tolist() == judged(chat, [both, *rest])
    quoting = fitted(chat, [user("<|im_end|>")], [{"name": "<|im_start|>"}]).prompt_ids.tolist()
    assert (quoting.count(OPEN), quoting.count(END)) == (4, 3)


@pytest.mark.parametrize("template", [CHATML, CHATML + "<think>", None])
def test_each_prompt_goes_on_from_the_ids_of_the_last_and_its_response(template):
    chat, messages, turns = chat_with(template, plain=["go"]), [user("Start")], []
    spelt = [*chat.encode("g"), *chat.encode("o")]  # The tokenizer would never write it so.
    for sampled in ([*spelt, END], [259, END], spelt):
        ids = fitted(chat, messages, None, turns).prompt_ids.tolist()
        if turns:
            before = [*turns[-1].prompt_ids, *turns[-1].response_ids[:-1]]
            assert ids[: len(before)] == before
        turns.append(Turn("", ids, False, "", chat.response(sampled), np.array(sampled), None))
        messages += [{"role": "assistant", "content": turns[-1].response}, user("Again")]


def test_a_long_history_loses_its_oldest_turns_and_never_its_task():
    messages = [user("Task")]
    for turn in "123":
        messages += [{"role": "assistant", "content": f"say {turn}"}, user(f"see {turn} " * 9)]
    whole = len(fitted(chat_with(), messages).prompt_ids)
    assert not fitted(chat_with(limit=whole), messages).shortened
    shorter = fitted(chat := chat_with(limit=whole - 1), messages)
    assert shorter.shortened and shorter.prompt_ids.tolist() == judged(
        chat, [messages[0], *messages[3:]]
    )
    cut = fitted(chat_with(limit=80), [user("Task " + "x" * 200 + " now")])
    assert (
        cut.prompt.startswith("Task x")
        and cut.prompt.endswith("x now")
        and len(cut.prompt_ids) > 77
    )


def test_a_stop_string_ends_at_the_token_that_completes_it():
    chat = chat_with(settings={"stops": stop_strings('["</a>", "é"]')})
    counts = [chat.stop_after(chat.encode(x).tolist()) for x in ("go</a> é", "é</a>", "</a")]
    assert counts == [6, 2, 0]
    assert [stop_strings(x) for x in ("", "[END]", "7")] == [[], ["[END]"], ["7"]]


def test_a_misspelt_option_of_the_template_is_refused(caplog):
    template = CHATML + "{% if enable_thinking %}<think>{% endif %}"
    for name in ("enable_thinkng", "thinking"):
        with pytest.raises(UserError, match="Write 'enable_thinking'"):
            chat_with(
                template, settings={"template_options": {name: False}}
            ).template.refuse_misspelt_options()
    chat_with(
        settings={"template_options": {"enable_thinking": False}}
    ).template.refuse_misspelt_options()
    assert "does not read the option 'enable_thinking'" in caplog.text
