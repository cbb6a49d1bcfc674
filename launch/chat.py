"""The same as `uniopsd chat`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["chat", *sys.argv[1:]]))
