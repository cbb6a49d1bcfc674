"""Where a user's own environments and methods are looked for."""

import os
import sys


def import_from_here() -> None:
    """Lets modules in the current folder be found, after all that is installed."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
