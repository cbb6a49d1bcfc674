"""The same as `uniopsd credit`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["credit", *sys.argv[1:]]))
