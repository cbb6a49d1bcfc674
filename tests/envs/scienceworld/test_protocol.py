import pytest
from hypothesis import given
from hypothesis import strategies as st

from uniopsd_envs.scienceworld import protocol


def test_the_prompt_quotes_the_last_turns_oldest_first():
    turns = [("A", "one"), ("B {x}", "two"), ("C", "")]
    assert protocol.prompt("Boil.", turns, 2, "D").endswith(
        "extra text.\n\nTask: Boil.\n\nRecent interaction history:\n"
        "Observation: B {x}\nAction: two\n\nObservation: C\nAction: \n\n"
        "Current observation:\nD\n\nYour next action:"
    )
    assert "history:\n(none)\n\nCurrent" in protocol.prompt("Boil.", turns, 0, "D")


@pytest.mark.parametrize(
    ("response", "action"),
    [
        ("<action> Focus on B </action>", "Focus on B"),
        ("<ACTION>\nwait\n</Action><action>task</action>", "wait"),
        ("Action: task\n<action>wait</action>", "wait"),
        ("I will look.\naction:  look around \nThen more.", "look around"),
        ("Action:\nwait1", "wait1"),
        ("<action>unclosed\nAction: wait", "wait"),
        ("My Action: wait", ""),
        ("<action></action>\nAction: wait", ""),
        ("<action>open door\ngo to kitchen</action>", ""),
        ("<action>a<Action>b</action>", ""),
        ("</action>wait<action>", ""),
        ("look around", ""),
    ],
)
def test_parsing(response, action):
    assert protocol.parse_action(response) == action


def test_each_run_of_objects_is_sorted_by_code_point():
    reply = "You see:\n\tthe agent\n\tan egg\n\ta pot\n\tAn ant\n\tsalt\n\ta cup\n\ta bowl\n"
    expected = "You see:\n\tthe agent\n\tAn ant\n\ta pot\n\tan egg\n\tsalt\n\ta bowl\n\ta cup\n"
    assert protocol.with_sorted_objects(reply) == expected


@pytest.mark.parametrize(
    "reply",
    ["See:\n\ta pot\n\t\ta cup\n\ta bowl", "Choose:\n0:\ta pot\n1:\ta bowl", "\tant\n\tall"],
)
def test_nested_and_numbered_lists_keep_their_order(reply):
    assert protocol.with_sorted_objects(reply) == reply


@given(st.lists(st.sampled_from(["\ta pot", "\tan egg", "\tA door", "text", ""])))
def test_sorting_loses_no_line_and_moves_only_objects(lines):
    lines = "\n".join(lines).split("\n")
    after = protocol.with_sorted_objects("\n".join(lines)).split("\n")
    assert sorted(after) == sorted(lines)
    assert all(old == new for old, new in zip(lines, after, strict=True) if "\t" not in old)
