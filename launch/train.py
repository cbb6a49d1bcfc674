"""The same as `uniopsd train`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
