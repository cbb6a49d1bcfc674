"""Compare a checkpoint's credit with true advantages, or see whether a model reads hindsight.

example:
  uniopsd audit --workdir=runs/uniopsd-0 --step=best --rows=2000
  uniopsd audit --quick --config=alfworld_3b
"""

import argparse

from uniopsd.commands import Overrides, Results, add_checkpoint, add_config
from uniopsd.errors import UserError

_SIZES = {
    "tasks": (32, "tasks to play"),
    "rows": (768, "most rows to estimate the true advantage of"),
    "continuations": (16, "episodes played on from before and from after each of them"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser, required=False)
    parser.add_argument(
        "--quick", action="store_true", help="rank the expert's action by its gap, and play nothing"
    )
    add_config(parser, required=False)
    for name, (default, doc) in _SIZES.items():
        parser.add_argument(
            f"--{name}", type=int, default=default, metavar="N", help=f"{doc} (default: {default})"
        )


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    sizes = {name: getattr(args, name) for name in _SIZES}
    for name, size in sizes.items():
        if size < 2:
            raise UserError(f"--{name} must be at least 2, not {size}.")
    if bool(args.workdir) == bool(args.config) or (args.config and (args.step or not args.quick)):
        raise UserError("Give --workdir for a checkpoint, or --quick with --config for a model.")

    from uniopsd.cluster import hosts
    from uniopsd.config import load_config
    from uniopsd.store.checkpoints import open_run
    from uniopsd.study.audit import audit
    from uniopsd.study.reading import quick_audit
    from uniopsd.training.agents import saved_agent, untrained_agent

    trained = open_run(args.workdir, args.step, overrides) if args.workdir else None
    if not trained:
        config = load_config(args.config, overrides)
        result = quick_audit(config, lambda: untrained_agent(config), args.tasks)
    elif args.quick:
        result = quick_audit(trained.config, lambda: saved_agent(trained), args.tasks)
    else:
        result = audit(trained, **sizes)
    if hosts.is_leader():
        yield result  # First, so that a folder that cannot be written loses nothing.
        if trained and not args.quick:
            trained.folder.write_audit(result)
