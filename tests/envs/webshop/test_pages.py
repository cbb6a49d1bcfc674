import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.webshop.sample import replay
from tests.data import shared
from uniopsd import files
from uniopsd_envs.webshop.pages import parse_command


def visit(env, *actions):
    """The pieces and the admissible actions of the page that `actions` lead to."""
    info = [env.step(env.response_for(action))[-1] for action in actions][-1]
    return [piece[1:-1] for piece in info["anchor"].split(" [SEP] ")], info["admissible"]


def clicks(*names):
    return [f"click[{name}]" for name in names]


@pytest.mark.parametrize(
    ("action", "command"),
    [
        ("click[< Prev] now", ("click", "< prev")),
        ("search[a] b]\nclick[c]", ("search", "a] b")),
        ("search[ ]", ("search", " ")),
        *((x, None) for x in ("click[]", "click [a]", "click[a][b]", "\nclick[a]", "click[a\n]")),
    ],
)
def test_command_grammar(action, command):
    assert parse_command(action) == command


@given(
    st.sampled_from(["search[", "click[", "buy[", ""]),
    st.lists(st.sampled_from(["[", "]", "]", "\n", "A", " ", "click"])).map("".join),
)
def test_commands_parse_as_a_regular_expression_does(start, rest):
    found = re.match(r"(search|click)\[([^[\n]+)\][^]\n]*(\n|$)", start + rest)
    assert parse_command(start + rest) == (found and (found[1], found[2].lower()))


def test_results_tie_by_asin_and_page_past_the_end(env):
    pieces, actions = visit(env, "search[mugs]")
    heading = ["Back to Search", "Page 1 (Total results: 12)", "Next >"]
    assert pieces[:6] == [*heading, "MUG00", "Mug", "$5.0"]
    assert actions == clicks("back to search", "next >", *(f"mug{n:02}" for n in range(10)))
    pieces, actions = visit(env, *clicks("next >", "mug11", "< prev"))
    assert actions == clicks("back to search", "< prev", "next >", "mug10", "mug11")
    pieces, _ = visit(env, "click[next >]")
    assert pieces == ["Back to Search", "Page 3 (Total results: 12)", "< Prev", "Next >"]
    assert visit(env, "click[back to search]") == (
        ["Search"],
        ["search[<your query>]", "click[search]"],
    )


def test_item_and_its_sub_pages(env):
    item = pieces, actions = visit(env, "search[shirt]", "click[shirt]")
    assert pieces == [
        *("Back to Search", "< Prev", "size", "s | m", "large", "color", "red", "blue"),
        *("Cotton {task} Shirt", "Price: $1010.5 to $1020.0", "Rating: N.A."),
        *("Description", "Features", "Reviews", "Buy Now"),
    ]
    buttons = ("back to search", "< prev", "description", "features", "reviews", "buy now")
    assert actions == clicks(*buttons, "s | m", "large", "red", "blue")
    assert visit(env, "click[red]") == visit(env, "click[mug00]") == visit(env, "hello") == item
    assert visit(env, "click[description]")[0][2:] == ["Soft  & <b>light</b>"]
    assert visit(env, *clicks("< prev", "features"))[0][2:] == ["Slim fit", ""]
    assert visit(env, *clicks("< prev", "reviews")) == (pieces[:2], actions[:2])


@pytest.mark.parametrize(
    ("query", "total"),
    [("<r>", 13), ("<c> garden x", 12), ("<q> shirts", 1), ("<c>", 0), ("<a> slim", 0), ("the", 0)],
)
def test_special_queries(env, query, total):
    page = visit(env, f"search[{query}]")
    assert page[0][1] == f"Page 1 (Total results: {total})"
    env.reset(options={"task": "0"})
    assert visit(env, f"search[{query}]") == page


def test_logged_episodes_replay(real_env):
    same = list(replay(real_env, shared("webshop/pages.jsonl")))
    assert len(same) > 500
    assert sum(same) / len(same) > 0.99


def test_logged_searches_of_a_training_run_give_the_same_page(real_env):
    pages = [record.data for record in files.read_records(shared("webshop/pages.jsonl"))]
    same = []
    for page in filter(lambda page: page["previous_action_inferred"], pages):
        real_env.reset(options={"task": "0"})
        *_, info = real_env.step(real_env.response_for(page["previous_action"]))
        same.append(info["anchor"] == page["observation"])
    assert same == [True] * 137
