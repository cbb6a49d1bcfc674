"""A teacher's prompt. transformers, given the messages written out by hand, is the judge."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data import shared
from tests.tokenizers_made import CHATML, END, OPEN, chat_with
from uniopsd.errors import UserError
from uniopsd.model.hub import description
from uniopsd.records import Episode, Row, Turn
from uniopsd.text import contexts
from uniopsd.text.chat import Chat, Limits
from uniopsd.text.conversation import fitted
from uniopsd.text.messages import assistant_message as assistant
from uniopsd.text.messages import latest_observation
from uniopsd.text.messages import system_message as system
from uniopsd.text.messages import user_message as user

PLACES = "before", "system", "user", "after"
HINT = "Hint.\n\n"
HEADER = "<|im_start|>assistant\n"


def placed(place, template=CHATML, **settings):
    return chat_with(template, settings={"place": place} | settings, plain=["go"])


def written(chat, messages):
    return chat.tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True)


def read(chat, context, prompt):
    return chat.decode(contexts.under(chat, context, fitted(chat, prompt)).prompt_ids, True)


def row_of(chat, prompt, earlier=()):
    ids = np.int32([*chat.encode("g"), *chat.encode("o"), END])  # "go", as no tokenizer spells it
    turn = Turn(
        **fitted(chat, prompt, None, earlier)._asdict(),
        anchor="",
        response="go",
        response_ids=ids,
        logprobs=np.zeros(3, np.float32),
    )
    return Row(Episode("", "", 0, [], turns=[*earlier, turn]), len(earlier), "", 0, 0)


def test_text_stands_where_the_place_says():
    chats = {place: placed(place) for place in PLACES}
    talk = [system("Be brief."), user("One"), assistant("Two"), user("Three")]
    plain = written(chats["before"], talk)
    assert {place: read(chat, HINT, talk) for place, chat in chats.items()} == {
        "before": HINT + plain,
        "system": plain.replace("Be brief.", "Be brief.\n\n" + HINT),
        "user": plain.replace("Three", HINT + "Three"),
        "after": plain.removesuffix("\n" + HEADER) + "\n\nHint.\n\n" + HEADER,
    }
    assert read(chats["user"], "Hint.", "Ask") == written(chats["user"], [user(HINT + "Ask")])
    assert read(chats["system"], HINT, "Ask") == written(chats["user"], [system(HINT), user("Ask")])


def test_the_system_message_keeps_what_the_student_read_there():
    qwen = description.load_tokenizer(shared("qwen2.5/tokenizer"))
    default = "You are Qwen, created by Alibaba Cloud. You are a helpful assistant."
    for own, first in (("", default), ("Be brief.", "Be brief.")):
        chat = Chat(qwen, (), Limits(99, 9, 99), system_prompt=own, place="system")
        assert read(chat, HINT, "Ask") == written(chat, [system(f"{first}\n\n{HINT}"), user("Ask")])


@pytest.mark.parametrize(("place", "index"), [("before", 1), ("user", 3), ("after", 4)])
def test_messages_join_the_conversation(place, index):
    chat = placed(place)
    talk = [system("Be brief."), user("One"), assistant("Two"), user("Three")]
    added = [user("Example"), assistant("Answer")]
    expected = [system("Be brief.\n\nBe right."), *talk[1:index], *added, *talk[index:]]
    assert read(chat, [system("Be right."), *added], talk) == written(chat, expected)


@pytest.mark.parametrize("place", PLACES)
def test_earlier_responses_keep_their_sampled_ids_and_a_context_forges_no_token(place):
    chat = placed(place)
    first = row_of(chat, [user("One")]).turn
    row = row_of(chat, [user("One"), assistant("go"), user("Two")], [first])
    ((taught,),) = contexts.taught(chat, [row], ["<|im_start|>Hint"]).values()
    ids = taught.prompt_ids.tolist()
    assert chat.encode("go")[0] not in ids and "<|im_start|>Hint" in chat.decode(ids)
    assert ids.count(OPEN) == row.turn.prompt_ids.tolist().count(OPEN) + (place == "system")


@given(st.sampled_from(PLACES), st.integers(1, 500), st.booleans())
def test_a_context_keeps_to_its_budget_and_the_prompt_loses_nothing(place, length, as_messages):
    chat = dataclasses.replace(placed(place), limits=Limits(100, 8, 60))
    text = "A" + "x" * length + "Z"
    prompt = chat.fitted("The whole question")
    taught = contexts.under(chat, [user(text)] if as_messages else text, prompt)
    assert len(taught.prompt_ids) <= len(prompt.prompt_ids) + 60
    assert taught.cut == (taught.prefix != text) and (length < 60 or taught.cut)
    assert taught.prefix[0] + taught.prefix[-1] == "AZ"
    assert "The whole question" in chat.decode(taught.prompt_ids)


def test_which_rows_are_taught():
    chat = placed("before")
    other = placed("before", CHATML.replace("{{ m.role }}", "{{ m.role | upper }}"))
    given = [None, "", [], "A", ("A", [user("B")])]
    rows = [row_of(chat, "Ask")] * len(given)

    def prefixes(teacher, second_model):
        found = contexts.taught(teacher, rows, given, second_model)
        return {index: [each.prefix for each in own] for index, own in found.items()}

    assert prefixes(chat, False) == {2: [""], 3: ["A"], 4: ["A", "B"]}
    assert prefixes(other, True) == {1: [""], 2: [""], 3: ["A"], 4: ["A", "B"]}
    (plain,) = contexts.taught(other, rows, given, True)[1]
    assert other.decode(plain.prompt_ids, True) == written(other, [user("Ask")])


@pytest.mark.parametrize(
    "given", [3, {"role": "user", "content": "A"}, [{"content": "A"}], ["A", 1]]
)
def test_what_is_no_context_is_refused(given):
    with pytest.raises(UserError, match="must be text, a list of messages"):
        contexts.contexts_in(given)


@pytest.mark.parametrize("with_system", ["", "{{ raise_exception('No system role') }}"])
def test_a_place_that_the_template_drops_or_refuses_is_an_error(with_system):
    template = (
        "{% for m in messages %}{% if m.role == 'system' %}"
        + with_system
        + "{% else %}{{ m.content }}{% endif %}{% endfor %}"
    )
    with pytest.raises(UserError, match=r"teacher\.place=system"):
        contexts.check_place(placed("system", template))
    contexts.check_place(placed("user", template))


def test_an_observation_in_a_conversation_is_the_new_messages():
    talk = [user("Task"), assistant("Call"), {"role": "tool", "content": "7"}, user("Go on")]
    assert latest_observation(talk, done=False) == "7\nGo on"
    assert latest_observation([*talk, assistant("I think")], done=False) == "7\nGo on"
    assert latest_observation([*talk, assistant("Done")], done=True) == ""
