"""Make tables, figures and the credit viewer from run folders.

example:
  uniopsd report runs/study --baseline=gigpo
  uniopsd report runs/study --config.eval.metric=return
"""

import argparse
import os

from uniopsd.commands import Overrides, Results
from uniopsd.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="FOLDER", help="a run, or a folder of runs")
    parser.add_argument("--out", metavar="DIR", help="default: report/ in the first folder")
    parser.add_argument("--baseline", metavar="METHOD", help="give paired differences from it")
    parser.add_argument(
        "--deviation", action="store_true", help="show mean ± deviation over seeds, not intervals"
    )
    parser.add_argument(
        "--all", action="store_true", help="write every table as LaTeX and CSV, and every figure"
    )


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    if overrides.keys() - {"eval.metric"}:
        raise UserError(
            "A report reads each run's own config. Remove all --config flags but eval.metric."
        )
    os.environ["JAX_PLATFORMS"] = "cpu"  # A trainer may be using the accelerators.

    from uniopsd.tools.report.write import write_report

    metric = overrides.get("eval.metric")
    return [write_report(args.runs, args.out, args.baseline, metric, args.all, args.deviation)]
