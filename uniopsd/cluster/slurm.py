"""Which of a node's GPUs belong to one task of a Slurm job. It loads no JAX.

Left to itself, JAX gives task `i` of a node its GPU number `i` and no other. That fails under
`--gpus-per-task`, where every task sees its own GPU as number 0, and it leaves GPUs idle where a
node has fewer tasks than GPUs.
"""

import re
from collections.abc import Mapping

from uniopsd.errors import UserError


def _tasks_on_this_node(variables: Mapping[str, str]) -> int:
    """Reads Slurm's short form, in which `2(x3),1` is two tasks on three nodes, then one."""
    counts: list[int] = []
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", variables["SLURM_STEP_TASKS_PER_NODE"]):
        counts += [int(tasks)] * int(nodes or 1)
    return counts[int(variables["SLURM_NODEID"])]


def _gpus_per_task(variables: Mapping[str, str]) -> int | None:
    """What the job asked for, if it did. The count may follow a type, as in `a100:2`."""
    asked = re.search(r"(\d+)$", variables.get("SLURM_GPUS_PER_TASK", ""))
    if not asked:
        resources = variables.get("SLURM_TRES_PER_TASK", "")
        asked = re.search(r"gres[/:]gpu(?::[^,]+)?[:=](\d+)(?:,|$)", resources)
    return int(asked[1]) if asked else None


def local_gpus(variables: Mapping[str, str]) -> list[int] | None:
    """This task's GPUs, numbered among those that it sees. None leaves the choice to JAX."""
    needed = "CUDA_VISIBLE_DEVICES", "SLURM_STEP_TASKS_PER_NODE", "SLURM_NODEID", "SLURM_LOCALID"
    if variables.get("JAX_LOCAL_DEVICE_IDS") or not all(map(variables.get, needed)):
        return None
    visible = len(variables["CUDA_VISIBLE_DEVICES"].split(","))
    if visible == 1 or visible == _gpus_per_task(variables):  # Slurm has divided them already.
        return list(range(visible))
    tasks = _tasks_on_this_node(variables)
    if visible % tasks:
        raise UserError(
            f"{tasks} tasks cannot share this node's {visible} GPUs evenly. Start one task a node "
            "(--ntasks-per-node=1), or name each task's GPUs in JAX_LOCAL_DEVICE_IDS."
        )
    share = visible // tasks
    first = share * int(variables["SLURM_LOCALID"])
    return list(range(first, first + share))
