import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from nltk.stem import PorterStemmer

from tests.data import shared
from uniopsd_envs.index.analysis import STOP_WORDS, analyse, stem, tokenise

PORTER = PorterStemmer(PorterStemmer.MARTIN_EXTENSIONS)


@pytest.mark.parametrize(
    ("text", "tokens"),
    [
        ("wi-fi (5'6\") U.S.A.", ["wi", "fi", "5'6", "U.S.A"]),
        ("3.5mm 1,000 a,b a.1 x:y 1:2", ["3.5mm", "1,000", "a", "b", "a", "1", "x:y", "1", "2"]),
        ("_a_1 ___ can't", ["_a_1", "can't"]),
        ("東京 カタカナ cafe\u0301", ["東", "京", "カタカナ", "cafe\u0301"]),
        ("★soft★ ● 👨\u200d💼®", ["★", "soft", "★", "👨\u200d💼", "®"]),
        ("x" * 300, ["x" * 255, "x" * 45]),
        ("_" * 100_000, []),
    ],
    ids=range(7),
)
def test_words_end_where_unicode_says(text, tokens):
    assert tokenise(text) == tokens


def test_possessives_and_stop_words_go_before_stemming():
    assert analyse("The MEN'S running shoes, and it’s theirs") == ["men", "run", "shoe", "their"]
    assert analyse("İZMİR ΟΔΟΣ") == ["izmir", "οδοσ"]
    assert len(STOP_WORDS) == 33


def test_stems_are_porters_on_real_words():
    text = shared("webshop/items_shuffle_1000.json").read_text().lower()
    words = {*re.findall("[a-z]+", text), "trekking", "possibly", "analogies", "technologie", "us"}
    assert {word: stem(word) for word in words} == {word: PORTER.stem(word) for word in words}


@given(st.text("ab1 .,'_:★\u0301\n東") | st.text())
def test_no_term_spans_a_space(text):
    assert analyse(text) == [term for word in text.split(" ") for term in analyse(word)]
