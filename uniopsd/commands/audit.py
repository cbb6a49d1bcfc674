"""Not built yet.

example:
  uniopsd audit
"""

import argparse

from uniopsd.commands import Overrides, Results
from uniopsd.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(args: argparse.Namespace, overrides: Overrides) -> Results:
    raise UserError("Not built yet.")
