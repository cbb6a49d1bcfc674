import math

import bm25s
import numpy as np
import pytest

from uniopsd.errors import UserError
from uniopsd_envs.index import bm25


def indexed(texts, folder, **options):
    assert bm25.build_index(iter(texts), folder) == len(texts)
    return bm25.Index(folder, **options)


def test_score_worked_by_hand(tmp_path):
    index = indexed(["cats cat " + "dog " * 39, "dog", "the"], tmp_path)
    # Two texts have terms, with a mean length of 21. The length 41 is stored as 40.
    expected = math.log(1 + 1.5 / 1.5) * 2 / (2 + 0.9 * (0.6 + 0.4 * 40 / 21))
    assert index.search("cat", 5) == [(0, pytest.approx(expected))]
    assert index.search("cat unknown Cats", 5) == [(0, pytest.approx(2 * expected))]


def test_lengths_keep_four_bits_above_24():
    lengths = np.array([0, 24, 39, 40, 41, 42, 100, 1000])
    assert bm25.quantised(lengths).tolist() == [0, 24, 39, 40, 40, 42, 96, 984]


def test_pruned_search_over_many_blocks_agrees_with_bm25s(tmp_path, monkeypatch):
    monkeypatch.setattr(bm25, "_BLOCK_BYTES", 20_000)
    rng = np.random.default_rng(0)

    def words(most):
        return [f"w{n % 300}" for n in rng.zipf(1.3, rng.integers(1, most))]

    texts = [words(40) for _ in range(600)]  # Lengths this short are stored exactly.
    index = indexed([" ".join(text) for text in texts], tmp_path)
    judge = bm25s.BM25(k1=0.9, b=0.4, method="lucene")
    judge.index(texts, show_progress=False)
    for query, k in ((words(12), k) for k in (1, 3, 50, 1000) for _ in range(50)):
        expected = judge.get_scores(query)
        hits = index.search(" ".join(query), k)
        best = np.sort(expected[expected > 0])[::-1][:k]
        np.testing.assert_allclose([score for _, score in hits], best, rtol=1e-4)
        np.testing.assert_allclose([expected[row] for row, _ in hits], best, rtol=1e-4)


def test_ties_go_by_row_or_by_rank(tmp_path):
    assert [row for row, _ in indexed(["x"] * 4, tmp_path).search("x", 2)] == [0, 1]
    ranked = bm25.Index(tmp_path, np.array(["d", "b", "c", "a"]))
    assert [row for row, _ in ranked.search("x", 2)] == [3, 1]


@pytest.mark.parametrize("texts", [[], [""], ["x"]])
def test_nothing_to_find(texts, tmp_path):
    index = indexed(texts, tmp_path)
    assert [index.search(query, 3) for query in ("", "the", "y", "\ud800")] == [[]] * 4
    assert index.search("x", 0) == []


def test_cut_off_index_is_reported(tmp_path):
    indexed(["x y"], tmp_path)
    (tmp_path / "rows").write_bytes(bytes(4))
    with pytest.raises(UserError, match="damaged"):
        bm25.Index(tmp_path)
