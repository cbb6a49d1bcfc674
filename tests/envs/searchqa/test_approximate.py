import json
import zlib

import faiss
import numpy as np
import pytest

from uniopsd_envs.searchqa import dense
from uniopsd_envs.searchqa.approximate import ApproximateRetriever


class Hashed:
    """An encoder that gives each text a random direction."""

    width = 24

    def __init__(self, name):
        pass

    def __call__(self, prefix, texts):
        seeds = (zlib.crc32(text.encode()) for text in texts)
        vectors = np.float32([np.random.default_rng(x).normal(size=24) for x in seeds])
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def test_the_reported_recall_is_against_faisss_exact_search(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(dense, "Encoder", Hashed)
    monkeypatch.setenv("UNIOPSD_CACHE", str(tmp_path / "cache"))
    caplog.set_level("INFO", "uniopsd_envs")
    texts, corpus = [f"passage {i}" for i in range(2000)], tmp_path / "corpus.jsonl"
    corpus.write_text("".join(json.dumps({"contents": x}) + "\n" for x in texts))
    (exact := faiss.IndexFlatIP(24)).add(vectors := Hashed("")("", texts))
    faiss.write_index(exact, str(tmp_path / "e5_Flat.index"))
    best = [[texts[row] for row in rows] for rows in exact.search(vectors[:500], 3)[1]]

    every, few = (ApproximateRetriever(corpus, "hashed", probes) for probes in (51, 2))
    assert every.search(texts[:500], 3) == best and every.describe()["recall"] == 1
    pairs = zip(few.search(texts[:500], 3), best, strict=True)
    recall = np.mean([len({*x} & {*y}) / 3 for x, y in pairs])
    assert recall < 0.8 and few.describe()["recall"] == pytest.approx(recall, abs=0.05)
    assert "reads all 0.000192 GB" in caplog.text and "of the exact top 3" in caplog.text
