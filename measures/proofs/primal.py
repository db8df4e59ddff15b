"""The witness for the upper bound: a measure that a linear solve makes exactly feasible."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..solver.support.checks import EPSILON, Array, Index
from ..solver.support.positions import evenly, lowest, totals_by
from .dual import SLOPES, DualWitness, cheapest

PHASES: dict[str, Any] = {"non-negative": [1], "real": [1, -1], "complex": [1, -1, 1j, -1j]}
CANDIDATES = 1000  # of the cheapest points, and as many from all over
SHARES = 1, 1e2, 1e4, 1e6  # of the least mass that may be moved
INDEPENDENT = 1e-13  # the least pivot


def nearby_measures(dual: DualWitness, weights: Array, caps: Array) -> Iterator[Array]:
    """Yield the weights, and then others that have ever more room to spare.

    A linear program moves a tiny mass, at the least cost. It goes a little within each inequality,
    and gives light atoms to enough points that any small miss of an equality can be corrected.
    """
    problem, sizes = dual.problem, np.abs(weights)
    limits = caps * (1 - 4 * EPSILON * np.iscomplexobj(weights))
    weights = np.where(sizes > limits, np.sign(weights) * np.minimum(sizes, limits), weights)
    yield weights
    sizes, costs = np.abs(weights), dual.reduced_cost - dual.reduced_cost.min()
    atoms, mass, phases = np.flatnonzero(sizes), sizes.sum() or 1.0, PHASES[problem["weights"]]
    few = np.r_[atoms, lowest(costs, CANDIDATES), evenly(len(costs), CANDIDATES)]
    few = np.unique(few[np.isfinite(costs[few]) & (sizes[few] < limits[few])])
    # Each move adds mass at a point and a phase, or takes some from an atom.
    at = np.r_[np.repeat(few, len(phases)), atoms]
    turns = np.r_[np.tile(phases, len(few)), -np.sign(weights[atoms])]
    adds = np.arange(len(at)) < len(at) - len(atoms)
    room = np.where(adds, (limits - sizes)[at] / len(phases), sizes[at]) / 2

    H = dual.H[:, [j for j, *_ in problem["constraints"]]]
    moves = np.c_[(H[at].toarray() * turns[:, None]).real, np.where(adds, 1, -1)]
    totals, terms = np.r_[(weights @ H).real, sizes.sum()], np.r_[sizes @ abs(H), mass]
    bounds = np.array([b for _, *b in problem["constraints"]] + [problem["mass"]], float).T
    low, high = np.nan_to_num(bounds[0], nan=-np.inf), np.nan_to_num(bounds[1], nan=np.inf)
    scales = np.where(terms > 0, terms, np.abs(moves).mean(axis=0) * mass + 1e-300)
    dearness = costs[at] / (sizes @ dual.sizes / mass or np.median(costs[at]) or 1.0)
    units = 1 / np.maximum(np.abs(moves / scales).max(axis=1), dearness * adds / mass)
    moves = moves * units[:, None] / scales

    spanning = [_independent(moves[adds][:, low == high].T)]
    for term in problem["terms"]:  # and a matrix must be regular
        for row in term["columns"] if term["loss"] not in SLOPES else ():
            F = dual.H[at[adds]][:, row].toarray()
            spanning.append(_independent((F * np.sqrt(units[adds, None])).T))
    light = np.unique(np.concatenate(spanning))
    every = np.r_[np.arange(len(at)), light]
    cost = np.r_[dearness * adds * units / mass + 1e-2, np.full(len(light), -1e4)]
    least = max(np.max(np.abs(totals - totals.clip(low, high)) / scales), 100 * EPSILON)
    for share in least * np.array(SHARES):
        inward = np.minimum(0.1 * (terms > 0), (high - low) / scales / share / 4)
        ends = (low - totals) / scales / share + inward, (high - totals) / scales / share - inward
        most = np.minimum(room[every] / units[every] / share, np.where(cost < 0, 1, 1e9))
        if (y := cheapest(cost, sparse.csr_array(moves[every].T), *ends, most)) is not None:
            yield weights + totals_by(at[every], y * share * (units * turns)[every], len(weights))


def basis_of(problem: dict[str, Any], H: Any, weights: Array, caps: Array) -> list[Any]:
    """Pair each independent equality with a weight that has room to change. The arrays are those of
    the atoms, and the mass is the last constraint."""
    bounded = problem["constraints"]
    A, room = H[:, [j for j, *_ in bounded]].toarray().T, caps - np.abs(weights)
    if problem["weights"] == "non-negative":
        A, room = np.vstack([A, np.ones(len(weights))]), np.minimum(room, weights)
        bounded = [*bounded, (None, *problem["mass"])]
    equalities = np.flatnonzero([low == high is not None for _, low, high in bounded])
    A, room = A[equalities], np.minimum(room, np.abs(weights).sum())
    if problem["weights"] == "complex":
        A, room = np.stack([A.real, -A.imag], -1).reshape(len(A), 2 * len(room)), room.repeat(2)
    A = A * (room > 0)
    rows = _independent(A.T / (np.abs(A) @ room + 1e-300))
    columns = _independent(A[rows] * room, 0.0)
    return [*zip(equalities[rows], columns, strict=False)]


def _independent(A: Array, least: float = INDEPENDENT) -> Index:
    """Return some columns that span the others, the largest first."""
    if not A.size:
        return np.empty(0, np.intp)
    sizes = np.abs(A).max(axis=1, keepdims=True, initial=1e-300)
    R, order = linalg.qr(A / sizes, mode="r", pivoting=True)
    return order[: np.sum(np.abs(R.diagonal()) > least)]
