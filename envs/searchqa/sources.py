"""Downloads Search-R1's questions, corpus and dense index from the Hugging Face hub."""

import logging
import shutil
import tarfile
import tempfile
from pathlib import Path

from uniopsd.errors import UserError

from ..download import Check, fetch_from_hub, unpack
from . import layout
from .corpus import is_indexed
from .dense import costs, map_flat_index
from .questions import read_questions
from .retrieval import Settings

OFFICIAL_ENCODER = "intfloat/e5-base-v2"

_WIKI_18 = 21_015_324, 768  # passages, and the width of their vectors
_log = logging.getLogger(__name__)


def _fetch(repository: str, path: Path, check: Check | None = None) -> Path:
    if path.exists():
        return path
    return fetch_from_hub(f"PeterJinGo/{repository}", path.name, path.parent, check)


def fetch_missing(settings: Settings) -> None:
    """Downloads whatever these settings need and the data folder lacks."""
    root = layout.root_of(settings.data_dir)
    for split in layout.SPLITS:
        if not layout.question_files(root, split):
            _fetch("nq_hotpotqa_train", root / f"{split}.parquet", _check_questions)
    if settings.url:
        return
    corpus = layout.corpus_file(root) or _fetch("wiki-18-corpus", root / "wiki-18.jsonl.gz")
    if not is_indexed(corpus) and tarfile.is_tarfile(corpus):
        corpus = _unpacked(corpus)
    index = corpus.with_name(layout.DENSE_INDEX)
    index_fits = corpus.name.startswith("wiki") and settings.encoder == OFFICIAL_ENCODER
    if settings.retriever != "bm25" and index_fits and not index.exists():
        _log.info("Fetching the vectors needs room for them twice. %s", costs(*_WIKI_18))
        parts = [
            _fetch("wiki-18-e5-index", index.with_name(name)) for name in ("part_aa", "part_ab")
        ]
        _join(parts, index)


def _unpacked(archive: Path) -> Path:
    """The published corpus is a tar archive, whatever its name says. Its passages go beside it."""
    corpus = archive.with_name(layout.unpacked_name(archive))
    with tempfile.TemporaryDirectory(prefix=".corpus-", dir=archive.parent) as folder:
        unpack(archive, Path(folder))
        found = list(Path(folder).rglob("[!.]*.json*"))
        if len(found) != 1:
            raise UserError(f"{archive} holds {len(found)} JSON files. Unpack the corpus yourself.")
        found[0].replace(corpus)
    _log.info("Unpacked %s. You may delete %s.", corpus, archive.name)
    return corpus


def _check_questions(path: Path) -> None:
    for _ in read_questions(path, "test"):
        pass


def _join(parts: list[Path], index: Path) -> None:
    partial = index.with_name(f".partial.{index.name}")
    try:
        with partial.open("wb") as joined:
            for part in parts:
                with part.open("rb") as stream:
                    shutil.copyfileobj(stream, joined, 2**24)
        map_flat_index(partial)
        partial.replace(index)
    except OSError as error:
        raise UserError(f"Cannot write {index}: {error.strerror}. Free some space.") from None
    except UserError as error:
        raise UserError(f"{parts[0]} or {parts[1]} is damaged; delete both. {error}") from None
    finally:
        partial.unlink(missing_ok=True)
    _log.info("Joined %s. You may delete part_aa and part_ab.", index)
