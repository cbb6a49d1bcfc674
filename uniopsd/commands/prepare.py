"""Fetch and check a benchmark's data and the model, so that training needs no network.

example:
  uniopsd prepare --config=webshop_3b --config.env.data_dir=~/data/webshop
"""

import argparse

from uniopsd.commands import Overrides, Results, add_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--data-only", action="store_true", help="leave the model out")


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    from uniopsd.settings import load_config
    from uniopsd.training.preparation import prepare

    return [prepare(load_config(args.config, overrides), not args.data_only)]
