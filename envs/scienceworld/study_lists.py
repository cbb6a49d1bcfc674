"""AgentGym's lists of tasks, on which the study (arXiv 2610.19789) trains and tests."""

import hashlib
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from uniopsd import files
from uniopsd.errors import UserError

from .tasks import ID_FORMAT, is_task

DATASET = "AgentGym/AgentGym-RL-Data-ID"
REVISION = "99d0b7923bf126d9c6cdea5f362d2d41ccb5d493"


class PublishedFile(NamedTuple):
    path: PurePosixPath  # within the data set
    sha256: str  # as the study's code records it


PUBLISHED = {
    "train": PublishedFile(
        PurePosixPath("train/sciworld_train.json"),
        "9b7ce7f214c738de96d0048919e08e8241c5c2bca48843c53dae5098b938e28d",
    ),
    "test": PublishedFile(
        PurePosixPath("eval/sciworld_test.json"),
        "78fbe5ed7ba545f1a2ee08397a5e740f622872b6a3ee70315d349c4287675c79",
    ),
}


def read_list(path: Path) -> list[str]:
    """The task ids in a file of `{"item_id": ...}` records, each once and in the file's order."""
    tasks = []
    for record in files.read_records(path):
        task = record.text("item_id")
        if not is_task(task):
            raise record.error("item_id", f"is {task[:60]!r}. The tasks are {ID_FORMAT}")
        tasks.append(task)
    if not tasks:
        raise UserError(f"{path} lists no tasks. Copy it again.")
    return list(dict.fromkeys(tasks))


class StudyLists:
    """The two lists in a folder, laid out as in the data set or side by side."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def tasks(self, split: str) -> list[str]:
        """The ids of `train` or `test`. Those that both files list leave `train`."""
        test = read_list(self._required("test"))
        if split == "test":
            return test
        tested = set(test)
        path = self._required("train")
        train = [task for task in read_list(path) if task not in tested]
        if not train:
            raise UserError(f"Every task of {path} is a test task too. List others to train on.")
        return train

    def download_missing(self) -> list[str]:
        """Fetches the files that are not there yet, and names them."""
        from ..download import fetch_from_hub  # Workers are spared its imports.

        missing = [PUBLISHED[split].path for split in PUBLISHED if not self._find(split)]
        for path in missing:
            fetch_from_hub(DATASET, str(path), self._folder, read_list, REVISION)
        return [path.name for path in missing]

    def unlike_the_published(self) -> list[Path]:
        """The files that are there, and whose bytes are not the study's."""
        unlike = []
        for split, published in PUBLISHED.items():
            path = self._find(split)
            if path and hashlib.sha256(path.read_bytes()).hexdigest() != published.sha256:
                unlike.append(path)
        return unlike

    def _find(self, split: str) -> Path | None:
        published = PUBLISHED[split].path
        places = str(published), published.name
        folder = files.locate(self._folder, *places)
        if folder is None:
            return None
        return next(folder / place for place in places if (folder / place).exists())

    def _required(self, split: str) -> Path:
        path = self._find(split)
        if path is None:
            raise UserError(
                f"ScienceWorld's task list {PUBLISHED[split].path} is not in {self._folder}. Run "
                "`uniopsd prepare` with this config, or set env.data_dir to the folder that has "
                "it. env.task_lists=simulator needs no download."
            )
        return path
