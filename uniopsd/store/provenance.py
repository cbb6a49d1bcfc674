"""What a run records beside its config: the software, the data and the user's code."""

import importlib.metadata
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from uniopsd.config import Config
from uniopsd.files import concealed
from uniopsd.store.checksums import module_checksums

_PACKAGES = (
    *("uniopsd", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "transformers", "numpy"),
)
_SET_ONCE = "model", "teacher", "parent", "first_environment"


def versions() -> dict[str, str]:
    return {package: importlib.metadata.version(package) for package in _PACKAGES}


def _git_commit() -> str | None:
    checkout = Path(__file__).parents[2]
    if not (checkout / ".git").exists():
        return None
    command = ["git", "-C", str(checkout), "describe", "--always", "--dirty", "--abbrev=40"]
    try:
        return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None
    except OSError:
        return None


def _with_present_code(recorded: Mapping[str, list[str]], config: Config) -> dict[str, list[str]]:
    """For each of the user's modules, the checksum of every version that has trained the run."""
    code = dict(recorded)
    for module, checksum in module_checksums(config).items():
        code[module] = list(dict.fromkeys([*code.get(module, []), checksum]))
    return code


def updated_provenance(
    earlier: Mapping[str, Any],
    config: Config,
    facts: Mapping[str, Any],
    has_trained: bool = False,
    will_train: bool = True,
) -> dict[str, Any]:
    """The provenance of a run that starts now, given what its `earlier` starts recorded."""
    earlier = concealed(earlier)  # Earlier releases stored secrets.
    provenance = {key: earlier[key] for key in _SET_ONCE if key in earlier}
    if earlier.get("environment", facts["environment"]) != facts["environment"]:
        # Outcomes that 752d3c9 wrote do not say which data they are of.
        provenance.setdefault("first_environment", earlier["environment"])
    code = earlier.get("code", {}) if has_trained else {}
    if will_train:
        code = _with_present_code(code, config)
    return provenance | {"versions": versions(), "git_commit": _git_commit(), "code": code, **facts}
