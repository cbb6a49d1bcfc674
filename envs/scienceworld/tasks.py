"""What the id `sciworld_N` stands for, and the simulator's own splits.

The numbering is AgentGym's: it runs through the variations of 23 of the simulator's 30 tasks.
"""

import re
from typing import NamedTuple

from uniopsd.errors import UserError

# In the order of the ids: the simulator's name of a task, its variations, and its category.
CATALOGUE = (
    ("boil", 30, "state_change"),
    ("melt", 30, "state_change"),
    ("freeze", 30, "state_change"),
    ("change-the-state-of-matter-of", 30, "state_change"),
    ("use-thermometer", 540, "measure"),
    ("measure-melting-point-known-substance", 436, "measure"),
    ("measure-melting-point-unknown-substance", 300, "measure"),
    ("power-component", 20, "power"),
    ("power-component-renewable-vs-nonrenewable-energy", 20, "power"),
    ("test-conductivity", 900, "test_conductivity"),
    ("test-conductivity-of-unknown-substances", 600, "test_conductivity"),
    ("find-living-thing", 300, "find"),
    ("find-non-living-thing", 300, "find"),
    ("find-plant", 300, "find"),
    ("find-animal", 300, "find"),
    ("chemistry-mix", 32, "chemistry_mix"),
    ("chemistry-mix-paint-secondary-color", 36, "chemistry_mix"),
    ("chemistry-mix-paint-tertiary-color", 36, "chemistry_mix"),
    ("lifespan-longest-lived", 125, "lifespan"),
    ("lifespan-shortest-lived", 125, "lifespan"),
    ("lifespan-longest-lived-then-shortest-lived", 125, "lifespan"),
    ("identify-life-stages-1", 14, "life_stages"),
    ("identify-life-stages-2", 10, "life_stages"),
)
SIMULATOR_SPLITS = "train", "dev", "test"


class Task(NamedTuple):
    name: str
    variation: int
    category: str
    split: str  # the simulator's


def _split_of(variation: int, variations: int) -> str:
    """A task's first two quarters train, the third is `dev`, and the rest is `test`."""
    quarter = variation // (variations // 4)
    if quarter < 2:
        return "train"
    return "dev" if quarter == 2 else "test"


TASKS = [
    Task(name, variation, category, _split_of(variation, variations))
    for name, variations, category in CATALOGUE
    for variation in range(variations)
]
ID_FORMAT = f"sciworld_0 to sciworld_{len(TASKS) - 1}"


def is_task(task_id: str) -> bool:
    match = re.fullmatch("sciworld_(0|[1-9][0-9]{0,8})", task_id)
    return match is not None and int(match[1]) < len(TASKS)


def task_of(task_id: str) -> Task:
    if not is_task(task_id):
        raise UserError(f"ScienceWorld has no task {task_id[:60]!r}. Its tasks are {ID_FORMAT}.")
    return TASKS[int(task_id.removeprefix("sciworld_"))]


def simulator_split(split: str) -> list[str]:
    """The ids of one of the simulator's splits, ascending."""
    return [f"sciworld_{number}" for number, task in enumerate(TASKS) if task.split == split]
