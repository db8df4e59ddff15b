"""The problem in a proof's file: on points with a table, and on a Box with a tape."""

from typing import Any

import numpy as np
from scipy import sparse

from ..continuum.enclosures.nodes import file_nodes
from ..continuum.enclosures.tape import Tape, Unsupported
from ..continuum.enclosures.tracing import trace
from ..continuum.proof import traced_integrands
from ..continuum.region import Cuts, lattice_of
from ..solver.constraints.reading import real_parts
from ..solver.constraints.rows import Row
from ..solver.support.checks import Array, is_complex
from ..solver.support.posed import MOST_ENTRIES, TOO_LARGE, Posed, beyond_reach, no_proof
from ..solver.support.positions import as_rows


def problem_of(posed: Posed, points: Array) -> tuple[dict[str, Any], Any]:
    """Return the problem, and its functions: a sparse table, or a tape with the cuts last."""
    for part in posed.rows:
        if not isinstance(part, Row):
            raise beyond_reach(f"{part.name}, which is a nonlinear constraint")
    mass, is_signed = posed.options.mass, posed.weights != "non-negative"
    problem: dict[str, Any] = {
        "weights": posed.weights,
        "mass": [0.0 if is_signed or mass is None else mass, mass],
        "constant": posed.constant,
    }
    problem |= {key: [] for key in ("axes", "tape", "outputs", "cuts", "table")}
    if posed.box is None:
        table = _table(posed, problem, len(points))
        return problem | {"table": _rows_of(table, as_rows(points), posed)}, table
    tape, space = _tape(posed, problem)
    return problem | space, tape


def _functions(posed: Posed, problem: dict[str, Any], blocks: list[Any], penalty: Any) -> list[Any]:
    """Number the functions in `blocks`, which has one for each term and then the constraints', and
    enter the terms and the constraints in the problem. Each z is the real part of an integral, so
    the imaginary part of that of h is the z of -i h."""
    found: list[Any] = []

    def numbered(block: Any) -> np.ndarray:
        found.append(block)
        return sum(b.shape[1] for b in found[:-1]) + np.arange(block.shape[1])

    def enter(loss: str, factor: float, columns: Any, data: Any, known: Any = ()) -> None:
        term = {"loss": loss, "factor": factor, "columns": columns, "data": data, "known": known}
        problem["terms"].append(term)

    problem["terms"], problem["penalty"] = [], None
    for term, block in zip(posed.terms, blocks, strict=False):
        columns = numbered(block)
        if term.G is not None:
            enter(term.loss, term.factor, columns.reshape(-1, len(term.G)), term.data, term.known)
            continue
        data = np.broadcast_to(term.data, len(columns))
        if term.loss != "(z - a)^2":
            columns, data = columns[data != 0], data[data != 0]
        elif posed.weights == "complex" or is_complex(block) or is_complex(data):
            columns, data = np.r_[columns, numbered(-1j * block)], np.r_[data.real, data.imag]
        if len(columns):
            enter(term.loss, term.factor, [columns], [data])
    rows = real_parts(posed.rows)
    columns = numbered(blocks[-1]) if rows else np.empty(0)
    each = zip(columns, rows, strict=True)
    problem["constraints"] = [(j, *_bounds(row.low, row.high)) for j, row in each]
    if penalty is not None and posed.weights == "non-negative":
        enter("a z", 1.0, [numbered(penalty)], [[1.0]])
    elif penalty is not None:
        problem["penalty"] = numbered(penalty)[0]
    return found


def _bounds(*ends: Any) -> list[float | None]:
    return [float(end) if np.isfinite(end) else None for end in ends]


def _table(posed: Posed, problem: dict[str, Any], size: int) -> Any:
    rows = [
        turn * row.coefficients
        for row in posed.rows
        for turn in ((1, -1j) if is_complex(row.coefficients) or is_complex(row.low) else (1,))
    ]
    blocks = [term.features for term in posed.terms] + [np.reshape(rows, (-1, size)).T]
    blocks = [sparse.csr_array(block) for block in blocks]
    if sum(block.nnz for block in blocks) > MOST_ENTRIES:
        raise no_proof(TOO_LARGE)
    penalty = None if posed.penalty is None else sparse.csr_array(posed.penalty)
    table = sparse.hstack(_functions(posed, problem, blocks, penalty), "csr")
    return table if posed.weights == "complex" else table.real


def _rows_of(table: Any, points: Array, posed: Posed) -> list[dict[str, Any]]:
    if posed.weights == "complex":
        table = sparse.kron(table.real, [[1, 0]]) + sparse.kron(table.imag, [[0, 1]])
    (table := sparse.csr_array(table, copy=True)).eliminate_zeros()
    caps = posed.options.cap_on(len(points))
    caps = [None] * len(points) if caps is None else _bounds(*caps)
    columns, values = (np.split(part, table.indptr[1:-1]) for part in (table.indices, table.data))
    return [
        {"point": x, "columns": j, "values": v, "cap": cap}
        for x, j, v, cap in zip(points, columns, values, caps, strict=True)
    ]


def _tape(posed: Posed, problem: dict[str, Any]) -> tuple[Tape, dict[str, Any]]:
    box, cuts, count = posed.box, Cuts.of(posed.box), 0
    low, high = box.low, box.high

    def outputs(point: Any) -> Any:
        nonlocal count
        blocks = [term.features(point) for term in posed.terms]
        penalty = posed.penalty and posed.penalty(point).reshape(1, 1)
        if posed.rows:
            rules, are_complex = posed.options.rules, posed.weights == "complex"
            blocks.append(traced_integrands(posed.present(point), rules, are_complex))
        h = np.hstack(_functions(posed, problem, [b.reshape(1, -1) for b in blocks], penalty))[0]
        zero = 0 * point[0, 0]  # it puts any constant on the tape
        h = np.stack([h.real + zero, getattr(h, "imag", 0 * h) + zero], -1)
        h = h.ravel() if posed.weights == "complex" else h[:, 0]
        count = len(h)
        if cuts is None:
            return h
        sides = cuts.excesses_at(point[0])
        return np.concatenate([h, sides, -sides[np.flatnonzero(cuts.is_equality)]])

    try:
        tape = trace(outputs, low, high, is_exact=True)
        nodes, elements = file_nodes([tape], len(low))
    except Unsupported as error:
        raise beyond_reach(f"one of the functions: {error}") from None
    intervals = [[_bounds(*ends)] for ends in zip(low, high, strict=True)]
    for axis, levels in lattice_of(box).axes.items():
        intervals[axis] = [[level, level] for level in levels]
    names = [f"{n}: {box.levels[n]}" if n in box.levels else n for n in box.names] or [""] * len(
        low
    )
    axes = [{"name": n, "intervals": i} for n, i in zip(names, intervals, strict=True)]
    return tape, {
        "axes": axes,
        "tape": nodes,
        "outputs": elements[:count],
        "cuts": elements[count:],
    }
