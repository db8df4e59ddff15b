"""`measures sweep`: execute a notebook once for each combination of parameters."""

from pathlib import Path

import nbformat
from pandas import DataFrame
from tqdm import tqdm

from ..files import write_atomically
from .execute import execute
from .record import recorded
from .spec import Spec


def sweep(spec: Spec, out: Path) -> bool:
    """Returns whether every run succeeded."""
    out.mkdir(parents=True, exist_ok=True)
    rows = []
    for number, parameters in enumerate(tqdm(spec.combinations(), unit="run"), start=1):
        run, name = execute(spec.notebook, parameters, spec.folder), f"run-{number:03}.ipynb"
        write_atomically(out / name, nbformat.writes(run.notebook) + "\n")
        outcome = {"status": run.status, **recorded(run.notebook), "seconds": round(run.seconds, 2)}
        rows.append(parameters | outcome | {"error": run.error, "notebook": name})
        write_atomically(out / "results.csv", DataFrame(rows).to_csv(index=False))
    print(f"Results are in {out / 'results.csv'}")
    return all(row["status"] == "ok" for row in rows)
