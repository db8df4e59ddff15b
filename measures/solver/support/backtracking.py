"""The one backtracking search, and the one rule for when two values differ by rounding alone."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

SUFFICIENT = 1e-4  # the share of the promised decrease that a step must deliver (Armijo's test)
SHORTEST = 1e-10  # the share of a step below which a search gives up


def backtrack(
    attempt: Callable[[float], T | None],
    length: float = 1.0,
    shrink: float = 0.5,
    shortest: float = SHORTEST,
) -> T | None:
    """Return attempt(length) at the first of ever shorter lengths where that is not None.

    >>> backtrack(lambda length: length if length < 0.2 else None)
    0.125
    """
    while length > shortest:
        if (found := attempt(length)) is not None:
            return found
        length *= shrink
    return None


def value_noise(value: float, scale: float = 0.0) -> float:
    """Return the change in a value that may be rounding error. `scale` is the integral of
    |gradient|, through which the rounding of the weights reaches the value."""
    return 1e-14 * abs(value) + 1e-12 * scale
