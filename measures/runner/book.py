"""`measures reproduce`: execute the book's chapters side by side, and bind them."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from threading import Event

import nbformat
from dask.system import CPU_COUNT
from tqdm import tqdm

from ..solver.support.files import write_atomically
from .binding import bind
from .catalogue import read_notebook, shipped
from .notebook.execute import Conditions, Execution, execute
from .pages import require_own
from .sweep.worker import THREAD_LIMITS


def reproduce(out: Path) -> bool:
    """Execute the chapters and build the book. Return whether all of that worked."""
    chapters = shipped("notebooks")
    if (out / "notebooks").resolve() in {path.parent for path in chapters.values()}:
        raise ValueError(f"{out} holds the notebooks' sources; give another folder, such as out")
    require_own(out / "index.html", "Optimisation over measures</title>")
    out.mkdir(parents=True, exist_ok=True)
    failed = False
    with tqdm(total=len(chapters), unit="chapter", disable=None, leave=False) as bar:
        for count, (name, run) in enumerate(side_by_side(chapters, out), start=1):
            write_atomically(out / "notebooks" / f"{name}.ipynb", nbformat.writes(run.notebook))
            outcome = f"{run.seconds:.0f} s" if run.status == "ok" else f"FAILED: {run.error}"
            with bar.external_write_mode():
                print(f"[{count}/{len(chapters)}] {name}: {outcome}", flush=True)
            bar.update()
            failed |= run.status != "ok"
    print("binding the book ...", flush=True)
    if not bind([out / "notebooks" / f"{name}.ipynb" for name in chapters], out) or failed:
        return False
    print(f"\nRead {out / 'index.html'}")
    print(f"The figures are in {out / 'figures'}, the notebooks in {out / 'notebooks'}")
    return True


def side_by_side(scripts: Mapping[str, Path], folder: Path) -> Iterator[tuple[str, Execution]]:
    """Yield each notebook as it finishes. They run in `folder`, one to a core, and from the last to
    the first: the early chapters are short, so no core waits long at the end."""
    abandoned = Event()
    conditions = Conditions(None, dict.fromkeys(THREAD_LIMITS, "1"), abandoned.is_set)
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        try:
            names = {
                pool.submit(execute, read_notebook(path), {}, folder, conditions): name
                for name, path in reversed(list(scripts.items()))
            }
            for future in as_completed(names):
                yield names[future], future.result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
