"""``python -m xdef``."""

import sys

from xdef._commands import main

if __name__ == "__main__":
    sys.exit(main())
