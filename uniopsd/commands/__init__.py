"""One module per command: its help, its flags, and the call that does the work."""

import argparse
from collections.abc import Iterable
from typing import Any

Overrides = dict[str, str]  # from --config.KEY=VALUE
Results = Iterable[Any]  # printed one a line


def add_config(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--config",
        required=required,
        metavar="FILE[:METHOD]",
        help="a config's path or shipped name; set any of its keys with --config.KEY=VALUE",
    )


def count(text: str) -> int:
    if not (text.isdecimal() and len(text) < 10 and int(text)):
        raise argparse.ArgumentTypeError("give a whole number of at least 1")
    return int(text)


def add_checkpoint(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument("--workdir", required=required, metavar="DIR", help="a run's folder")
    parser.add_argument("--step", metavar="N|best", help="its checkpoint (default: the newest)")
