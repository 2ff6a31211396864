"""`python -m d2d_bench` is the `d2d-gym` command."""

import sys

from d2d_bench.cli import main

if __name__ == "__main__":
    sys.exit(main())
