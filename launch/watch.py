"""The same as `uniopsd watch`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["watch", *sys.argv[1:]]))
