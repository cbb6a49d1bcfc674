import sys

from uniopsd.cli import main

sys.exit(main())
