"""The same as `uniopsd imitate`."""

import sys

from uniopsd.cli import main

if __name__ == "__main__":
    sys.exit(main(["imitate", *sys.argv[1:]]))
