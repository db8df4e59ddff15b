"""`measures sweep`: execute a notebook once for each combination, doing only what is needed."""

import json
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import perf_counter

import nbformat
from filelock import FileLock, Timeout
from tqdm import tqdm

from ...solver.support.files import write_atomically
from ..pages import OF_OUR_PAGES, require_own
from ..record import is_object, recorded, repetition
from ..report import printable, protect
from ..tables.writing import write_table
from .cluster import Workers, connect, outcomes
from .results import FINISHED, FORMAT, Entry, read_run, table_of
from .spec import Spec
from .store import Job, jobs_of, reason_to_run, save, write_page

REFRESH_SECONDS = 2.0
SCRATCH_PREFIX = "measures-sweep-"


class Plan:
    """What is in the folder, and what is to run. `redo` is "all", "stale" or "missing"."""

    def __init__(self, spec: Spec, out: Path, redo: str) -> None:
        self.spec, self.out, self.jobs = spec, out, jobs_of(spec)
        self.runs = {job.name: read_run(out / f"{job.name}.ipynb") for job in self.jobs}
        self.entries: list[Entry] = []
        self.to_do: dict[str, tuple[Job, str]] = {}  # each with its reason
        for job in self.jobs:
            run = self.runs[job.name]
            reason = reason_to_run(job, run, spec.folder)
            stale = run.stamp if run and reason else None
            self.entries.append(Entry(job.name, job.parameters, stale))
            has_result = run is not None and run.outcome["status"] in FINISHED
            if redo == "all" or (reason and not (redo == "missing" and has_result)):
                self.to_do[job.name] = job, reason or "forced"

    def __str__(self) -> str:
        kept = [entry for entry in self.entries if entry.name not in self.to_do]
        stale = sum(entry.stale is not None for entry in kept)
        parts = [f"{len(kept) - stale} up to date", *[f"{stale} stale but kept"] * bool(stale)]
        return f"{len(self.jobs)} runs: {', '.join(parts)}, {len(self.to_do)} to do"

    def publish(self) -> None:
        """Write the table and its page. The old page goes first, so that the two never disagree."""
        from .summary import over_replicates, summary_page

        table = table_of(self.entries, self.runs, as_text=True)
        means = over_replicates(table)
        values = (pair for run in self.runs.values() if run for pair in run.values.items())
        objects = list({name: None for name, value in values if is_object(value)})
        page = summary_page(table, means, objects, self.spec)
        (self.out / "index.html").unlink(missing_ok=True)
        write_table(table, self.out / "results.csv")
        if means is None:
            (self.out / "means.csv").unlink(missing_ok=True)
        else:
            write_table(means, self.out / "means.csv")
        write_atomically(self.out / "index.html", page)


def dry_run(spec: Spec, out: Path, redo: str) -> bool:
    plan = Plan(spec, out, redo)
    print(plan)
    for job, reason in plan.to_do.values():
        print(printable(f"  {job.parameters}: {reason}"))
    return True


def sweep(spec: Spec, out: Path, redo: str, workers: Workers) -> bool:
    """Do the runs that are due, and return whether every run has succeeded."""
    with _sole_use(out) as scratch:
        plan = Plan(spec, out, redo)
        inputs = {path for job in plan.jobs for path in job.sources.values()}
        protect(inputs, out, ["results.csv", "means.csv", "index.html", "sweep.json"])
        _require_own_files(out)
        print(plan, flush=True)
        listing = ",\n".join(map(json.dumps, plan.entries))
        write_atomically(out / "sweep.json", f'{{"format": {FORMAT}, "runs": [\n{listing}\n]}}\n')
        for name, run in plan.runs.items():  # pages are not kept in a repository, nor in format 1
            if run and not (out / f"{name}.html").exists():
                write_page(out / f"{name}.ipynb", nbformat.read(out / f"{name}.ipynb", 4))
        try:
            if plan.to_do:
                _carry_out(plan, workers, scratch)
        except KeyboardInterrupt:
            print("\nThe finished runs are saved. The same command will do the rest.", flush=True)
            raise
        finally:
            plan.publish()
    return _report(plan)


def _require_own_files(out: Path) -> None:
    require_own(out / "index.html", f"Sweep{OF_OUR_PAGES}")
    require_own(out / "results.csv", ",error,notebook")
    require_own(out / "means.csv", "runs done,runs failed")
    require_own(out / "sweep.json", '{"format": ')


def _carry_out(plan: Plan, workers: Workers, scratch: str) -> None:
    jobs, out, warned = [job for job, _ in plan.to_do.values()], plan.out, False
    plan.publish()  # what is stale is marked as such before anything runs
    with connect(workers, len(jobs), scratch) as (client, order):
        if not client.nthreads():
            print("The scheduler has no workers yet; waiting for one.", flush=True)
        due, finished = perf_counter() + REFRESH_SECONDS, outcomes(client, order, plan.spec, jobs)
        for job, outcome in tqdm(finished, total=len(jobs), unit="run"):
            save(out, job, outcome, plan.spec.folder)
            plan.runs[job.name] = read_run(out / f"{job.name}.ipynb")
            distinct = {(k, str(value)): k for k, value in recorded(outcome.execution.notebook)}
            times = Counter(distinct.values())
            if not warned and (repeated := [name for name in times if times[name] > 1]):
                tqdm.write(printable(f"Warning: {repetition(repeated)}"))
                warned = True
            if (now := perf_counter()) > due:  # rewriting a long table must not take over
                plan.publish()
                due = perf_counter() + max(REFRESH_SECONDS, 20 * (perf_counter() - now))


def _report(plan: Plan) -> bool:
    outcomes = [(job, run.outcome) for job in plan.jobs if (run := plan.runs[job.name])]
    failures = [(job, outcome) for job, outcome in outcomes if outcome["status"] not in FINISHED]
    for job, outcome in failures[:5]:
        print(printable(f"{outcome['status']}: {job.parameters}: {outcome['error']}")[:300])
    files = f"Read {plan.out / 'index.html'} and {plan.out / 'results.csv'}"
    print(f"{len(failures)} failed. " * bool(failures) + files)
    return not failures


@contextmanager
def _sole_use(out: Path) -> Iterator[str]:
    """Lock the folder, clear what a killed sweep left, and make a place for temporary files.

    The lock is the operating system's, so it ends with the process.
    """
    out.mkdir(parents=True, exist_ok=True)
    lock, note = FileLock(out / ".lock"), out / ".scratch"
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"another sweep is using {out}; wait for it, or give another folder"
        ) from None
    try:
        for draft in out.glob(".*.part"):
            draft.unlink(missing_ok=True)
        _clear_scratch(note)
        scratch = tempfile.mkdtemp(prefix=SCRATCH_PREFIX)
        write_atomically(note, Path(scratch).name)
        yield scratch
    finally:
        _clear_scratch(note)
        lock.release()


def _clear_scratch(note: Path) -> None:
    """Delete the folder that the note names. Anyone could have written that, so it must be ours."""
    with suppress(OSError, ValueError):
        name = Path(note.read_text()).name
        if name.startswith(SCRATCH_PREFIX):
            shutil.rmtree(Path(tempfile.gettempdir(), name), ignore_errors=True)
        note.unlink()
