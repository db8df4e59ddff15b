"""The `measures` command. Exit status: 0 done, 1 a run failed, 2 bad input."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .. import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        return 0 if _dispatch(options) else 1
    except (ValueError, OSError) as error:
        print(f"measures: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nmeasures: interrupted", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("measures", description="Optimisation over measures.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    reproduce = commands.add_parser("reproduce", help="execute the paper and build its book")
    reproduce.add_argument("out", metavar="OUT", type=Path, help="the folder to write to")

    run = commands.add_parser("run", help="execute one notebook")
    run.add_argument("notebook", metavar="NOTEBOOK", help="a name or a path")
    run.add_argument("out", metavar="OUT", type=Path, help="the folder to write to")
    run.add_argument("parameters", metavar="name=value", nargs="*")

    sweep = commands.add_parser("sweep", help="execute a notebook for each combination in a spec")
    sweep.add_argument("spec", metavar="SPEC", type=Path, help="a YAML file")
    sweep.add_argument("out", metavar="OUT", type=Path, help="the folder to write to")
    return parser


def _dispatch(options: argparse.Namespace) -> bool:
    """Each command imports its own heavy libraries, so that --help answers at once."""
    if options.command == "reproduce":
        from .book import reproduce

        return reproduce(options.out)
    if options.command == "run":
        from .report import run
        from .spec import read_assignment

        return run(options.notebook, options.out, dict(map(read_assignment, options.parameters)))
    from .spec import read_spec
    from .sweep import sweep

    return sweep(read_spec(options.spec), options.out)
