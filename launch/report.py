"""The same as `uniopsd report`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["report", *sys.argv[1:]]))
