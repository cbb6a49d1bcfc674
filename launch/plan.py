"""The same as `uniopsd plan`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["plan", *sys.argv[1:]]))
