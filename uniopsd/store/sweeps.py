"""What a sweep's folder remembers of the command that made it."""

import dataclasses
import json
from pathlib import Path

from uniopsd.errors import UserError
from uniopsd.files import as_record, concealed, user_path, write_whole
from uniopsd.store.run_folder import FORMAT_VERSION, read_versioned

_FILE = "sweep.json"


def _absolute(name: str) -> str:
    """`FILE[:METHOD]` as it can be found from any folder."""
    file = name if user_path(name).is_file() else name.partition(":")[0]
    if not user_path(file).is_file():
        return name
    return f"{user_path(file).absolute()}{name.removeprefix(file)}"


def _public(key: str, text: str) -> str:
    """A flag's value, with the same references in place of secrets as its runs store."""
    section, _, name = key.partition(".")
    if section != "env":
        return text
    if name != "options":
        return concealed({name: text})[name]
    options = json.loads(text or "{}")
    return text if concealed(options) == options else json.dumps(concealed(options))


@dataclasses.dataclass(frozen=True)
class Sweep:
    configs: list[str]
    subfolders: bool  # whether each config has its own
    overrides: dict[str, str]
    axes: dict[str, list[str]]  # the values of each key that is swept

    @classmethod
    def read(cls, workdir: Path) -> "Sweep":
        if not (workdir / _FILE).is_file():
            raise UserError(
                f"{workdir} remembers no sweep. Give either --config, or --configs with several."
            )
        record = read_versioned(workdir / _FILE)
        overrides = as_record(record.get("overrides", dict, "an object"), record.where)
        axes = as_record(record.get("axes", dict, "an object"), record.where)
        return cls(
            configs=record.texts("configs"),
            subfolders=record.get("subfolders", bool, "true or false"),
            overrides={key: overrides.text(key) for key in overrides.data},
            axes={key: axes.texts(key) for key in axes.data},
        )

    def write(self, workdir: Path) -> None:
        record = {"format_version": FORMAT_VERSION, **dataclasses.asdict(self)}
        record["configs"] = list(map(_absolute, self.configs))
        record["overrides"] = {key: _public(key, text) for key, text in self.overrides.items()}
        record["axes"] = {key: [_public(key, x) for x in self.axes[key]] for key in self.axes}
        write_whole(workdir / _FILE, json.dumps(record, indent=2) + "\n")

    def amended(self, overrides: dict[str, str], axes: dict[str, list[str]]) -> "Sweep":
        """With these in place of whatever it had for the same keys."""
        kept_overrides = {key: text for key, text in self.overrides.items() if key not in axes}
        kept_axes = {key: values for key, values in self.axes.items() if key not in overrides}
        return Sweep(self.configs, self.subfolders, kept_overrides | overrides, kept_axes | axes)
