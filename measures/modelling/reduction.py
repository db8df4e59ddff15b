"""A problem of the user's, reduced to one that the solver knows."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..solver.core.budget import Budget
from ..solver.core.loop import run
from ..solver.core.options import Options
from ..solver.core.result import Result
from ..solver.core.verdict import Evidence


class Reduction(NamedTuple):
    """`work` and `guess` are as in `loop.run`. `restore` puts a Result in the user's terms."""

    work: Callable[[Budget], Evidence]
    guess: Callable[[], Any]
    restore: Callable[[Result], Result] = lambda result: result

    def result(self, options: Options) -> Result:
        shown = options.callback
        callback = shown and (lambda so_far: shown(self.restore(so_far)))
        budget = Budget(options.but(callback=callback))
        return self.restore(run(lambda: self.work(budget), budget, self.guess))
