import difflib
import itertools
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.searchqa.anchors import difflib_groups
from tests.data import shared
from uniopsd.files import read_records
from uniopsd.rollout.anchors import group_anchors


def test_similarity_one_groups_equal_strings():
    assert group_anchors(["a", "", "b", "a", "", "a "], 1.0) == [0, 1, 2, 0, 1, 5]
    assert group_anchors([], 0.9) == []


def test_the_threshold_is_inclusive_and_rows_are_compared_with_founders_only():
    # Neighbours share 9 of 10 characters, and the outer two share 8.
    first, middle, last = "abcdefghij", "abcdefghiX", "abcdefghYX"
    assert group_anchors([first, middle, last, middle], 0.9) == [0, 0, 2, 0]
    assert group_anchors([middle, first, last], 0.9) == [0, 0, 0]


def test_the_row_comes_first_and_the_founder_second():
    # From difflib's manual: ratio("tide", "diet") is 0.25, and the reverse 0.5.
    assert group_anchors(["tide", "diet"], 0.5) == [0, 0]
    assert group_anchors(["diet", "tide"], 0.5) == [0, 1]


def test_autojunk_keeps_apart_what_a_common_subsequence_would_join():
    # Both letters are popular in a founder of over 200 characters, so no match can start.
    assert group_anchors(["x" + "ab" * 150, "y" + "ab" * 150], 0.9) == [0, 1]


@settings(max_examples=300)
@given(
    st.lists(st.text("abcé😀", max_size=12), max_size=12),
    st.sampled_from([0.0, 0.5, 2 / 3, 0.8, 0.9, 1.0]),
)
def test_short_texts_group_as_difflib_does(texts, similarity):
    assert group_anchors(texts, similarity) == difflib_groups(texts, similarity)


def edited(text, random):
    for _ in range(random.randrange(6)):
        start, source = random.randrange(len(text) + 1), random.randrange(len(text) + 1)
        insert = text[source : source + random.randrange(20)]
        text = text[:start] + insert + text[start + random.randrange(20) :]
    return text


@given(st.text("abcdefghijklmnopqrstuvwxyz0123456789 ", min_size=190, max_size=400), st.integers())
def test_a_threshold_exactly_at_the_ratio_is_never_pruned(founder, seed):
    text = edited(founder, random.Random(seed))
    ratio = difflib.SequenceMatcher(None, text, founder).ratio()
    assert group_anchors([founder, text], ratio) == [0, 0]


def test_edited_real_passages_group_as_difflib_does():
    records = itertools.islice(read_records(shared("searchqa/corpus.jsonl.gz")), 20)
    chance, joined, apart = random.Random(0), 0, 0
    for record in records:
        texts = [edited(record.text("contents"), chance) for _ in range(10)]
        groups = group_anchors(texts, 0.9)
        assert groups == difflib_groups(texts, 0.9)
        joined += sum(texts[founder] != text for founder, text in zip(groups, texts, strict=True))
        apart += len(set(groups)) - 1
    assert min(joined, apart) > 20
