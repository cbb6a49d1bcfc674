import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data import shared
from uniopsd_envs.searchqa import protocol


def test_prompts_are_the_backbones_byte_for_byte():
    specification = shared("../spec/environments.md").read_text()
    template = json.loads(re.search(r"```json\n(.*?)```", specification, re.DOTALL)[1])["search"]
    first = template["first"].format(task_description="Why {0}?") + template["tail"]
    turns = [("<search>a</search>", "A"), ("", ""), ("<search>{c}</search>", "C")]
    assert protocol.prompt("Why {0}?", [], 4) == protocol.prompt("Why {0}?", turns, 0) == first
    memory = "Step 2: \n\nStep 3:<search>{c}</search> C\n"
    later = template["history"].format(task_description="Q?", step_count=3, memory_context=memory)
    assert protocol.prompt("Q?", turns, 2) == later + template["tail"]


@pytest.mark.parametrize(
    ("response", "action", "valid"),
    [
        ("<think>x</think><search> Who\nis </search> more", "<search>Who\nis</search>", True),
        ("<ANSWER>Rome</Answer>", "<answer>Rome</answer>", True),
        ("<search></search>", "<search></search>", True),
        ("<search>北京</search>", "<search>北京</search>", True),
        ("<answer>a</answer><search>q</search>", "<search>q</search>", False),
        ("<answer>a</answer><SEARCH>q</SEARCH>", "<answer>a</answer>", False),
        ("<search>q</search><search>r</search>", "<search>q</search>", False),
        ("<search>q<answer>a</answer>", "<answer>a</answer>", False),
        ("</search><answer>a</answer>", "", False),
        ("<answer>a", "", False),
        ("", "", False),
    ],
)
def test_responses_worked_by_hand(response, action, valid):
    assert protocol.parse_response(response) == (action, valid)


def parse_literally(response):
    end = next((tag for tag in ("</search>", "</answer>") if tag in response), None)
    kept = response[: response.index(end) + len(end)] if end else response
    searches, answers = response.lower().count("<search>"), response.lower().count("<answer>")
    valid = not (searches and answers) and searches < 2 and answers < 2
    for tag in ("search", "answer"):
        if match := re.search(f"(?is)<{tag}>(.*?)</{tag}>", kept):
            return f"<{tag}>{match[1].strip()}</{tag}>", valid
    return "", False


TAGS = [f"<{slash}{x}>" for slash in ("", "/") for x in ("search", "answer", "SEARCH", "Answer")]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(TAGS) | st.text("a \n<İ", max_size=3), max_size=8).map("".join))
def test_parsing_equals_the_rule_read_literally(response):
    assert protocol.parse_response(response) == parse_literally(response)


def test_passages_are_shown_with_json_escapes():
    shown = r'<information>{"result": "Doc 1: \"Caf\u00e9\"\nOne.\nDoc 2: Two\n"}</information>'
    assert protocol.observation([' "Café"\nOne.\n', "Two"]) == shown
    assert '{"result": "No search results found."}' in protocol.observation([])


@pytest.mark.parametrize(
    ("answer", "gold", "correct"),
    [
        ("the  BEATLES!", "Beatles", True),
        ("U.S.A.", "usa", True),
        ("t.h.e end", "end", True),
        ("well-known", "well known", False),
        ("1914–18", "191418", False),
        ("Theatre", "atre", False),
        ("Röntgen", "Rontgen", False),
        ("Paris, France", "Paris", False),
    ],
)
def test_exact_match(answer, gold, correct):
    assert protocol.is_correct([(f"<answer>{answer}</answer>", "")], ["other", gold]) is correct


def test_only_the_last_answer_span_counts():
    turns = [("<search>q</search>", "<answer>a1</answer>"), ("<answer>a2</answer>", "")]
    assert [protocol.is_correct(turns, [gold]) for gold in ("a1", "a2")] == [False, True]
    assert not protocol.is_correct([("", "")], [""])
