"""A problem as it was posed, which a result keeps so that it can write a proof."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .checks import Array
from .positions import squeezed

NO_ROWS = np.empty((0, 0))
MOST_ENTRIES = 3_000_000  # of a table, whose file is then near the checker's limit
TOO_LARGE = f"its tables have more than {MOST_ENTRIES:,} numbers"


class LossTerm(NamedTuple):
    """`factor` times one of the losses that verify.py names, with its `data`.

    `features` is a table with a row per point, or on a Box a function of a traced point. A loss of
    a matrix also has its tangent's `G`, and rows that are `known` whatever the measure.
    """

    loss: str
    features: Any
    data: Array = NO_ROWS
    factor: float = 1.0
    G: Array | None = None
    known: Array = NO_ROWS


class Posed(NamedTuple):
    """Minimise constant + the terms + the penalty, under the `options`' mass and caps.

    `rows` are the constraints on the result's points. On a `box`, they come from the options'
    rules, which take a traced point as `present` makes it.
    """

    terms: list[LossTerm]
    options: Any
    rows: list[Any]
    box: Any = None
    constant: float = 0.0
    weights: str = "non-negative"
    penalty: Any = None  # as a term's features are
    present: Callable[[Any], Any] = squeezed
    multipliers: Array | None = None  # if the result has them in another form
    is_relaxed: bool = False  # the rows are only some of the constraints, so no measure is given


def no_proof(reason: str) -> ValueError:
    return ValueError(f"there is no proof to write, since {reason}")


def beyond_reach(what: str) -> ValueError:
    return no_proof(f"the checker does not know {what}")


def table_of(row: Callable[[int], Array], count: int) -> Any:
    """Return a sparse table of so many rows, unless it is too large."""
    from scipy import sparse

    rows, entries = [], 0
    for k in range(count):
        rows.append(sparse.csr_array(row(k)[None]))
        if (entries := entries + rows[-1].nnz) > MOST_ENTRIES:
            raise no_proof(TOO_LARGE)
    return sparse.vstack(rows, "csr")


class ProofWriter:
    """write(result, path), or else the reason why there is none. The user's functions may not be
    picklable, so a pickle keeps only a reason."""

    def __init__(self, write: Callable[[Any, Any], None] | str) -> None:
        self.write = write

    def __call__(self, result: Any, path: Any) -> None:
        if isinstance(self.write, str):
            raise no_proof(self.write)
        self.write(result, path)

    def __reduce__(self) -> tuple[Any, ...]:
        lost = "a result that was pickled has lost its problem; save the proof first"
        return ProofWriter, (self.write if isinstance(self.write, str) else lost,)

    def __deepcopy__(self, _: Any) -> "ProofWriter":
        return self
