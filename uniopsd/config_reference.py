"""Prints `docs/configuration.md` from the schema."""

import ast
import itertools
import json

from uniopsd.config import SETTINGS, shipped_configs

_INTRODUCTION = """\
# Configuration

<!-- Made by `python -m uniopsd.config_reference > docs/configuration.md`. -->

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
"""


def reference() -> str:
    lines = [_INTRODUCTION, "## Shipped configs\n", "| Name | What it is |", "|---|---|"]
    for name, path in shipped_configs().items():
        summary = str(ast.get_docstring(ast.parse(path.read_bytes()))).splitlines()[0]
        lines.append(f"| `{name}` | {summary} |")
    for section, keys in itertools.groupby(SETTINGS, lambda key: key.rpartition(".")[0]):
        lines += [
            f"\n## {section or 'Top level'}\n",
            "| Key | Default | Meaning | |",
            "|---|---|---|---|",
        ]
        for key in keys:
            field = SETTINGS[key]
            choices = ", ".join(f"`{choice}`" for choice in field.metadata.get("choices", ()))
            meaning = field.metadata["doc"] + (f". One of {choices}" if choices else "")
            free = "free" if field.metadata.get("free") else ""
            lines.append(f"| `{key}` | `{json.dumps(field.default)}` | {meaning} | {free} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
