import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data import shared
from uniopsd.files import read_records
from uniopsd_envs import dialogue
from uniopsd_envs.alfworld import prompts as alfworld
from uniopsd_envs.dialogue import AnyText, action_history, action_response, parse_action, shortened
from uniopsd_envs.scienceworld import protocol as scienceworld
from uniopsd_envs.searchqa import protocol as searchqa
from uniopsd_envs.webshop import prompts as webshop

PIECES = ["<think>", "</think>", "<action>", "</action>", "<ACTION>", "<THINK>", " ", "\n", "中"]
responses = st.lists(st.sampled_from(PIECES) | st.text(max_size=8), max_size=12).map("".join)


def by_the_rules(response):
    """The backbone's rules, written out a second way."""
    lowered = response.lower()
    if "<action>" not in lowered or "</action>" not in lowered:
        return lowered[-30:], False
    inside = re.search("<action>(.*)", lowered.split("</action>")[0], re.DOTALL)
    chinese = any(0x4E00 <= ord(character) <= 0x9FFF for character in response)
    valid = all(tag in response for tag in ("<think>", "</think>")) and not chinese
    return inside[1].strip() if inside else "", valid


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("<think>a</think><action> Go To Desk 1\n</action>", ("go to desk 1", True)),
        ("</think><ACTION>look</ACTION><think>", ("look", True)),
        ("<think></think><action>a</action><action>b</action>", ("a", True)),
        ("<think></think></action>look<action>", ("", True)),
        ("<THINK></THINK><action>look</action>", ("look", False)),
        ("<think><action>look</action>", ("look", False)),
        ("<think>\u4e00</think><action>look</action>", ("look", False)),
        ("<think>\ua000</think><action>look</action>", ("look", True)),
        ("<think></think><action>" + "AB" * 20, ("ab" * 15, False)),
        ("", ("", False)),
    ],
)
def test_parsing_by_hand(response, expected):
    assert parse_action(response, 30) == expected


def test_every_real_alfworld_response():
    records = read_records(shared("real_responses.jsonl"))
    real = [record.text("response") for record in records if record.text("env") == "alfworld"]
    assert len(real) == 49
    assert [parse_action(response, 30) for response in real] == list(map(by_the_rules, real))
    assert parse_action(real[0], 30) == ("go to sidetable 1", True)


@given(responses)
def test_any_response_parses_by_the_rules(response):
    assert parse_action(response, 30) == by_the_rules(response)


@given(st.from_regex(r"[a-z][a-z0-9 /\[\]]*[a-z]", fullmatch=True))
def test_a_response_made_for_an_action_holds_it(action):
    assert parse_action(action_response(action), 30) == (action, True)


def test_history_is_numbered_by_turn_and_not_escaped():
    turns = [("a", "b"), ("it's", "{c}"), ("d", "e")]
    assert action_history(turns, 0) == ""
    assert action_history(turns, 2) == (
        "[Observation 2: 'it's', Action 2: '{c}']\n[Observation 3: 'd', Action 3: 'e']"
    )


def test_shortening_drops_history_and_then_the_middle():
    prompts = list(shortened(lambda shown, text: f"{shown}:{text}", 2, "abcdefgh"))
    assert prompts == [
        "1:abcdefgh",
        "0:abcdefgh",
        "0:abc ... fgh",
        "0:ab ... gh",
        "0:a ... h",
        "0: ... ",
    ]


def test_the_text_space_holds_every_string_and_nothing_else():
    assert AnyText().contains("中\0" * 1000)
    assert not AnyText().contains(b"look")


@pytest.mark.parametrize(
    ("benchmark", "action", "schema"),
    [
        (alfworld, "take mug 1 from desk 2", "take an item from a receptacle"),
        (alfworld, "heat egg 1 with microwave 1", "heat an item with an appliance"),
        (alfworld, "close fridge 1", "close a receptacle"),
        (alfworld, "use desklamp 1", "use a lamp"),
        (alfworld, "take mug 1", None),
        (alfworld, "inventory", None),
        (webshop, "search[red shirt]", "search[a query]"),
        (webshop, "click[Buy Now]", "click[purchase button]"),
        (webshop, "click[next >]", "click[navigation or pagination]"),
        (webshop, "click[< prev]", "click[navigation or pagination]"),
        (webshop, "click[b09qkp7xql]", "click[a specific product]"),
        (webshop, "click[light blue]", "click[a product attribute]"),
        (webshop, "click[men's]", "click[a specific product]"),
        (webshop, f"click[{'x' * 21}]", "click[a specific product]"),
        (webshop, "choose[red]", "choose[an argument]"),
        (webshop, "buy it", None),
        (searchqa, "<search>who\nsang</search>", "<search>a query</search>"),
        (searchqa, "<answer>Paris</answer>", "<answer>an answer</answer>"),
        (searchqa, "", None),
        (scienceworld, "Focus on substance B", "focus on a task object"),
        (scienceworld, "connect a anode to b", "connect two electrical terminals"),
        (scienceworld, "look in  jug", "look in a target"),
        (scienceworld, "wait1", "wait1"),
        (scienceworld, "0", None),
    ],
)
def test_an_actions_schema_leaves_out_its_arguments(benchmark, action, schema):
    info = dialogue.action_schema(action, benchmark.ACTION_SCHEMAS)
    assert info == ({"action_schema": schema} if schema else {})


@pytest.mark.parametrize(
    ("response", "fault"),
    [
        ("<think></think><action>look", "lacks <action> or </action>"),
        ("<action>look</action>", "lacks <think> or </think>"),
        ("<think>看</think><action>look</action>", "holds Chinese characters"),
    ],
)
def test_an_invalid_response_is_told_its_fault(response, fault):
    assert dialogue.form_fault(response) == f"The response {fault}."
