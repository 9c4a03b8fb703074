"""``python -m strucvol``."""

import sys

from strucvol.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
