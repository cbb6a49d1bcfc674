"""Which options of the data sets' environments are paths. Configs load this, and not those."""

from uniopsd.config import path_options

path_options("Prompts-v0", "file", "eval_file")
path_options("Agent-v0", "file", "eval_file")
