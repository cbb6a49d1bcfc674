"""Where the questions, the corpus and the dense index lie in a data folder."""

from collections.abc import Iterable
from pathlib import Path

from uniopsd import files

# Each split's data sets, with the name that FlashRAG gives to the part that is used.
SPLITS = {
    "train": {"nq": "train", "hotpotqa": "train"},
    "test": {
        "nq": "test",
        "triviaqa": "test",
        "popqa": "test",
        "hotpotqa": "dev",
        "2wikimultihopqa": "dev",
        "musique": "dev",
        "bamboogle": "test",
    },
}
DENSE_INDEX = "e5_Flat.index"
HOW_TO_GET = (
    "Run `uniopsd prepare` with this config, or set env.data_dir to the folder that has it."
)

_SUFFIXES = (".jsonl", ".jsonl.gz", ".json", ".json.gz")
_CORPUS_NAMES = [
    stem + suffix
    for stem in ("passages", "wiki-18-passages", "corpus", "wiki-18", "wiki_dump")
    for suffix in (*_SUFFIXES, ".tar", ".tar.gz", ".tgz", ".jsonl.tar", ".jsonl.tar.gz")
]


def _first(paths: Iterable[Path]) -> Path | None:
    return next(filter(Path.is_file, paths), None)


def root_of(data_dir: Path) -> Path:
    """The folder with the questions, even if `data_dir` is one level too high or too low."""
    markers = [f"{split}.parquet" for split in SPLITS]
    markers += [f"{dataset}/*.json*" for dataset in SPLITS["test"]]
    return files.locate(data_dir, *markers) or data_dir


def question_files(data_dir: Path, split: str) -> list[Path]:
    """The split's one parquet file, or else a FlashRAG file for each data set that is there."""
    root = root_of(data_dir)
    if parquet := _first([root / f"{split}.parquet"]):
        return [parquet]
    parts = ("train",) if split == "train" else ("test", "dev")
    found = (
        _first(root / dataset / f"{part}{suffix}" for part in parts for suffix in _SUFFIXES)
        for dataset in SPLITS[split]
    )
    return [path for path in found if path]


def corpus_file(data_dir: Path) -> Path | None:
    """The corpus: beside the questions, or one folder above or below them."""
    folder = files.locate(root_of(data_dir), *_CORPUS_NAMES)
    return folder and _first(folder / name for name in _CORPUS_NAMES)


def unpacked_name(archive: Path) -> str:
    """What the passages in an archive are called. `corpus_file` prefers them to the archive."""
    return "wiki-18-passages.jsonl" if archive.name.startswith("wiki") else "passages.jsonl"
