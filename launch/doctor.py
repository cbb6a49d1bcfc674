"""The same as `uniopsd doctor`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["doctor", *sys.argv[1:]]))
