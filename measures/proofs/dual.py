"""The witness for the lower bound: slopes, multipliers, and a floor under the reduced cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ..solver.core.composite import TINY
from ..solver.support.checks import EPSILON, Array, Mask

SLOPES: dict[str, Any] = {
    "a z": lambda z, a: a,
    "(z - a)^2": lambda z, a: 2 * (z - a),
    "-a log z": lambda z, a: -a / z,
    "a exp(-z)": lambda z, a: -a * np.exp(-z),
    "a z log z": lambda z, a: a * (np.log(np.maximum(z, TINY)) + 1),
}
ROUNDING = 32 * EPSILON  # of a sum, as a share of its terms' sizes
FAR = 1e7  # times the largest change that is needed: a linear program need see no further


@dataclass(frozen=True)
class DualWitness:
    """`H` has the problem's functions at some points, a row each."""

    problem: dict[str, Any]
    H: Any
    slopes: list[Array]
    multipliers: Array

    @classmethod
    def at(
        cls, problem: Any, H: Any, weights: Array, matrices: list[Array], u: Array
    ) -> "DualWitness":
        """Return the tangents at a measure. `matrices` has the G of each loss of a matrix."""
        z, each = (weights @ H).real, iter(matrices)
        slopes = [
            SLOPES[term["loss"]](z[term["columns"]], np.array(term["data"]))
            if term["loss"] in SLOPES
            else next(each)
            for term in problem["terms"]
        ]
        ends = zip(problem["constraints"], u, strict=True)
        has_bound = [(low if price > 0 else high) is not None for (_, low, high), price in ends]
        return cls(problem, H, slopes, u * has_bound)

    @cached_property
    def _parts(self) -> list[Any]:
        """Return q as tables whose entries add up to it: one for each term, then the
        constraints'."""
        parts = []
        for term, s in zip(self.problem["terms"], self.slopes, strict=True):
            tables = [self.H[:, row] for row in term["columns"]]
            if term["loss"] not in SLOPES:
                squares = np.hstack([F @ s for F in tables]) ** 2
                tables = [sparse.csr_array(squares.sum(axis=1, keepdims=True))]
            parts.append(tables[0] * term["factor"] * (s if term["loss"] in SLOPES else -1))
        return [*parts, -self.H[:, [j for j, *_ in self.problem["constraints"]]] * self.multipliers]

    @cached_property
    def q(self) -> Array:
        return np.asarray(sum(part.sum(axis=1) for part in self._parts))

    @cached_property
    def _penalty(self) -> Any:
        j = self.problem["penalty"]
        return 0.0 if j is None else self.H[:, [j]].toarray()[:, 0].real

    @cached_property
    def reduced_cost(self) -> Array:
        return self.q if self.problem["weights"] == "non-negative" else self._penalty - abs(self.q)

    @cached_property
    def sizes(self) -> Array:
        """Return the total size of the reduced cost's terms."""
        return self._penalty + sum(abs(part).sum(axis=1) for part in self._parts)

    def raised(self, least: Array, is_wanted: Mask, masses: Array) -> "DualWitness | None":
        """Return a nearby witness whose reduced cost is at least `least` at the wanted points. To
        first order the bound falls by the rise under `masses`, which a linear program minimises."""
        lacking = np.where(is_wanted, least - self.reduced_cost, -np.inf)
        if not (lacking > 0).any():
            return self
        directions = self._directions()
        effects = sparse.hstack(directions._parts, "csr")  # on q, of each entry of the witness
        if self.problem["weights"] != "non-negative":
            effects = sparse.csr_array((effects * -np.sign(self.q).conj()[:, None]).real)
        units = 1 / _largest(effects * (1 / _largest(effects, 1))[:, None], 0)
        effects = sparse.csr_array(effects * units)
        scales, cost = _largest(effects, 1), masses @ effects
        step = np.max(lacking / scales)
        near = np.flatnonzero(lacking / scales > -FAR * step)
        A, cost = effects[near] * (1 / scales[near])[:, None], cost / (np.abs(cost).max() or 1.0)
        needs = lacking[near] / scales[near] / step
        y = cheapest(np.r_[cost, -cost] + 1e-3, sparse.hstack([A, -A]), needs, np.inf, FAR / 100)
        if y is None:
            return None
        ends = np.cumsum([part.shape[1] for part in directions._parts])[:-1]
        *changes, last = np.split(np.subtract(*np.split(y, 2)) * step * units, ends)
        each = zip(self.problem["terms"], self.slopes, directions.slopes, changes, strict=True)
        slopes = [
            s + change * direction if term["loss"] in SLOPES else s * np.sqrt(np.abs(1 + change))
            for term, s, direction, change in each
        ]
        multipliers = self.multipliers + last * directions.multipliers
        return replace(self, slopes=slopes, multipliers=multipliers)

    def _directions(self) -> "DualWitness":
        """Return the unit in which each entry of the witness may change. One that must keep its
        sign changes in proportion to itself, and a linear term's slope not at all."""
        units = {"a z": 0.0, "(z - a)^2": 1.0, "a z log z": 1.0}
        pairs = zip(self.problem["terms"], self.slopes, strict=True)
        slopes = [0 * s + units.get(term["loss"], s) for term, s in pairs]
        is_equality = [low == high is not None for _, low, high in self.problem["constraints"]]
        return replace(self, slopes=slopes, multipliers=np.where(is_equality, 1, self.multipliers))

    def flat(self) -> "DualWitness":
        """Return the witness that only says that no loss is below its least value."""
        pairs = zip(self.problem["terms"], self.slopes, strict=True)
        slopes = [s * (term["loss"] == "a z") for term, s in pairs]
        return replace(self, slopes=slopes, multipliers=0 * self.multipliers)


def _largest(table: Any, axis: int) -> Array:
    return np.maximum(abs(table).max(axis=axis).toarray().ravel(), 1e-150)


def cheapest(cost: Array, A: Any, low: Any, high: Any, most: Any) -> Array | None:
    """Minimise cost @ y, with low <= A @ y <= high and 0 <= y <= most."""
    found = milp(cost, constraints=LinearConstraint(A, low, high), bounds=Bounds(0, most))
    return found.x.clip(0, most) if found.success else None


def best_floor(costs: Array, caps: Array, mass: float) -> float:
    """Return the cost at which the mass is used up, if it fills the cheapest points first."""
    order = np.argsort(costs)
    return float(costs[order[np.searchsorted(caps[order].cumsum()[:-1], mass)]])
