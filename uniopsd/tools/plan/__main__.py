"""The process that compiles. It reads a JSON request and prints the answer."""

import json
import logging
import sys

from uniopsd.errors import UserError
from uniopsd.settings import freeze
from uniopsd.tools.plan.account import account, set_up
from uniopsd.tools.plan.hardware import parse_hardware
from uniopsd.tools.plan.roofline import Lengths


def main() -> None:
    request = json.load(sys.stdin)
    logging.basicConfig(format="%(message)s", force=True)
    logging.getLogger("uniopsd").setLevel(request["log_level"])
    try:
        setup = set_up(freeze(request["config"], stored=True), parse_hardware(request["hardware"]))
        answer = account(setup, request["lengths"] and Lengths(*request["lengths"]))
    except UserError as error:
        answer = {"refusal": str(error)}
    except KeyboardInterrupt:  # The parent got it too, and says so.
        return
    print("\n" + json.dumps(answer))


if __name__ == "__main__":
    main()
