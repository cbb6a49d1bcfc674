"""Add credit to any trainer's rows.

example:
  uniopsd credit rows.jsonl --method=invvar --config.credit.omega=0.5
"""

import argparse

from uniopsd.commands import Overrides, Results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "rows", nargs="+", help="files of rows, a run's folder, or - for standard input"
    )
    parser.add_argument(
        "--method",
        help="whose advantage rule (default: uniopsd, or the run's); "
        "set constants with --config.credit.KEY=VALUE",
    )


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    from uniopsd.tools.recredit import credit_files

    return credit_files(args.rows, overrides | ({"method": args.method} if args.method else {}))
