"""From a result, and its problem as it was posed, to a proof's file."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from flint import ctx
from scipy import sparse

from ..solver.core.result import Result
from ..solver.support.checks import Array
from ..solver.support.files import write_atomically
from ..solver.support.posed import Posed, no_proof
from ..solver.support.positions import as_rows, distinct, evenly, first_of_each, totals_by
from ..verify import BITS, MOST_BYTES, Checker
from .dual import ROUNDING, DualWitness, best_floor
from .locations import around, placed, sizes_of
from .primal import basis_of, nearby_measures
from .problem import problem_of

SAMPLE = 2000  # points of a Box, beside the atoms
CHANGED = (
    "the problem's functions or arrays have changed since it was solved, or give other values on "
    "one point than on many"
)
FREE = (
    "the mass is free, and the dual problem has no strictly feasible point; give a penalty, a "
    "budget or a bound on the mass"
)


def save_proof(result: Result, pose: Callable[[], Posed], path: str | Path) -> None:
    if not result.converged:
        raise no_proof(f"the result is {result.message}")
    with np.errstate(all="ignore"), ctx.workprec(BITS):
        if (posed := pose()).box is not None and not result.certified:
            raise no_proof(f"on a Box it needs a certified result, and this is {result.message}")
        text = _text(Writer(result, posed).proof())
    if len(text) >= MOST_BYTES:
        raise no_proof("its file would be over 100 MB")
    write_atomically(Path(path), text + "\n")


def _text(value: Any) -> str:
    """Return JSON. Python writes the fewest digits that give each float back exactly."""
    return json.dumps(value, default=lambda v: v.tolist(), separators=(",", ":"), allow_nan=False)


class Writer:
    """A problem, with the result's `weights` and the `caps` at some points `x`."""

    def __init__(self, result: Result, posed: Posed) -> None:
        self.result, self.posed, self.box = result, posed, posed.box
        self.x: Any = as_rows(result.measure.points)
        self.weights: Any = result.measure.weights + (0j if posed.weights == "complex" else 0)
        problem, self.functions = problem_of(posed, self.x)
        self.problem = json.loads(_text(problem))
        if self.box is None:
            self.x = np.arange(float(len(self.x)))[:, None]
        else:
            kept = np.union1d(np.flatnonzero(self.weights), evenly(len(self.x), SAMPLE))
            self.x = np.vstack([self.x[kept], around(self.box, self.x[self.weights != 0])])
            self.weights = np.pad(self.weights[kept], (0, len(self.x) - len(kept)))
        caps = posed.options.cap_on(len(self.x))
        self.caps = np.full(len(self.x), np.inf) if caps is None else caps

    def proof(self) -> dict[str, Any]:
        dual = self._tangents()
        if self.box is not None:
            atoms = np.flatnonzero(self.weights)
            self.x[atoms] = self._placed(dual, atoms)
            dual = self._tangents(self._checker(dual))
        checker = self._with_floor(dual)
        trials = () if self.posed.is_relaxed else nearby_measures(dual, self.weights, self.caps)
        for weights in trials:
            checker.witness |= self._measure(dual, weights)
            checker.work = 0
            if checker.upper().is_finite():
                break
        return {"format": "measures proof 1", "problem": self.problem, "witness": checker.witness}

    def _tangents(self, checker: Checker | None = None) -> DualWitness:
        posed, count = self.posed, len(self.problem["constraints"])
        u = self.result.multipliers if posed.multipliers is None else posed.multipliers
        u = u[len(u) - count :]
        matrices = [term.G for term in posed.terms if term.G is not None]
        return DualWitness.at(self.problem, self._table(checker), self.weights, matrices, u)

    def _table(self, checker: Checker | None) -> Any:
        """Return the functions at the points. A checker gives all their digits at the atoms."""
        if self.box is None:
            return self.functions
        blocks = np.array_split(self.x, len(self.x) * self.functions.size // 10**7 + 1)
        count = len(self.problem["outputs"])
        H: Any = np.hstack([self.functions.replay(x.T) for x in blocks])[:count]
        for k in np.flatnonzero(self.weights):
            if checker and (values := checker.values_at(self.x[k].tolist())):
                H[:, k] = [float(value) for (value,) in values.values()]
        H = np.where(np.isfinite(H).all(axis=0), H, H[:, [int(abs(self.weights).argmax())]])
        H = H[::2] + 1j * H[1::2] if self.posed.weights == "complex" else H
        return sparse.csr_array(H.T)

    def _checker(self, dual: DualWitness, floor: float = 0.0) -> Checker:
        witness = {"slopes": dual.slopes, "multipliers": dual.multipliers, "floor": floor}
        if not (np.isfinite(floor) and all(np.isfinite(s).all() for s in dual.slopes)):
            raise no_proof(CHANGED)
        witness = json.loads(_text(witness)) | {"atoms": [], "weights": [], "basis": []}
        return Checker({"format": "measures proof 1", "problem": self.problem, "witness": witness})

    def _placed(self, dual: DualWitness, index: Any) -> Array:
        checker, x = self._checker(dual), self.x[index]
        sizes, jumps = sizes_of(self.x[self.weights != 0]), 1e-9 * dual.sizes[index]
        found = [
            placed(checker, self.box, at, np.maximum(abs(at), sizes), jump)
            for at, jump in zip(x, jumps, strict=True)
        ]
        return np.reshape(found, x.shape)

    def _with_floor(self, dual: DualWitness) -> Checker:
        """Return the checker of the witness with the best bound. A mass that is not fixed allows a
        floor of zero, once the witness is changed a little.

        Between the points of a Box the reduced cost may be lower, by the gap over the mass.
        """
        masses, (low, high) = np.abs(self.weights), self.problem["mass"]
        mass = masses.sum() or np.inf
        depth = 2 * self.result.gap / mass if self.box is not None else 0.0
        trials = []
        if high is not None:
            is_kept = (self.caps < np.inf) | (self.box is not None)  # else the checker lowers it
            costs = dual.reduced_cost - ROUNDING * dual.sizes * is_kept
            floor = best_floor(costs, self.caps, high) - depth
            trials.append((dual, floor if low else min(floor, 0.0)))
        if not low:
            usual = masses @ dual.sizes / mass or 1.0
            least = ROUNDING * dual.sizes + depth * np.minimum(dual.sizes / usual, 1)
            raised = dual.raised(2 * least, masses < self.caps * (1 - 1e-6), masses)
            for other in (dual, raised or dual, dual.flat()):
                is_low = other.reduced_cost < np.minimum(least, other.sizes / 2)
                trials += [] if is_low[self.caps == np.inf].any() else [(other, 0.0)]
        best, bound = None, -np.inf
        for other, floor in trials:
            checker, is_capped = self._checker(other, floor), self.caps < np.inf
            depths = np.minimum(other.reduced_cost - ROUNDING / 2 * other.sizes - floor, 0)
            of_caps = depths[is_capped] @ self.caps[is_capped]
            found = float(checker.offset) + floor * (high or 0) + of_caps
            best, bound = (checker, found) if found > bound else (best, bound)
        margin = 1e3 * self.result.gap + 1e-6 * (abs(self.result.value) + masses @ dual.sizes)
        if best is None or not abs(self.result.value - bound) <= margin:
            raise no_proof(FREE if high is None and (best is None or raised is None) else CHANGED)
        return best

    def _measure(self, dual: DualWitness, weights: Array) -> dict[str, Any]:
        atoms = np.flatnonzero(weights)
        x = self.x[atoms]
        if self.box is not None and (is_new := self.weights[atoms] == 0).any():
            x[is_new] = self._placed(dual, atoms[is_new])
        firsts = first_of_each(x) if len(x) else atoms
        w = totals_by(distinct(x)[1], weights[atoms], len(firsts)) if len(x) else weights[atoms]
        basis = basis_of(self.problem, dual.H[atoms[firsts]], w, self.caps[atoms[firsts]])
        return json.loads(_text({"atoms": x[firsts], "weights": w.view(float), "basis": basis}))
