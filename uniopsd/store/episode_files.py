"""Episodes as `play` and `imitate` read them: a task, and its actions or its raw responses."""

from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

from uniopsd.errors import UserError
from uniopsd.files import read_records


class Script(NamedTuple):
    task: str
    responses: list[str]
    where: str


def read_scripts(
    path: str, response_for: Callable[[str], str], splits: Mapping[str, Container[str]]
) -> list[Script]:
    """Reads the whole file before anything is played. Every task must be in all of `splits`."""
    scripts = []
    for record in read_records(path):
        task = record.identifier("task")
        for split in (split for split, tasks in splits.items() if task not in tasks):
            raise record.error("task", f"is '{task}', which is not in '{split}'. Check --split")
        if "responses" in record.data:
            responses = record.texts("responses")
        else:
            responses = list(map(response_for, record.texts("actions")))
        scripts.append(Script(task, responses, record.where))
    if not scripts:
        raise UserError(
            f'There are no episodes in {path}. Give {{"task": ID, "actions": [...]}} a line.'
        )
    return scripts
