"""Compare a checkpoint's credit with true advantages, or see whether a model reads hindsight.

example:
  uniopsd audit --workdir=runs/uniopsd-0 --step=best --rows=2000
  uniopsd audit --workdir=runs/uniopsd-0 --stored --methods=my_rule:METHOD,gigpo
  uniopsd audit --quick --config=alfworld_3b
"""

import argparse
from typing import Any

from uniopsd.commands import Overrides, Results, add_checkpoint, add_config
from uniopsd.errors import UserError

_SIZES = {
    "tasks": (32, "tasks to play"),
    "rows": (768, "most rows to estimate the true advantage of"),
    "continuations": (16, "episodes played on from before and from after each of them"),
}


class _Default(int):
    """A size that the user did not give."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser, required=False)
    parser.add_argument(
        "--quick", action="store_true", help="rank the expert's action by its gap, and play nothing"
    )
    parser.add_argument(
        "--methods", default="", metavar="A,B", help="also score these methods' advantages"
    )
    parser.add_argument(
        "--stored",
        action="store_true",
        help="use the continuations of an earlier audit, by default of the latest audited step",
    )
    add_config(parser, required=False)
    for name, (default, doc) in _SIZES.items():
        parser.add_argument(
            f"--{name}",
            type=int,
            default=_Default(default),
            metavar="N",
            help=f"{doc} (default: {default})",
        )


def _sizes(args: argparse.Namespace) -> dict[str, int]:
    sizes = {name: getattr(args, name) for name in _SIZES}
    for name, size in sizes.items():
        if args.stored and not isinstance(size, _Default):
            raise UserError(f"--{name} cannot change a stored audit. Leave it out, or --stored.")
        if size < 2:
            raise UserError(f"--{name} must be at least 2, not {size}.")
    return sizes


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    sizes = _sizes(args)
    if bool(args.workdir) == bool(args.config) or (args.config and (args.step or not args.quick)):
        raise UserError("Give --workdir for a checkpoint, or --quick with --config for a model.")
    if args.quick and (args.stored or args.methods):
        raise UserError("--quick estimates no advantages, so it takes no --stored or --methods.")

    from uniopsd.cluster import hosts
    from uniopsd.tools.audit.audit import audit_run

    if args.quick:
        result = _quick(args, overrides, sizes["tasks"])
        if hosts.is_leader():
            yield result
        return
    methods = [name.strip() for name in args.methods.split(",") if name.strip()]
    audited = audit_run(args.workdir, args.step, overrides, methods, None if args.stored else sizes)
    if hosts.is_leader():
        yield audited.result  # First, so that a folder that cannot be written loses nothing.
        audited.folder.write_audit(audited.result)


def _quick(args: argparse.Namespace, overrides: Overrides, tasks: int) -> dict[str, Any]:
    from uniopsd.evaluation.agents import saved_agent, untrained_agent
    from uniopsd.settings import load_config
    from uniopsd.store.checkpoints import open_run
    from uniopsd.tools.audit.reading import quick_audit

    if args.workdir:
        trained = open_run(args.workdir, args.step, overrides)
        return quick_audit(trained.config, lambda: saved_agent(trained), tasks)
    config = load_config(args.config, overrides)
    return quick_audit(config, lambda: untrained_agent(config), tasks)
