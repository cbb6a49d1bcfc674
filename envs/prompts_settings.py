"""Which options of `Prompts-v0` are paths. Configs load this, and need not load `prompts/`."""

from uniopsd.config import path_options

path_options("Prompts-v0", "file", "eval_file")
