"""The same as `uniopsd prepare`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["prepare", *sys.argv[1:]]))
