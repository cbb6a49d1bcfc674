"""The same as `uniopsd sweep`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
