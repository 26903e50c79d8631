"""The same as ``beamgym train``."""

import sys

from beamgym.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
