"""Serve a checkpoint, or an untrained model, by OpenAI's chat protocol on loopback.

example:
  uniopsd serve --workdir=runs/shop --step=best --port=8000
"""

import argparse

from uniopsd.commands import Overrides, Results, add_checkpoint, add_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser, required=False)
    add_config(parser, required=False)
    parser.add_argument(
        "--port", type=int, default=8000, metavar="N", help="0 takes a free one (default: 8000)"
    )


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    from uniopsd.evaluation.agents import named_agent
    from uniopsd.tools.serve import serve

    return serve(named_agent(args.workdir, args.step, args.config, overrides), args.port)
