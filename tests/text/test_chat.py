import pytest
import transformers
from hypothesis import given
from hypothesis import strategies as st

from tests.data import shared
from uniopsd.learn.teachers import hindsight_prefix
from uniopsd.model.hub import description
from uniopsd.settings import load_config
from uniopsd.text.chat import Chat, Limits, cut_middle, token_limits
from uniopsd.text.contexts import under
from uniopsd.text.prompter import Prompter

SYSTEM = "You are Qwen, created by Alibaba Cloud. You are a helpful assistant."
PROMPT = "\nYou are an expert agent in the WebShop e\u2011commerce environment. \nTask: {x}.\n"


@pytest.fixture(scope="module")
def qwen():
    return description.load_tokenizer(shared("qwen2.5/tokenizer"))


def test_qwen_prompt_ids_are_the_chat_templates(qwen):
    chat = Chat(qwen, (), Limits(100, 8, 100))
    ids = qwen.apply_chat_template(
        [{"role": "user", "content": PROMPT}], add_generation_prompt=True
    )
    assert chat.prompt_ids(PROMPT).tolist() == ids["input_ids"]
    wrapped = (
        f"<|im_start|>system\n{SYSTEM}<|im_end|>\n<|im_start|>user\n{PROMPT}<|im_end|>\n"
        "<|im_start|>assistant\n"
    )
    prefix = hindsight_prefix(["go to desk 1"])
    assert qwen.decode(chat.prompt_ids(PROMPT, prefix)) == prefix + wrapped
    assert chat.decode([*qwen.encode("done"), 151645]) == "done"


def test_only_end_tokens_come_from_the_generation_config(qwen):
    assert description.end_tokens(shared("qwen2.5/3b"), qwen) == (151645, 151643)
    assert len(qwen) == 151665


def test_gpt2_gets_a_plain_template_and_keeps_to_its_positions():
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    limits = token_limits(load_config("alfworld_3b"), 1024)
    assert sum(limits) == 1024
    chat = Chat(tokenizer, (), limits)
    assert tokenizer.decode(chat.prompt_ids("Hello")) == "User: Hello\nAssistant:"


def test_a_long_prefix_loses_its_middle_and_the_prompt_nothing(qwen):
    chat = Chat(qwen, (), Limits(100, 8, 60))
    prefix = under(
        chat, hindsight_prefix([f"go to desk {n}" for n in range(50)]), chat.fitted(PROMPT)
    ).prefix
    assert prefix.startswith("[Privileged Hindsight Information]\n")
    assert prefix.endswith("50. go to desk 49\n\n")
    student, teacher = chat.prompt_ids(PROMPT).tolist(), chat.prompt_ids(PROMPT, prefix).tolist()
    assert teacher[-len(student) :] == student
    assert 50 < len(teacher) - len(student) <= 60


def test_a_long_prompt_is_the_first_that_fits_or_else_loses_its_middle(qwen):
    chat = Chat(qwen, (), Limits(60, 8, 8))
    long = "task " + "filler " * 200 + "instructions"

    def fitted(*offers):
        return Prompter(chat).fitted(long, shorter_prompts=lambda: offers).prompt

    assert fitted(long[100:], "task, short", "shorter") == "task, short"
    assert fitted().startswith("task filler") and fitted().endswith("filler instructions")
    assert 55 < len(chat.prompt_ids(fitted())) <= 60


@given(st.text(min_size=1, max_size=80), st.integers(0, 60))
def test_cut_middle_keeps_both_ends_within_the_limit(text, limit):
    cut = cut_middle(text, lambda candidate: len(candidate) <= limit)
    kept = max(len(cut) - len(" ... "), 0) // 2
    assert len(cut) <= limit
    assert text.startswith(cut[:kept]) and text.endswith(cut[len(cut) - kept :])


def test_span_is_the_first_tagged_action(qwen):
    chat = Chat(qwen, (), Limits(100, 8, 8))
    ids = chat.encode("<think>Go on</think>\n<action>look</action> <action>x</action>")
    start, end = chat.span(ids, "action")
    assert chat.decode(ids[start:end]) == "<action>look</action>"
    assert chat.span(ids[:start], "action") == (0, 0)
    assert chat.span(ids, "") == (0, len(ids))
