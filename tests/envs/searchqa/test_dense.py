import itertools
import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data import shared
from uniopsd.errors import UserError
from uniopsd_envs.searchqa import dense
from uniopsd_envs.searchqa.corpus import read_passages
from uniopsd_envs.searchqa.env import SearchQAEnv

MODEL = "intfloat/e5-small-v2"
# What faiss-cpu 1.16.1 writes for an inner-product "Flat" index of three vectors.
FAISS_FILE = bytes.fromhex(
    "497846490200000003000000000000000000100000000000000010000000000001000000000600000000000000"
    "0000803f000000000000003f000000c00000000000004040"
)


def test_a_faiss_file_is_mapped_and_not_read(tmp_path):
    (tmp_path / "index").write_bytes(FAISS_FILE)
    vectors = dense.map_flat_index(tmp_path / "index")
    assert vectors.tolist() == [[1, 0], [0.5, -2], [0, 3]]
    assert isinstance(vectors.base, np.memmap)


@pytest.mark.parametrize(
    ("content", "message"),
    [(FAISS_FILE[:-4], "part_aa"), (b"IxF2" + FAISS_FILE[4:], "not a flat"), (b"", "not a flat")],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "index").write_bytes(content)
    with pytest.raises(UserError, match=message):
        dense.map_flat_index(tmp_path / "index")


@given(st.integers(1, 100), st.integers(1, 5), st.integers(1, 40), st.integers(0, 99))
def test_blockwise_search_equals_a_full_sort(rows, k, block, seed):
    vectors, queries = np.split(np.random.default_rng(seed).normal(size=(rows + 3, 8)), [rows])
    vectors[-1] = vectors[0]
    scores = [[sum(query * vector) for vector in vectors] for query in queries]
    expected = [sorted(range(rows), key=lambda row: -x[row])[:k] for x in scores]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense, "_BLOCK_ROWS", block)
        assert dense.nearest(vectors, queries, k) == expected


@pytest.fixture(scope="module")
def embed():
    """The model card's recipe, one text at a time and so with no padding."""
    torch, transformers = pytest.importorskip("torch"), pytest.importorskip("transformers")
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
        model = transformers.AutoModel.from_pretrained(MODEL)
    except OSError:
        pytest.skip(f"needs {MODEL}")

    @torch.no_grad()
    def embed(text):
        tokens = tokenizer(text, max_length=256, truncation=True, return_tensors="pt")
        return torch.nn.functional.normalize(model(**tokens)[0].mean(1))[0].numpy()

    # PyTorch's threads spin while they wait, which is many times slower beside other tests.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield embed
    torch.set_num_threads(threads)


def test_the_encoder_follows_the_model_card(embed):
    texts = ["short", "a long text " * 200]
    expected = [embed(f"passage: {text}") for text in texts]
    np.testing.assert_allclose(dense.Encoder(MODEL)("passage", texts), expected, atol=1e-5)


def test_meaning_is_found_without_shared_words(embed, data):
    with (data / "corpus.jsonl").open("a") as stream:
        for text in itertools.islice(read_passages(shared("searchqa/corpus.jsonl.gz")), 30):
            stream.write(json.dumps({"contents": text}) + "\n")
    env = SearchQAEnv(str(data), retriever="dense", encoder=MODEL)
    assert (
        env.describe().items() >= {"retriever": "dense", "encoder": MODEL, "passages": 34}.items()
    )
    env.reset()
    assert r"Doc 1: \"Paris" in env.step("<search>French metropolis</search>")[0]


def test_search_r1s_index_is_used_if_it_fits(embed, data):
    # In reverse order, so that the result shows whether this file was the one searched.
    vectors = np.stack([embed(f"passage: {x}") for x in read_passages(data / "corpus.jsonl")])[::-1]
    header = b"IxFI" + struct.pack("<iqqq?iQ", 384, 4, 0, 0, True, 0, vectors.size)
    (data / "e5_Flat.index").write_bytes(header + vectors.tobytes())
    env = SearchQAEnv(str(data), retriever="dense", encoder=MODEL, top_k=1)
    env.reset()
    assert "Markup" in env.step("<search>a Beatles song</search>")[0]
    (data / "e5_Flat.index").unlink()
    (data / "e5_Flat.index").write_bytes(FAISS_FILE)
    with pytest.raises(UserError, match=r"3 vectors of width 2, but .* need 4 of width 384"):
        env.describe()


def test_a_folder_with_no_model_is_reported(embed, tmp_path):
    with pytest.raises(UserError, match="Cannot load the encoder"):
        dense.Encoder(str(tmp_path))
