"""`python -m measures` is the `measures` command."""

from .runner.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
