"""`measures sweep`: execute a notebook once for each combination, doing only what is missing."""

import json
from pathlib import Path
from time import perf_counter
from typing import Any

from tqdm import tqdm

from ..basics.files import write_atomically
from .report import printable, protect
from .spec import Spec
from .store import Job, jobs_of, load, save

OWN_COLUMNS = ("status", "value", "gap", "seconds", "error", "notebook")
REFRESH_SECONDS = 2.0


def sweep(spec: Spec, out: Path, workers: int | None = None, scheduler: str | None = None) -> bool:
    """Returns whether every run succeeded."""
    jobs = jobs_of(spec)
    protect(
        {path for job in jobs for path in job.sources.values()}, out, ["results.csv", "index.html"]
    )
    out.mkdir(parents=True, exist_ok=True)
    for draft in out.glob(".*.part"):  # left by a kill
        draft.unlink(missing_ok=True)
    done = {}
    for job in jobs:
        stored = load(out / f"{job.name}.ipynb")
        if stored and stored["key"] == job.key and stored["status"] == "ok":
            done[job.name] = stored
    missing = list({job.name: job for job in jobs if job.name not in done}.values())
    print(
        f"{len(jobs)} runs: {len(jobs) - len(missing)} up to date, {len(missing)} to do", flush=True
    )
    if missing:
        _carry_out(spec, out, jobs, missing, done, workers, scheduler)
    from .summary import summary_page

    write_atomically(
        out / "index.html",
        summary_page(_write_results(out, jobs, done), [_column(n) for n in spec.grid]),
    )
    failures = [job for job in jobs if done[job.name]["status"] != "ok"]
    for job in failures[:5]:
        print(
            printable(f"{done[job.name]['status']}: {job.parameters}: {done[job.name]['error']}")[
                :300
            ]
        )
    print(
        f"{len(failures)} failed. " * bool(failures)
        + f"Read {out / 'index.html'} and {out / 'results.csv'}"
    )
    return not failures


def _carry_out(
    spec: Spec,
    out: Path,
    jobs: list[Job],
    missing: list[Job],
    done: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
) -> None:
    from .cluster import connect, outcomes

    with connect(scheduler, workers, len(missing)) as (client, threads):
        if not client.nthreads():
            print("The scheduler has no workers yet; waiting for one.", flush=True)
        due = 0.0
        try:
            runs = outcomes(client, threads, spec.notebook, missing, spec.timeout)
            for job, outcome in tqdm(runs, total=len(missing), unit="run"):
                done[job.name] = save(out, job, *outcome)
                if (now := perf_counter()) > due:  # rewriting a long table must not take over
                    _write_results(out, jobs, done)
                    due = perf_counter() + max(REFRESH_SECONDS, 20 * (perf_counter() - now))
        except KeyboardInterrupt:
            _write_results(out, jobs, done)
            print(f"\n{len(done)} runs are saved. The same command will do the rest.", flush=True)
            raise


def _write_results(out: Path, jobs: list[Job], done: dict[str, Any]) -> Any:
    from pandas import DataFrame

    from ..tables.writing import write_table

    rows = []
    for job in jobs:
        row = {
            _column(name): json.dumps(v) if isinstance(v, list | dict) else v
            for name, v in job.parameters.items()
        }
        outcome = done.get(job.name, {"status": "pending"})
        values = dict(outcome.get("recorded", []))
        row |= {
            "status": outcome["status"],
            "value": values.pop("value", None),
            "gap": values.pop("gap", None),
        }
        row["seconds"] = outcome.get("seconds")
        for name, value in values.items():
            row[f"recorded_{name}" if name in row or name in OWN_COLUMNS else name] = value
        rows.append(row)
    table = DataFrame(rows)
    table["error"] = [done.get(job.name, {}).get("error") for job in jobs]
    table["notebook"] = [f"{job.name}.ipynb" if job.name in done else None for job in jobs]
    write_table(table, out / "results.csv")
    return table


def _column(parameter: str) -> str:
    return f"parameter_{parameter}" if parameter in OWN_COLUMNS else parameter
