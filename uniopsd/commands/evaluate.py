"""Evaluate a checkpoint, or an untrained model.

example:
  uniopsd evaluate --workdir=runs/gigpo-1 --step=best --config.eval.episodes=0
"""

import argparse

from uniopsd.commands import Overrides, Results, add_checkpoint, add_config
from uniopsd.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser, required=False)
    add_config(parser, required=False)
    parser.add_argument("--split", help="the split to play (default: eval.split)")
    parser.add_argument("--skills", action="store_true", help="put skills in the prompt")


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    if bool(args.workdir) == bool(args.config) or (args.config and args.step):
        raise UserError("Give --workdir (and maybe --step) for a checkpoint, or --config alone.")

    from uniopsd.cluster import hosts
    from uniopsd.config import load_config
    from uniopsd.store.checkpoints import open_run
    from uniopsd.training.agents import saved_agent, untrained_agent
    from uniopsd.training.evaluation import evaluate

    overrides = overrides | ({"eval.split": args.split} if args.split else {})
    if args.workdir:
        trained = open_run(args.workdir, args.step, overrides)
        result = evaluate(trained.config, lambda: saved_agent(trained), args.skills)
    else:
        config = load_config(args.config, overrides)
        result = evaluate(config, lambda: untrained_agent(config), args.skills)
    return [result] if hosts.is_leader() else []
