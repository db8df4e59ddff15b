"""Tables of candidate runs. Remove the forbidden rows with pandas."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from ...solver.support.checks import as_count, as_positive, read_interval
from ...solver.support.limits import require_memory

if TYPE_CHECKING:
    from pandas import DataFrame


def factorial(
    factors: Mapping[str, Any] | None = None, /, levels: int | Mapping[str, int] = 3, **named: Any
) -> "DataFrame":
    """List every combination of the factors' levels, the last factor changing fastest.

    A tuple (low, high) is a range, with `levels` evenly spaced values: one count, or one per
    factor. A list gives the values themselves, numbers or labels.

    >>> from measures import factorial
    >>> factorial(temp=(100, 200), catalyst=["Pt", "Ni"], levels=2).values.tolist()
    [[100.0, 'Pt'], [100.0, 'Ni'], [200.0, 'Pt'], [200.0, 'Ni']]
    """
    import pandas as pd

    given = dict(factors or {}) | named
    if not given:
        raise ValueError("factorial needs a factor, as in factorial(temp=(100, 200), levels=5)")
    counts = dict(levels) if isinstance(levels, Mapping) else dict.fromkeys(given, levels)
    for name in counts.keys() - given.keys():
        raise ValueError(f"levels names {name!r}, which is not one of the factors {list(given)}")
    columns = {}
    for name, values in given.items():
        if isinstance(values, tuple) and not any(isinstance(value, str) for value in values):
            if len(values) != 2:
                raise ValueError(f"{name} is {values}; give (low, high), or the levels as a list")
            count = as_count("levels", counts.get(name, 3))
            require_memory(f"{count:,} levels of {name}", 8.0 * count)
            # Rounding keeps 0.30000000000000004 off the run sheet.
            low, high = read_interval(name, values)
            values = np.linspace(low, high, count).round(14 - int(np.log10(max(-low, high))))
        is_list = np.iterable(values) and not isinstance(values, str)
        column = pd.Series(list(values) if is_list else [values])
        if column.isna().any() or column.duplicated().any():
            raise ValueError(f"factor {name!r} has a missing or repeated level; list each once")
        if len(column) < 2:
            raise ValueError(f"factor {name!r} has only one level or none; give it at least two")
        columns[name] = column
    size = math.prod(map(len, columns.values()))
    require_memory(f"a factorial of {size:.3g} runs", 16.0 * size * len(columns))
    return pd.MultiIndex.from_product(list(columns.values()), names=list(columns)).to_frame(False)


def simplex_lattice(components: Sequence[str] | int, steps: int, total: float = 1) -> "DataFrame":
    """List every mixture whose components are multiples of total / steps, and add up to `total`.

    >>> from measures import simplex_lattice
    >>> simplex_lattice(["oil", "water"], steps=2, total=100).values.tolist()
    [[0.0, 100.0], [50.0, 50.0], [100.0, 0.0]]
    """
    import pandas as pd

    if isinstance(components, int | np.integer):
        components = [f"x{i + 1}" for i in range(components)]
    names, steps, total = list(components), as_count("steps", steps), as_positive("total", total)
    if isinstance(components, str) or len(set(names)) < max(len(names), 2) or steps < 1:
        raise ValueError("give a list of two or more different components, and at least one step")
    places, bars = steps + len(names) - 1, len(names) - 1
    size = math.comb(places, bars)
    require_memory(f"a lattice of {size:.3g} mixtures", 100.0 * size * len(names))
    cuts = np.array(list(combinations(range(places), bars)))
    parts = np.diff(cuts, prepend=-1, append=places) - 1
    return pd.DataFrame(parts * total / steps, columns=names)
