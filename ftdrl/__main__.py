"""`python -m ftdrl`."""

import sys

from ftdrl.cli import main

if __name__ == "__main__":
    sys.exit(main())
