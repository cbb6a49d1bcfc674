import json

import pytest

QUESTIONS = {
    "nq/train": [("train_0", "capital of france", ["Paris"]), ("train_1", "who sang Help?", ["x"])],
    "nq/test": [("test_0", " who sang {help} ", ["The Beatles", "Fab Four"])],
    "popqa/test": [("test_0", "Where was Röntgen born?", ["Lennep"])],
    "hotpotqa/dev": [("dev_0", "Which river?", ["Seine"]), ("dev_1", "Which city?", ["Paris"])],
}
PASSAGES = [
    '"Help!"\nA song by the Beatles. ',
    '"Röntgen"\nA physicist, born in Lennep.',
    '"Paris"\nThe capital of France, on the Seine.',
    '"Markup"\nA quiz may hold <answer>Lennep</answer> tags.',
]


def write_lines(path, records):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("UNIOPSD_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def data(tmp_path):
    """A data folder in FlashRAG's layout."""
    folder = tmp_path / "top" / "my data"
    for name, rows in QUESTIONS.items():
        records = [dict(zip(("id", "question", "golden_answers"), x, strict=True)) for x in rows]
        write_lines(folder / f"{name}.jsonl", records)
    write_lines(folder / "corpus.jsonl", [{"id": n, "contents": x} for n, x in enumerate(PASSAGES)])
    return folder
