"""Runs the command line as `python -m hpcsim`."""

from hpcsim.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
