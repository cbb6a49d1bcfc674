"""Prints `docs/reference/configuration.md` from the schema."""

import ast
import itertools
import json

from uniopsd.config import Config, shipped_configs
from uniopsd.config.declaring import Keys, keys_of
from uniopsd.config.environments import declarations

_INTRODUCTION = """\
# Configuration

<!-- Made by `make docs`. -->

`--config=FILE[:METHOD]` takes a path or a shipped config's name, and `--config.KEY=VALUE` sets any
key on top. An unknown key or an impossible value is an error. A config file defines `get_config()`:

```python
from uniopsd import read_config


def get_config():
    config = read_config("webshop_3b")
    config.credit.gamma = 0.95
    return config
```

Keys marked *free* may change when a run resumes. Any other change is another experiment.
A key that is set and that the chosen environment ignores gets a warning.
"""


def _table(title: str, keys: Keys) -> list[str]:
    lines = [f"\n## {title}\n", "| Key | Default | Meaning | |", "|---|---|---|---|"]
    for key, field in keys.items():
        choices = ", ".join(f"`{choice}`" for choice in field.metadata.get("choices", ()))
        meaning = field.metadata["doc"] + (f". One of {choices}" if choices else "")
        free = "free" if field.metadata.get("free") or field.metadata.get("address") else ""
        lines.append(f"| `{key}` | `{json.dumps(field.default)}` | {meaning} | {free} |")
    return lines


def reference() -> str:
    lines = [_INTRODUCTION, "## Shipped configs\n", "| Name | What it is |", "|---|---|"]
    for name, path in shipped_configs().items():
        summary = str(ast.get_docstring(ast.parse(path.read_bytes()))).splitlines()[0]
        lines.append(f"| `{name}` | {summary} |")
    sections = itertools.groupby(keys_of(Config).items(), lambda item: item[0].rpartition(".")[0])
    for section, keys in sections:
        lines += _table(section or "Top level", dict(keys))
    for name, own in declarations().items():
        lines += _table(f"env, for {name}", {f"env.{key}": x for key, x in own.items()})
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
