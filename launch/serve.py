"""The same as `uniopsd serve`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["serve", *sys.argv[1:]]))
