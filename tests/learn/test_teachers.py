"""Which rows each teacher context teaches, and with what text."""

import itertools

from uniopsd.config import Config
from uniopsd.learn import teachers
from uniopsd.methods.placebo import stranger
from uniopsd.settings import freeze
from uniopsd_envs.dialogue import parse_action

HEAD = (
    "[Privileged Hindsight Information]\n"
    "Another attempt at this exact task succeeded. Its action sequence was:\n"
)


def test_only_failed_rows_of_a_group_with_a_winner_see_its_actions(episode_rows):
    rows = [
        *episode_rows("a", 0, ["wait", "wait"]),
        *episode_rows("a", 1, ["go north", "", "take key"], won=True),
        *episode_rows("b", 0, ["wait"]),
    ]
    rows[2].turn.valid = False  # Invalid turns are quoted, and empty actions are not.
    prefix = HEAD + "1. go north\n2. take key\n\n"
    assert teachers.peer(rows, Config()) == [prefix, prefix, "", "", "", ""]
    assert teachers.untaught(rows, Config()) == [""] * 6


def test_the_peer_is_the_lowest_numbered_winner_in_any_order(episode_rows):
    lost = episode_rows("a", 0, ["wait"])
    winners = episode_rows("a", 1, ["slow", "way"], won=True), episode_rows("a", 2, ["x"], won=True)
    for order in itertools.permutations([lost, *winners]):
        prefixes = teachers.peer([row for rows in order for row in rows], Config())
        assert list(filter(None, prefixes)) == [HEAD + "1. slow\n2. way\n\n"]


def test_no_other_winner_stands_in_for_a_peer_without_actions(episode_rows):
    rows = episode_rows("a", 0, [""], True) + episode_rows("a", 1, ["go"], True)
    assert teachers.peer(rows + episode_rows("a", 2, ["wait"]), Config()) == [""] * 3


def test_hindsight_quotes_what_ran_and_not_the_last_span(episode_rows):
    response = "<think></think><action>Go North</action> or <action>go south</action>"
    rows = episode_rows("a", 0, ["wait"])
    rows += episode_rows("a", 1, [parse_action(response, 30)[0]], won=True)
    rows[1].turn.response = response
    assert teachers.peer(rows, Config())[0] == HEAD + "1. go north\n\n"


def test_the_placebo_teaches_the_same_rows_with_another_tasks_peer(episode_rows):
    def group(name, task):
        return episode_rows(name, 0, ["wait"], task=task) + episode_rows(
            name, 1, [name], True, task
        )

    twice = group("a", "a") + group("a (2)", "a")
    rows = twice + episode_rows("b", 0, ["wait"]) + group("c", "c")
    of_a, of_c = HEAD + "1. a\n\n", HEAD + "1. c\n\n"
    assert stranger(rows, Config(), {}) == [of_c, "", of_c, "", "", of_a, ""]
    assert stranger(twice, Config(), {}) == [""] * 4


def test_skills_teach_winners_and_losers_alike(episode_rows):
    rows = episode_rows("a", 0, ["x"], True, hint="apple") + episode_rows("b", 0, ["x"], hint="ox")
    general = "[Privileged Skill Information]\ngo take go put\n\n"
    found = teachers.skills(rows, freeze({"teacher": {"skills": "household"}}))
    assert found == [general + "take apple at bed bin\n\n", general]
