"""`python -m ablink` is the `ablink` command."""

import sys

from ablink._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
