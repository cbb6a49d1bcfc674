"""The same as `uniopsd play`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["play", *sys.argv[1:]]))
