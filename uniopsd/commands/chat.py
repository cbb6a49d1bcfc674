"""Talk to a checkpoint, or an untrained model, in the terminal.

example:
  uniopsd chat --workdir=runs/shop --temperature=0
"""

import argparse

from uniopsd.commands import Overrides, Results, add_checkpoint, add_config
from uniopsd.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser, required=False)
    add_config(parser, required=False)
    parser.add_argument("--temperature", type=float, default=1.0, metavar="T", help="default: 1")


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    if not 0 <= args.temperature <= 2:
        raise UserError("Give --temperature a number from 0 to 2.")

    from uniopsd.evaluation.agents import named_agent
    from uniopsd.tools.serve import chat

    chat(named_agent(args.workdir, args.step, args.config, overrides), args.temperature)
    return []
