"""Compare a checkpoint's credit with true advantages, estimated by playing on.

example:
  uniopsd audit --workdir=runs/uniopsd-0 --step=best --rows=2000
"""

import argparse

from uniopsd.commands import Overrides, Results, add_checkpoint
from uniopsd.errors import UserError

_SIZES = {
    "tasks": (32, "tasks to play a fresh group of episodes on"),
    "rows": (768, "most rows to estimate the true advantage of"),
    "continuations": (16, "episodes played on from before and from after each of them"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_checkpoint(parser)
    for name, (default, doc) in _SIZES.items():
        parser.add_argument(
            f"--{name}", type=int, default=default, metavar="N", help=f"{doc} (default: {default})"
        )


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    sizes = {name: getattr(args, name) for name in _SIZES}
    for name, size in sizes.items():
        if size < 2:
            raise UserError(f"--{name} must be at least 2, not {size}.")

    from uniopsd.cluster import hosts
    from uniopsd.store.checkpoints import open_run
    from uniopsd.study.audit import audit

    trained = open_run(args.workdir, args.step, overrides)
    result = audit(trained, **sizes)
    if hosts.is_leader():
        yield result  # First, so that a folder that cannot be written loses nothing.
        trained.folder.write_audit(result)
