"""The expected cost of a Poisson process Z, as a functional of its intensity mu.

    f(mu) = E cost(Z),    d_f(x, mu) = E [cost(Z + x) - cost(Z)].

Neither has a closed form, so both are simulated. A *draw* is one realisation, with its cost and its
difference at every point. All the differences share the realisation, so that their common noise
cancels when points are compared.

>>> from measures import minimize
>>> f = PoissonFunctional([0.0, 1.0], lambda z: 1.0 * (0 not in z) + 1.0 * (1 not in z))
>>> best = minimize(f, mass=2)  # the chance of missing each point is exp(-its weight)
>>> best.converged, bool(abs(best.value - 2 * np.exp(-1)) < 3 * best.standard_error)
(True, True)
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..solver.core.measure import ContinuousSpace
from ..solver.core.sums import Summable
from ..solver.support.checks import Array, Index, as_count, as_points, as_weights
from ..solver.support.limits import OutOfTime, check_time, require_memory
from ..solver.support.positions import evenly
from ..solver.support.threads import blocks_of

MOST_TRIALS, POINTS_PER_TRIAL = 24, 5  # realisations from which a draw picks one
CHECKED_SIZES, CHECKED_POINTS = (0, 1, 3, 10), 8  # realisations that test `add_one`, and where
BLOCK = 2**20  # points that are drawn at a time
AGREEMENT = 1e-6  # of the costs, between `add_one` and `cost`

Trial = tuple[list[Any], list[Any]]  # the arguments of `cost`, and the mark of an added point


class PoissonFunctional(Summable):
    """The expected cost of a Poisson process whose intensity is a measure on `points`.

    cost(z)
        One number. `z` is shaped like `points`, with a row for each point of a realisation. It may
        be empty, and may repeat a point.
    add_one(z)
        cost(z + x) - cost(z), for all the points x at once. It only saves time.
    marks(rng, n)
        Draws n independent marks, along its first axis. The cost is then cost(z, m), and the
        differences are add_one(z, m, new), where `new` has a mark for each of the points.
    seed
        The same seed gives the same answers.
    """

    is_simulated = is_pure = True

    def __init__(
        self,
        points: ArrayLike,
        cost: Callable[..., Any],
        add_one: Callable[..., Any] | None = None,
        marks: Callable[[np.random.Generator, int], Any] | None = None,
        seed: int | None = 0,
    ) -> None:
        if isinstance(points, ContinuousSpace):
            raise TypeError("a PoissonFunctional needs finitely many points, such as grid(...)")
        if not (callable(cost) and all(f is None or callable(f) for f in (add_one, marks))):
            raise TypeError("cost must be a function, and so must add_one and marks, if given")
        self.points, self._cost_of, self._add_one = as_points("points", points), cost, add_one
        self._marks, self.seed = marks, None if seed is None else as_count("seed", seed)
        self.draws_by_point, rng = add_one is None, np.random.default_rng(0)
        for size in CHECKED_SIZES:
            self._check(*self._marked(rng.choice(self.points, size), rng))

    def value(self, weights: ArrayLike, draws: int = 1000) -> float:
        """Return the mean cost of so many realisations."""
        intensity, rng = self._read(weights, draws)
        return float(np.mean([self._cost(*z) for z, _ in self._simulated(intensity, draws, rng)]))

    def gradient(self, weights: ArrayLike, draws: int = 1000) -> Array:
        """Return the mean difference at each point, over so many realisations."""
        intensity, rng = self._read(weights, draws)
        return np.asarray(sum(self.draw(intensity, rng)[1] for _ in range(draws))) / draws

    def draw(
        self, weights: Array, rng: np.random.Generator, index: Index | slice = slice(None)
    ) -> tuple[float, Array]:
        """Return unbiased estimates of the value, and of the gradient at `index`, from one draw.

        Most of a gradient's noise comes from rare realisations, such as those that leave a cluster
        of customers with no point at all. Their cost gives them away, and one cost is far cheaper
        than all the differences. So we simulate several, pick one with a chance that grows with how
        unusual its cost is, and divide by that chance (importance sampling).
        """
        count = min(len(weights) // POINTS_PER_TRIAL + 1, MOST_TRIALS)
        trials = self._simulated(weights, count, rng)
        costs = np.array([self._cost(*realisation) for realisation, _ in trials])
        chances = _by_rarity(costs)
        k = int(np.searchsorted(np.cumsum(chances[:-1]), rng.random()))
        if self._add_one is None:
            differences = self._costs_with(*trials[k], index) - costs[k]
        else:
            differences = self._added(*trials[k])[index]
        return float(costs.mean()), differences / (count * chances[k])

    def _read(self, weights: ArrayLike, draws: int) -> tuple[Array, np.random.Generator]:
        if as_count("draws", draws) == 0:
            raise ValueError("draws must be at least 1")
        return as_weights("weights", weights, len(self.points)), np.random.default_rng(self.seed)

    def _simulated(self, weights: Array, count: int, rng: np.random.Generator) -> list[Trial]:
        """Return so many realisations. Each has a Poisson number of independent points."""
        ladder = np.cumsum(weights)
        size = ladder[-1] * (count + 2) * self.points[:1].nbytes  # the cost gets copies
        require_memory(f"simulating a mass of {ladder[-1]:.3g}", size, "Use less mass")
        # NumPy changes its method at a mean of 10, so the last bits must not decide which it uses.
        ends = np.cumsum(rng.poisson(float(f"{ladder[-1]:.12g}"), count)).tolist()
        z = np.empty((ends[-1], *self.points.shape[1:]))
        for block in blocks_of(len(z), BLOCK):  # which also checks the time
            shares = rng.random(len(z[block]))
            z[block] = self.points[np.searchsorted(ladder[:-1], ladder[-1] * shares, "right")]
        return [self._marked(z[first:last], rng) for first, last in pairwise([0, *ends])]

    def _marked(self, z: Array, rng: np.random.Generator) -> Trial:
        """Give the points their marks. An added point has the same mark wherever it is added, so
        that noise cancels too."""
        if self._marks is None:
            return [z], []
        marks = np.asarray(self._marks(rng, len(z) + 1))
        if marks.shape[:1] != (len(z) + 1,):
            raise ValueError(
                f"marks(rng, {len(z) + 1}) has shape {marks.shape}; give a row for each mark"
            )
        return [z, marks[:-1]], [marks[-1:]]

    def _costs_with(self, realisation: list[Any], new: list[Any], index: Index | slice) -> Array:
        """Return the cost once each of these points is added."""
        z, *marks = map(np.concatenate, zip(realisation, [self.points[:1], *new], strict=True))
        costs = np.empty(len(points := self.points[index]))
        for k, point in enumerate(points):
            z[-1] = point
            costs[k] = self._cost(z, *marks)
        return costs

    def _cost(self, *realisation: Any) -> float:
        cost = _call("cost", self._cost_of, *realisation)
        if not isinstance(cost, float):
            number = np.asarray(cost)
            if number.size != 1 or number.dtype.kind not in "biuf":
                raise _fault(f"cost must give one real number, but gave {cost!r}", realisation)
            cost = float(number.item())
        if not -np.inf < cost < np.inf:
            raise _fault(f"cost must be finite, but is {cost}", realisation)
        return cost

    def _added(self, realisation: list[Any], new: list[Any]) -> Array:
        size = len(self.points)
        each = [np.repeat(mark, size, axis=0) for mark in new]
        differences = np.asarray(_call("add_one", self._add_one, *realisation, *each))
        if differences.shape != (size,) or differences.dtype.kind not in "biuf":
            shown = f"{differences.dtype} of shape {differences.shape}"
            raise _fault(f"add_one must give {size} numbers, but gave {shown}", realisation)
        if not np.isfinite(differences).all():
            point = np.isfinite(differences).argmin()
            raise _fault(f"add_one is {differences[point]} at points[{point}]", realisation)
        return differences.astype(float)

    def _check(self, realisation: list[Any], new: list[Any]) -> None:
        """Try the cost on one realisation, and compare `add_one` with it at a few points."""
        cost = self._cost(*realisation)
        if self._add_one is None:
            return
        given = self._added(realisation, new)
        index = np.r_[evenly(len(given), CHECKED_POINTS), given.argmin(), given.argmax()]
        costs = self._costs_with(realisation, new, index)
        margin = AGREEMENT * (abs(cost) + np.abs(costs))
        for k in np.flatnonzero(np.abs(given[index] - (costs - cost)) > margin)[:1]:
            raise _fault(
                f"add_one gives {given[index[k]]:.8g} at points[{index[k]}], but adding that point "
                f"changes cost by {costs[k] - cost:.8g}",
                realisation,
            )


def _by_rarity(costs: Array) -> Array:
    """Return a chance for each cost. They are nearly equal, unless some costs are outliers."""
    distances = np.abs(costs - np.sort(costs)[len(costs) // 2])
    usual = max(np.sort(distances)[len(costs) // 2], distances.mean() / 4) or 1.0
    rarities = np.hypot(distances, usual)
    return rarities / rarities.sum()


def _call(name: str, function: Any, *arguments: Any) -> Any:
    """Call the user's function on copies. If it fails, say on which realisation."""
    check_time()
    try:
        return function(*[argument.copy() for argument in arguments])
    except (OutOfTime, MemoryError, SystemError):
        raise
    except Exception as error:
        raise _fault(f"{name} raised {error!r}", arguments[:2]) from error


def _fault(what: str, realisation: Any) -> ValueError:
    z, *marks = (np.array2string(part, threshold=40, precision=6) for part in realisation)
    if len(realisation[0]) == 0:
        return ValueError(
            f"{what}, for the realisation with no points, z = {z}. Any realisation may be empty, "
            "so that case needs a finite cost too"
        )
    marked = "".join(f"\nwith the marks m =\n{m}" for m in marks)
    return ValueError(f"{what}, for the realisation z =\n{z}{marked}")
