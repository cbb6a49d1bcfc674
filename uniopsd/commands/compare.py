"""Give the paired difference of two checkpoints or kept evaluations on the same tasks.

example:
  uniopsd compare runs/gigpo-1 runs/uniopsd-1:best --samples=4
"""

import argparse

from uniopsd.commands import Overrides, Results, count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for name in ("A", "B"):
        parser.add_argument(name, help="RUN[:STEP], or a folder from `evaluate --out`")
    parser.add_argument("--split", help="the split that runs play (default: A's eval.split)")
    parser.add_argument("--samples", type=count, metavar="K", help="episodes a task that runs play")


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    from uniopsd.evaluation.compare import compare

    overrides = overrides | ({"eval.split": args.split} if args.split else {})
    return [compare(args.A, args.B, overrides, args.samples)]
