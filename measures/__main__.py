"""`python -m measures` is the `measures` command."""

from .runner.cli import main

if __name__ == "__main__":
    status = main()
    # If Ctrl-C came during an `exec`, as it may while a library is imported, CPython takes it for
    # unhandled, and would end by that signal and not with our status. Another `exec` clears that.
    exec("")
    raise SystemExit(status)
