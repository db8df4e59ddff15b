"""How the runs of an exact design are grouped, and what that does to their errors.

Each block adds an effect of its own to its runs. We treat those effects as further parameters, of
no interest. A fixed effect is wholly unknown. A random one, whose variance is eta times the
noise's, comes with the prior information 1 / eta. Eliminating them leaves X' inv(V) X for the
others, where V is the covariance of the runs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...solver.support.checks import Array, Index, as_count, as_positive, suggestion


@dataclass(frozen=True)
class BlockEffects:
    """`columns` has their regressors for each run, and `precision` their prior information."""

    columns: Array
    precision: float

    @classmethod
    def of(cls, block: Index, ratio: float, has_intercept: bool) -> "BlockEffects":
        """Return the effects of these blocks. An infinite ratio means fixed effects, which beside
        an intercept sum to zero."""
        columns = np.eye(block.max() + 1)[block]
        if ratio == 0:
            return cls(columns[:, :0], 0.0)
        if ratio == np.inf and has_intercept:
            columns = (columns - columns.mean(axis=0))[:, 1:]
        return cls(np.ascontiguousarray(columns), 1 / ratio)

    def whitened(self, X: Array) -> Array:
        """Return rows that would give the same information if they were independent."""
        if not self.columns.size:
            return X
        directions, lengths, _ = np.linalg.svd(self.columns, full_matrices=False)
        kept = np.sqrt(self.precision / (self.precision + lengths**2))
        left = X - (directions * (1 - kept)) @ (directions.T @ X)
        return left * (np.abs(left) > 1e-13 * np.abs(X).max(axis=0))  # rounding is no information


def has_intercept(X: Array) -> bool:
    """Tell whether some combination of the columns is constant, as in a model for a blend."""
    X = X / np.maximum(np.abs(X).max(axis=0), 1e-300)
    return bool(np.abs(X @ np.linalg.lstsq(X, np.ones(len(X)))[0] - 1).max() < 1e-6)


def read_ratio(given: Any) -> float:
    return np.inf if given in (None, np.inf) else as_positive("variance_ratio", given, or_zero=True)


class Layout:
    """The arguments of `Design.exact` that shape the run sheet. `block` has each run's."""

    def __init__(
        self,
        factors: list[Any],
        n_runs: int,
        blocks: Any,
        hard_to_change: Any,
        variance_ratio: Any,
        centre_points: int,
        spacing: Any,
    ) -> None:
        self.n_runs, self.has_blocks = n_runs, blocks is not None
        self.sizes = _read_sizes(blocks, n_runs)
        self.block = np.repeat(np.arange(len(self.sizes)), self.sizes)
        hard = [hard_to_change] if isinstance(hard_to_change, str) else hard_to_change
        self.hard = known_factors("hard_to_change", [] if hard is None else list(hard), factors)
        self._may_swap_sizes = bool(self.hard) and not np.iterable(blocks)
        if not self.has_blocks and (self.hard or variance_ratio is not None):
            raise ValueError(
                "hard_to_change and variance_ratio need blocks=, the sizes of the blocks"
            )
        is_default = bool(self.hard) and variance_ratio is None
        self.ratio = 1.0 if is_default else read_ratio(variance_ratio) if self.has_blocks else 0.0
        if self.hard and self.ratio == np.inf:
            raise ValueError(
                f"fixed blocks would hide {self.hard[0]!r}; give a finite variance_ratio"
            )
        self.centres = self._place_centres(as_count("centre_points", centre_points))
        given = spacing if isinstance(spacing, Mapping) else dict.fromkeys(factors, spacing)
        given = {} if spacing is None else given
        known_factors("spacing", list(given), factors)
        self.spacing = {name: as_positive("spacing", least) for name, least in given.items()}

    @property
    def is_plain(self) -> bool:
        return not (self.has_blocks or len(self.centres) or self.spacing)

    def order(self, rng: np.random.Generator) -> tuple[Index, Index]:
        """Return a random order of the runs that keeps each block together, and the blocks' numbers
        in that order. Sizes that may be a schedule keep their places."""
        within, turns = rng.permutation(self.n_runs), np.arange(len(self.sizes))
        for size in [None] if self._may_swap_sizes else sorted(set(self.sizes)):
            alike = np.flatnonzero([size in (None, own) for own in self.sizes])
            turns[alike] = rng.permutation(alike)
        order = np.lexsort([within, turns[self.block]])
        return order, turns[self.block[order]] + 1

    def _place_centres(self, count: int) -> Index:
        """Return which runs are at the centre. They go round the blocks in turn."""
        if count >= self.n_runs:
            raise ValueError(f"centre_points is {count}, but they are among the {self.n_runs} runs")
        if count and self.hard:
            raise ValueError(
                f"centre points would fix {self.hard[0]!r} for their whole blocks; add a block of "
                "them to the sheet instead"
            )
        within = np.arange(self.n_runs) - np.searchsorted(self.block, self.block)
        return np.argsort(within, kind="stable")[:count]


def _read_sizes(blocks: Any, n_runs: int) -> list[int]:
    if blocks is None:
        return [n_runs]
    if not np.iterable(blocks):
        count = as_count("blocks", blocks)
        if not 1 <= count <= n_runs:
            raise ValueError(f"{n_runs} runs cannot make {count} blocks")
        return [len(part) for part in np.array_split(np.arange(n_runs), count)]
    sizes = [as_count(f"the size of block {k}", size) for k, size in enumerate(blocks, start=1)]
    if 0 in sizes:
        raise ValueError(f"block {sizes.index(0) + 1} has no runs; leave it out")
    if sum(sizes) != n_runs:
        raise ValueError(f"the blocks have {sum(sizes)} runs in all, but n_runs is {n_runs}")
    return sizes


def known_factors(argument: str, names: list[Any], factors: list[Any]) -> list[Any]:
    for name in names:
        if name not in factors:
            raise ValueError(f"{argument} names no factor {name!r}; {suggestion(name, factors)}")
    return list(dict.fromkeys(names))
