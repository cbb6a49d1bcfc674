"""The same as `uniopsd export`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["export", *sys.argv[1:]]))
