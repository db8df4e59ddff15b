"""The one cache. A solver asks several things of one measure, and they share their first part."""

from collections.abc import Callable
from typing import Any

import numpy as np


class Recent:
    """A function of arrays that remembers its last `count` answers.

    Nothing is copied, so neither the arguments nor the answers may be changed afterwards. An object
    must not wrap a method of its own: that cycle would keep its arrays until a garbage collection.
    """

    def __init__(self, function: Callable[..., Any], count: int = 1) -> None:
        self._function, self._count = function, count
        self._calls: list[tuple[tuple[np.ndarray, ...], Any]] = []

    def __call__(self, *arrays: np.ndarray) -> Any:
        for known, answer in self._calls:
            if all(map(_same, known, arrays)):
                return answer
        answer = self._function(*arrays)
        self._calls = [(arrays, answer), *self._calls[: self._count - 1]]
        return answer


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a is b or (a.shape == b.shape and a.dtype == b.dtype and bool((a == b).all()))
