"""Compiles an update for hardware that is not there, to tell whether it would fit.

The compilers' plug-ins are loaded by a child process alone, so this module imports no JAX.
"""

import json
import logging
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from uniopsd.config import Config, flatten
from uniopsd.errors import UserError
from uniopsd.tools.plan.hardware import child_environment, parse_hardware


def plan(config: Config, hardware: str, lengths: Sequence[int] = ()) -> dict[str, Any]:
    """The memory and time that an update of `config` would take on `hardware`, as `NAME:COUNT`.

    `lengths` are the mean turns of an episode, and the mean tokens of a prompt and of a response.
    """
    request = {
        "config": flatten(config),
        "hardware": hardware,
        "lengths": lengths,
        "log_level": logging.getLogger(__name__).getEffectiveLevel(),
    }
    child = subprocess.run(
        [sys.executable, "-m", __name__],
        input=json.dumps(request),
        stdout=subprocess.PIPE,
        env=child_environment(parse_hardware(hardware), config.batch.deterministic),
        text=True,
    )
    if child.returncode or not child.stdout:
        raise UserError(
            f"Compiling for {hardware} failed with status {child.returncode}; the compiler's words "
            "are above. Try model.attention=xla, or a usual count of devices such as 1, 4 or 8."
        )
    answer = json.loads(child.stdout.splitlines()[-1])
    if "refusal" in answer:
        raise UserError(answer["refusal"])
    return answer
