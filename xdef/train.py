"""``python -m xdef.train``. In Python, call `xdef.fit`."""

import sys

from xdef._commands import main

__all__: list[str] = []

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
