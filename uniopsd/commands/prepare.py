"""Fetch and check a benchmark's data.

example:
  uniopsd prepare --config=webshop_3b --config.env.data_dir=~/data/webshop
"""

import argparse

from uniopsd.commands import Overrides, Results, add_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    from uniopsd.config import load_config
    from uniopsd.rollout.environment import open_environment

    config = load_config(args.config, overrides)
    environment = open_environment(config)
    summary = environment.facts("prepare")
    splits = config.env.train_split, config.eval.split
    return [summary | {"tasks": {split: len(environment.tasks(split)) for split in splits}}]
