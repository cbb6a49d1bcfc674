import csv
import io
import re

from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from uniopsd.evaluation.intervals import Estimate
from uniopsd.tools.report.formats import Column, Table, comma_separated, latex, markdown

NAME, GAIN = Column("Name"), Column("Gain (%)", 100, signed=True)
names = st.text("ab_*`|\\[]()<>&#$%^~{}=+-@!,\"' é", min_size=1).filter(lambda x: x == x.strip())


def table(name, gain=Estimate(-0.0312, -0.1, 0.04, "episodes")):  # noqa: B008
    return Table("t", "Title", [{NAME: name, GAIN: gain, Column("Empty"): None}], ["A note."])


def test_one_row_in_each_format():
    assert "| a_b  | -3.1 [-10.0, +4.0]† |" in markdown(table("a_b"))
    assert r"a\_b & -3.1 [-10.0, +4.0]\dag{} \\" in latex(table("a_b"))
    assert r"Name & Gain (\%) \\" in latex(table("a_b"))
    assert comma_separated(table("a_b")).splitlines() == [
        "Name,Gain (%),Gain (%) low,Gain (%) high,Gain (%) interval over",
        "a_b,-3.12,-10,4,episodes",
    ]


def test_a_long_latex_heading_is_stacked():
    wide = Table("t", "Title", [{Column("look_at_obj_in_light"): 1}], [])
    assert r"\shortstack{look at\\obj in\\light} \\" in latex(wide)


def test_what_rounds_to_zero_has_no_minus():
    assert "+0.0 |" in markdown(table("a", Estimate(-1e-9)))


@given(names)
def test_markdown_shows_any_name_as_it_is(name):
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(markdown(table(name)))
    cells = [tokens[i + 1].children for i, token in enumerate(tokens) if token.type == "td_open"]
    assert len(cells) == 2
    assert {part.type for part in cells[0]} == {"text"}
    assert "".join(part.content for part in cells[0]) == name


@given(names)
def test_latex_leaves_no_active_character_in_a_name(name):
    cell = latex(table(name)).split("\\midrule\n")[1].rpartition(" & ")[0]
    rest = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[][*]\}", "", cell)
    assert not set(rest) & set("\\&%$#_{}~^[]*<>|")


@given(names)
def test_csv_keeps_a_name_in_one_cell_and_never_as_a_formula(name):
    _, row = csv.reader(io.StringIO(comma_separated(table(name))))
    assert row[0] == ("'" + name if name[0] in "=+-@" else name)


def test_line_ends_and_control_characters_stay_in_their_row():
    for form in (markdown, latex, comma_separated):
        assert "a b c d" in form(table("a\nb\x1bc\ud800d"))
