"""Train, or resume the run in a folder.

example:
  uniopsd train --config=alfworld_3b:gigpo --config.seed=1 --workdir=runs/gigpo-1
"""

import argparse

from uniopsd.commands import Overrides, Results, add_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--workdir", metavar="DIR", help="the run's folder (default: one in runs/)")


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    from uniopsd.config import load_config

    config = load_config(args.config, overrides)

    from uniopsd.run import hosts
    from uniopsd.run.farewell import show_result
    from uniopsd.run.train import train
    from uniopsd.run.workdir import default_workdir

    summary = train(config, args.workdir or default_workdir(args.config, config))
    if config.log.plot and hosts.is_leader():
        show_result(summary["workdir"], args.config)
    return [summary] if hosts.is_leader() else []
