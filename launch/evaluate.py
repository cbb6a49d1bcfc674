"""The same as `uniopsd evaluate`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
