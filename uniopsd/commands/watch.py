"""Show runs in a browser as they train: their curves, episodes, evaluations and warnings.

example:
  uniopsd watch runs/study
  uniopsd watch runs/a runs/b --port=8000
"""

import argparse
import contextlib
import os

from uniopsd.commands import Overrides, Results
from uniopsd.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a run, or a folder of runs")
    parser.add_argument("--port", type=int, default=0, metavar="N", help="default: a free one")


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    if overrides:
        raise UserError("`watch` reads each run's own config. Remove the --config flags.")
    os.environ["JAX_PLATFORMS"] = "cpu"  # A trainer may be using the accelerators.

    from uniopsd.tools.watch.server import open_server

    with open_server(args.runs, args.port) as server, contextlib.suppress(KeyboardInterrupt):
        yield {"url": f"http://127.0.0.1:{server.server_port}/"}
        server.serve_forever()
