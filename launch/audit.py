"""The same as `uniopsd audit`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["audit", *sys.argv[1:]]))
