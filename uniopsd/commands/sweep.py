"""Train methods x seeds x settings. The same command resumes, and skips what is finished.

example:
  uniopsd sweep --config=quickstart --methods=uniopsd,gigpo --seeds=0,1,2 --workdir=runs/study
"""

import argparse
import shlex

from uniopsd.commands import Overrides, Results, add_config
from uniopsd.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--methods", metavar="A,B", help="the methods (default: the config's)")
    parser.add_argument("--seeds", metavar="0,1", help="the seeds (default: the config's)")
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=V1,V2",
        help="a config key and its values; repeat the flag for a grid",
    )
    parser.add_argument("--workdir", required=True, metavar="DIR", help="gets a folder per run")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="runs at once")
    parser.add_argument("--print", action="store_true", help="print the commands and run nothing")


def _axes(args: argparse.Namespace) -> dict[str, list[str]]:
    named = {"method": args.methods, "seed": args.seeds}
    axes = {}
    for text in [f"{key}={x}" for key, x in named.items() if x is not None] + args.vary:
        key, _, values = text.removeprefix("config.").partition("=")
        if not values:
            raise UserError(f"'{key}' has no values. List them, as in --vary credit.u=0.25,0.5.")
        if key in axes:
            raise UserError(f"{key} is swept twice. List all its values in one flag.")
        axes[key] = [value.strip() for value in values.split(",")]
    return axes


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    axes = _axes(args)
    if args.jobs < 1:
        raise UserError(f"--jobs must be at least 1, not {args.jobs}.")
    if "://" in args.workdir:
        raise UserError("--workdir must be a local folder. Give a gs:// path as checkpoint.dir.")

    from uniopsd.files import user_path
    from uniopsd.study.sweep import plan_jobs, run_jobs

    jobs = plan_jobs(args.config, overrides, axes, user_path(args.workdir))
    if args.print:
        yield from (shlex.join(["uniopsd", *job.arguments]) for job in jobs)
        return
    failed = []
    for result in run_jobs(jobs, args.jobs):
        failed += [result["workdir"]] * (result["status"] == "failed")
        yield result
    if failed:
        raise UserError(
            f"{len(failed)} of {len(jobs)} runs failed: {', '.join(failed)}. Read the train.log in "
            "each, mend the cause and run the same command again."
        )
