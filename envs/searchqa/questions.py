"""Reads the question sets, and keeps each split on disk so that workers share one copy."""

import bisect
import collections
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from uniopsd import files, tables
from uniopsd.errors import UserError

from ..index.cache import Track, cached_index
from ..index.store import Store, write_store
from . import layout

_COLUMNS = ("id", "question", "data_source", "reward_model", "golden_answers")
SUBSET_QUESTIONS = 500  # of each data set, in `test_subset`
SUBSET_SEED = 0


class Question(NamedTuple):
    task: str
    text: str
    answers: list[str]


def dataset_of(task: str) -> str:
    return task.partition("/")[0]


def _parquet_records(path: Path) -> Iterator[files.Record]:
    def wanted(names: list[str]) -> list[str]:
        columns = ("id", "env_kwargs") if "env_kwargs" in names else _COLUMNS
        return [column for column in columns if column in names]

    for row in tables.parquet_records(path, wanted):
        given = {column: value for column, value in row.data.items() if value is not None}
        yield files.Record(given, row.where)


def _inner(record: files.Record, field: str) -> files.Record:
    return files.Record(record.get(field, dict, "an object"), f"{record.where}, in '{field}'")


def _answers(record: files.Record) -> list[str]:
    """The gold answers, wherever FlashRAG, Search-R1 or SDAR put them."""
    if "reward_model" in record.data:
        record = _inner(record, "reward_model")
    field = "golden_answers"
    if "ground_truth" in record.data:
        record = _inner(record, "ground_truth")
        field = "target"
    return [record.text(field)] if isinstance(record.data.get(field), str) else record.texts(field)


def _text(record: files.Record) -> str:
    text = record.text("question").strip()
    if not text:
        raise record.error("question", "is empty. Fill it in or remove the record")
    if text != text.encode(errors="replace").decode():
        raise record.error("question", "holds half of a Unicode surrogate pair. Mend it")
    return text if text.endswith("?") else f"{text}?"


def _dataset(record: files.Record) -> str:
    name = record.text("data_source").removeprefix("searchR1_")
    if not name or "/" in name:
        raise record.error("data_source", "must be a name without '/', such as 'nq'")
    return name


def read_questions(path: Path, split: str) -> Iterator[Question]:
    """The questions of one file. Those with no id get the one that FlashRAG gave them."""
    is_parquet = path.suffix == ".parquet"
    counts: collections.Counter[str] = collections.Counter()
    for record in _parquet_records(path) if is_parquet else files.read_records(path):
        fields = _inner(record, "env_kwargs") if "env_kwargs" in record.data else record
        dataset = _dataset(fields) if is_parquet else path.parent.name
        name = f"{layout.SPLITS[split].get(dataset, split)}_{counts[dataset]}"
        if "id" in record.data or not is_parquet:
            name = record.identifier("id")
        counts[dataset] += 1
        yield Question(f"{dataset}/{name}", _text(fields), _answers(fields))
    if not counts:
        raise UserError(f"{path} holds no questions. Copy it again.")


def _unique(questions: Iterator[Question], taken: set[str]) -> Iterator[Question]:
    """The second question with some id becomes `id#2`, and so on."""
    repeats: collections.Counter[str] = collections.Counter()
    for question in questions:
        task = question.task
        while task in taken:
            repeats[question.task] += 1
            task = f"{question.task}#{repeats[question.task] + 1}"
        taken.add(task)
        yield question._replace(task=task)


def _read_all(paths: list[Path], split: str) -> Iterator[Question]:
    return (question for path in paths for question in read_questions(path, split))


def _test_subset(data_dir: Path) -> list[str]:
    """At most 500 test questions of each data set, drawn as in arXiv 2610.19789.

    The draw is of places in a file, so it cannot use the sorted store.
    """
    by_dataset = collections.defaultdict(list)
    for question in _unique(_read_all(layout.question_files(data_dir, "test"), "test"), set()):
        by_dataset[dataset_of(question.task)].append(question.task)
    subset = []
    for tasks in by_dataset.values():
        drawn = np.random.RandomState(SUBSET_SEED).permutation(len(tasks))[:SUBSET_QUESTIONS]
        subset += [tasks[place] for place in drawn]
    return sorted(subset)


def _build_split(data_dir: Path, split: str) -> Path:
    paths = layout.question_files(data_dir, split)
    # A task is named without its split, so training ids give way to test ids.
    rivals = layout.question_files(data_dir, "test") if split == "train" else []

    def build(folder: Path, track: Track) -> None:
        taken = {question.task for question in _unique(_read_all(rivals, "test"), set())}
        write_store(sorted(_unique(track(_read_all(paths, split)), taken)), folder)

    return cached_index(f"searchqa-{split}", paths + rivals, build)


class Questions:
    """The questions in a data folder. A split is read when it is first needed."""

    def __init__(self, data_dir: Path) -> None:
        self._data_dir = data_dir
        self._present = [
            split for split in ("test", "train") if layout.question_files(data_dir, split)
        ]
        self._stores: dict[str, Store] = {}

    def split(self, name: str) -> Store:
        """The fields of each `Question` in a split, sorted by task."""
        if name not in layout.SPLITS:
            raise UserError(
                f"Search-QA has no split '{name}'. Use 'train' or 'test', or 'test_subset'."
            )
        if name not in self._present:
            raise UserError(
                f"Search-QA's {name} split ({name}.parquet, or files such as nq/{name}.jsonl) "
                f"is not in {self._data_dir}. {layout.HOW_TO_GET}"
            )
        if name not in self._stores:
            self._stores[name] = Store(_build_split(self._data_dir, name))
        return self._stores[name]

    def tasks(self, split: str) -> list[str]:
        """The sorted ids of a split, or of `test_subset`."""
        if split == "test_subset":
            self.split("test")  # which says so if it is missing
            return _test_subset(self._data_dir)
        store = self.split(split)
        return [store[row][0] for row in range(len(store))]

    def find(self, task: str) -> Question:
        """The question with this id, in whichever split has it."""
        for store in map(self.split, self._present or ["test"]):
            row = bisect.bisect_left(store, task, key=lambda fields: fields[0])
            if row < len(store) and store[row][0] == task:
                return Question(*store[row])
        raise UserError(
            f"Search-QA has no task '{task}' in {self._data_dir}. Ids look like 'nq/test_0'."
        )
