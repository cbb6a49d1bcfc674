"""Evaluate a checkpoint, an untrained model, or a model behind a server.

example:
  uniopsd evaluate --workdir=runs/gigpo-1 --step=best --samples=4 --out=evaluations/gigpo-1
  uniopsd evaluate --config=alfworld_3b --server=http://localhost:8000/v1
"""

import argparse
import functools
from typing import Any

from uniopsd.commands import Overrides, Results, add_checkpoint, add_config, count
from uniopsd.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser, required=False)
    add_config(parser, required=False)
    parser.add_argument("--split", help="the split to play (default: eval.split)")
    parser.add_argument("--skills", action="store_true", help="put skills in the prompt")
    parser.add_argument("--samples", type=count, default=1, metavar="K", help="episodes a task")
    parser.add_argument("--out", metavar="DIR", help="a new folder that keeps every episode")
    parser.add_argument(
        "--server", metavar="URL", help="an OpenAI-compatible endpoint; its key is OPENAI_API_KEY"
    )
    parser.add_argument("--server-model", default="", metavar="NAME", help="default: its only one")
    parser.add_argument(
        "--concurrency",
        type=count,
        default=16,
        metavar="N",
        help="its requests at once (default: 16)",
    )


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    if bool(args.workdir) == bool(args.config) or (args.config and args.step):
        raise UserError("Give --workdir (and maybe --step) for a checkpoint, or --config alone.")
    if (args.server and args.workdir) or (args.server_model and not args.server):
        raise UserError("A server needs --server for its address and --config for the benchmark.")

    from uniopsd.cluster import hosts
    from uniopsd.config import load_config
    from uniopsd.rollout.server import Server
    from uniopsd.store.checkpoints import open_run
    from uniopsd.training.agents import saved_agent, untrained_agent
    from uniopsd.training.evaluation import evaluate

    overrides = overrides | ({"eval.split": args.split} if args.split else {})
    load: Any
    if args.workdir:
        trained = open_run(args.workdir, args.step, overrides)
        config, load = trained.config, functools.partial(saved_agent, trained)
    elif args.server:
        config = load_config(args.config, overrides)
        load = functools.partial(Server, args.server, args.server_model, config, args.concurrency)
    else:
        config = load_config(args.config, overrides)
        load = functools.partial(untrained_agent, config)
    result, _ = evaluate(config, load, args.skills, args.samples, args.out)
    return [result] if args.server or hosts.is_leader() else []
