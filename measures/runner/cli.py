"""The `measures` command. Exit status: 0 done, 1 a run failed, 2 bad input, 130 interrupted."""

import argparse
import io
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .. import __version__
from ..solver.support.checks import as_positive
from .catalogue import TEMPLATES


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's labels may not suit the terminal
        sys.stdout.reconfigure(errors="replace")
    try:
        return 0 if _dispatch(list(sys.argv[1:] if arguments is None else arguments)) else 1
    except (ValueError, OSError) as error:
        from .report import printable

        print(f"measures: {printable(' '.join(str(error).split()))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("measures: interrupted", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("measures", description="Optimisation over measures.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    reproduce = commands.add_parser("reproduce", help="execute the paper and build its book")
    run = commands.add_parser(
        "run",
        help="execute one notebook, or make a report on your file",
        epilog=f"Templates: {', '.join(TEMPLATES)}. `measures run NAME --help` lists parameters.",
    )
    run.add_argument("notebook", metavar="NOTEBOOK", help="a name or a path")
    sweep = commands.add_parser("sweep", help="execute a notebook for each combination in a spec")
    sweep.add_argument("spec", metavar="SPEC", type=Path, help="a YAML file")
    verify = commands.add_parser("verify", help="check a proof, and print what it proves")
    verify.add_argument("path", metavar="PATH", type=Path, help="a file from save_proof")
    for command in (reproduce, run, sweep):
        command.add_argument("out", metavar="OUT", type=Path, help="the folder to write to")
    run.add_argument("parameters", metavar="name=value", nargs="*")
    where = sweep.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", metavar="N", type=int, help="local workers; by default one per core"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler to join")
    sweep.add_argument("--timeout", metavar="SECONDS", type=float, help="the limit for each run")
    which = sweep.add_mutually_exclusive_group()
    for group, flag, text in [
        (which, "--force", "run all, even those that are up to date"),
        (which, "--keep-stale", "run only those that have no result"),
        (sweep, "--dry-run", "say what would run and why, and change nothing"),
        (sweep, "--reuse-kernels", "much faster for short runs, but they are less isolated"),
    ]:
        group.add_argument(flag, action="store_true", help=text)
    return parser


def _dispatch(arguments: list[str]) -> bool:
    """Run the command. Each imports its own heavy libraries, so that --help answers at once."""
    if (
        arguments[:1] == ["run"]
        and {"-h", "--help"} & set(arguments[2:])
        and arguments[1][:1] != "-"
    ):
        from .report import describe

        print(describe(arguments[1]))
        return True
    options = _parser().parse_args(arguments)
    if options.command == "reproduce":
        from .book import reproduce

        return reproduce(options.out)
    if options.command == "verify":
        from ..verify import verify

        print(verify(options.path, progress=True).statement)
        return True
    from .sweep.spec import read_assignment, read_spec

    if options.command == "run":
        from .report import run

        if re.match(r"\w+=", str(options.out)):
            raise ValueError(f"give the folder to write to before {options.out}")
        return run(options.notebook, options.out, dict(map(read_assignment, options.parameters)))
    from .sweep.cluster import Workers
    from .sweep.command import dry_run, sweep

    spec = read_spec(options.spec)
    if options.workers is not None:
        as_positive("--workers", options.workers)
    if options.timeout is not None:
        spec = replace(spec, timeout=as_positive("--timeout", options.timeout))
    redo = "all" if options.force else "missing" if options.keep_stale else "stale"
    if options.dry_run:
        return dry_run(spec, options.out, redo)
    workers = Workers(options.workers, options.scheduler, options.reuse_kernels)
    return sweep(spec, options.out, redo, workers)
