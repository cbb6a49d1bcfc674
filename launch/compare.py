"""The same as `uniopsd compare`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["compare", *sys.argv[1:]]))
