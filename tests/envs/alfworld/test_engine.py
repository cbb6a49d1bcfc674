import copy
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.alfworld.experts import walkthrough_wins, wander
from uniopsd.errors import UserError
from uniopsd.files import Record
from uniopsd_envs.alfworld import games, pddl
from uniopsd_envs.alfworld.engine import Episode, Game
from uniopsd_envs.alfworld.expert import Knowledge

FIELDS = ("pddl_domain", "pddl_problem", "grammar")
ARRIVAL = "You arrive at {r.name}. "


def edited(game, field, old, new):
    assert old in game[field]
    return Game(Record(game | {field: game[field].replace(old, new)}, "game"))


def replies(game, *commands):
    episode = Episode(game)
    return [episode.step(command) or episode.observation for command in commands]


def test_the_validation_walkthroughs_win_on_their_last_command(official):
    for task in games.list_tasks(official, "valid_seen"):
        file, _ = games.read_game(official, task)
        game, commands = Game(file), file.texts("walkthrough")
        assert walkthrough_wins(game, commands), task
        assert not walkthrough_wins(game, commands[:-1]), task


def test_a_copy_of_an_episode_goes_its_own_way(kettle):
    game = Game(Record(kettle, "game"))
    first = Episode(game)
    first.step("go to stoveburner 2")
    second = copy.copy(first)
    first.step("take kettle 1 from stoveburner 2")
    second.step("examine stoveburner 2")
    assert second.observation == "On the stoveburner 2, you see a kettle 1."
    assert replies(game, "inventory") == ["You are not carrying anything."]


def test_wording_comes_from_the_file(kettle):
    game = edited(kettle, "grammar", '"open {r}"', '"pull {r} open"')
    assert replies(game, "go to fridge 1", "open fridge 1")[1] == "Nothing happens."
    assert replies(game, "go to fridge 1", "pull fridge 1 open")[1].startswith("You open the")
    game = edited(kettle, "grammar", ARRIVAL, "Here is {r.definite + ' ' + r.name}! ")
    assert replies(game, "go to fridge 1") == ["Here is the fridge 1! The fridge 1 is closed."]


def test_comments_case_and_spacing_of_the_domain_do_not_matter(kettle):
    game = edited(kettle, "pddl_domain", "(isSliced ?co)", "( ISSLICED ; (a note\n ?co )")
    assert walkthrough_wins(game, kettle["walkthrough"])


@pytest.mark.parametrize(
    ("field", "old", "new", "named"),
    [
        ("pddl_domain", "(not (isCool ?o))", "", "'heatobject' is not as"),
        ("pddl_domain", "(:action help", "(:action dance", "'dance' is not as"),
        ("pddl_domain", "(:action help", "(:action look", "'look' is defined twice"),
        ("pddl_domain", "(:functions", "(:derived", "':derived' is not as"),
        ("pddl_problem", "(isClean ?o)", "(not (isClean ?o))", "goal .* is none of"),
        ("pddl_problem", "(exists (?o", "(forall (?o", "goal .* is none of"),
        ("pddl_problem", "(:init", "(:init (wet agent1)", r"\(wet agent1\)"),
        ("pddl_problem", "(:init", "(:init (opened agent1)", r"\(opened agent1\)"),
        ("pddl_problem", "(:init", "(:init (holdsAny agent1)", "empty-handed"),
        ("grammar", ARRIVAL, "{r.name.upper()}", r"r.name.upper\(\)"),
        ("grammar", ARRIVAL, "{o.name}", "'o.name' is unknown"),
        ("grammar", ARRIVAL, "One; two", "syntax at '; two"),
        ("grammar", ARRIVAL, "#nowhere#", "'nowhere' is missing"),
        ("grammar", ARRIVAL, "#GotoLocation.feedback#", "circular"),
        ("grammar", "& opened(r", "& checked(r", "checked"),
        ("grammar", "& opened(r", "& not_opened(r", "not_opened"),
        ("grammar", "take {o} from {r}", "take {o}", "template 'take {o}'"),
        ("grammar", '"close {r}"', '"open {r}"', "both worded 'open '"),
        ("grammar", "action help", "action aid", "'help' needs a template"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(kettle, field, old, new, named):
    with pytest.raises(UserError, match=f"game: field '{field}'.*{named}.*env.engine=textworld"):
        edited(kettle, field, old, new)


DOUBLING = "".join(f'"r{n}": [{{"rhs": "#r{n + 1}#x#r{n + 1}#"}}],' for n in range(18))


@pytest.mark.parametrize(
    ("field", "old", "new", "named"),
    [
        ("pddl_domain", "(:types", "(" * 10**6, "nested over"),
        ("pddl_problem", "(:init", " " * pddl.MAX_CHARS, "characters long"),
        ("grammar", '"intro": [', '"intro": ' + "[" * 10**6, "not valid JSON"),
        (
            "grammar",
            '"intro": [',
            DOUBLING + '"r18": [{"rhs": ""}], "intro": [{"rhs": "#r0#"},',
            "expand to over",
        ),
    ],
    ids=["deep domain", "long problem", "deep grammar", "doubling rules"],
)
def test_absurd_input_is_refused(kettle, field, old, new, named):
    with pytest.raises(UserError, match=named):
        edited(kettle, field, old, new)


trees = st.recursive(
    st.text("abc?-:", min_size=1, max_size=4), lambda inner: st.lists(inner, max_size=4).map(tuple)
)


@given(st.lists(trees, max_size=4).map(tuple), st.sampled_from([" ", "\r\n", " ; (\n"]))
def test_an_expression_survives_printing_and_parsing(tree, gap):
    def printed(node):
        return node.upper() if isinstance(node, str) else f"({gap.join(map(printed, node))})"

    assert pddl.parse(printed(tree)) == tree


def load_and_play_mutant(game, rng):
    """Damages a few places of one field, and plays the result unless it is refused."""
    field = rng.choice(FIELDS)
    text = game[field]
    for _ in range(rng.randint(1, 3)):
        # Half of the damage goes to the end, where a problem has its goal.
        at = rng.randrange(rng.choice([0, max(0, len(text) - 700)]), len(text))
        source = rng.randrange(len(text))
        piece = rng.choice([*'(){}[]#|;"\\-?:&+\n\ud800', "", "()", text[source : source + 30]])
        text = text[:at] + piece + text[at + rng.choice([0, 1, 1, 8, 40]) :]
    try:
        episode = Episode(Game(Record(game | {field: text}, "game")))
    except UserError as error:
        assert f"game: field '{field}'" in str(error) or field == "pddl_domain"
        return
    wander(Knowledge(episode), rng, 20)
    assert episode.admissible


@settings(max_examples=150)
@given(st.integers(0, 2**32))
def test_a_damaged_game_is_refused_or_plays(kettle, seed):
    load_and_play_mutant(kettle, random.Random(seed))
