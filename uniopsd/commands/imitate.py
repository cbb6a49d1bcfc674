"""Warm-start a model on demonstrations.

example:
  uniopsd imitate --config=quickstart --out=models/household
"""

import argparse

from uniopsd.commands import Overrides, Results, add_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="a new model folder")
    parser.add_argument(
        "episodes",
        nargs="?",
        help="episodes as `play` reads them (default: the environment's expert plays)",
    )


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    from uniopsd.config import load_config

    config = load_config(args.config, overrides)

    from uniopsd.rollout.environment import open_environment
    from uniopsd.training.imitation import imitate

    return [imitate(config, open_environment(config, constrain=True), args.out, args.episodes)]
