"""Check a proof of bounds on a minimum over measures:  python verify.py PROOF.json

This file stands alone. It needs only python-flint, whose `arb` is a ball that surely holds a real
number. A comparison of balls is true only if it holds for all their members, so never for NaN.

The file's *problem* has functions h_j on a space. With z_j the integral of h_j d mu, it is to

    minimise  f = constant + the sum of some terms L(z) + the integral of penalty d|mu|,

with bounds on some of the z_j, on the mass |mu|, and on each weight. The file's *witness* suggests
how to bound the minimum. Nothing in it is believed: a bad one gives a loose bound, or none.

From below, by weak duality. A slope s gives each term a tangent, L(z) >= s . z - L*(s), where L* is
its conjugate. A multiplier u gives each constraint 0 >= u (bound - z_j). Their sum is

    f >= offset + the integral of r d|mu|,

where q is a known combination of the h_j, and the *reduced cost* r is q, or with signed weights
penalty - |q|. Branch and bound proves r >= floor. So f >= offset + floor * |mu|.

From above, by one measure. A linear solve corrects some of the witness's weights, so that the
equalities hold exactly. If every other constraint then holds, its value is an upper bound.
"""

import json
import math
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from itertools import accumulate, combinations_with_replacement, product
from pathlib import Path
from typing import Any, NamedTuple

from flint import acb, arb, arb_mat, arb_series, ctx

MOST_BYTES, MOST_AXES, MOST_ROWS = 10**8, 20, 1000  # of a file, of a space, and of a matrix
MOST_HALVINGS, MOST_WORK = 200, 10**9  # of an axis; and coefficients computed
BITS, ZERO, ONE, INF, UNKNOWN = 128, arb(0), arb(1), arb("inf"), arb("nan")

# ---- The file. A dict has just these keys, a list any number of items, and a set gives choices

BOUND, MATRIX = {float, None}, [[float]]
TERM = {"loss": str, "factor": float, "columns": [[int]], "data": MATRIX, "known": MATRIX}
PROBLEM = {
    "weights": {"non-negative", "real", "complex"},
    "mass": (BOUND, BOUND),
    "constant": float,
    "terms": [TERM],
    "penalty": {int, None},
    "constraints": [(int, BOUND, BOUND)],
    "axes": [{"name": str, "intervals": [(BOUND, BOUND)]}],
    "tape": [(str, [int], [float])],
    "outputs": [int],
    "cuts": [int],
    "table": [{"point": [float], "columns": [int], "values": [float], "cap": BOUND}],
}
DUAL = {"slopes": [MATRIX], "multipliers": [float], "floor": float}
PRIMAL = {"atoms": MATRIX, "weights": [float], "basis": [(int, int)]}
FORMAT = {"format": {"measures proof 1"}, "problem": PROBLEM, "witness": DUAL | PRIMAL}


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def conform(value: Any, shape: Any, where: str) -> None:
    """Refuse a value of another shape. A float is finite, and an int is not negative."""
    if isinstance(shape, dict):
        is_right = isinstance(value, dict) and value.keys() == shape.keys()
        require(is_right, f"{where} must have just the keys {', '.join(shape)}")
        for key, inner in shape.items():
            conform(value[key], inner, key)
    elif isinstance(shape, list | tuple):
        shapes = shape * len(value) if type(shape) is type(value) else shape
        require(type(value) is list and len(value) == len(shapes), f"{where} has a wrong shape")
        for item, inner in zip(value, shapes, strict=True):
            conform(item, inner, where)
    else:
        kind, choices = type(value), shape if isinstance(shape, set) else {shape}
        kind = float if kind is int and float in choices and abs(value) < 2**53 else kind
        is_sound = value >= 0 if kind is int else kind is not float or math.isfinite(value)
        if not ((kind in choices and is_sound) or value in list(choices)):
            raise ValueError(f"{where} cannot be {value!r:.40}")


def ends_of(low: float | None, high: float | None) -> tuple[arb, arb]:
    return -INF if low is None else arb(low), INF if high is None else arb(high)


def is_within(value: Any, low: float | None, high: float | None) -> bool:
    return (low is None or value >= low) and (high is None or value <= high)


# ---- Functions of one number


class Elementary(NamedTuple):
    """`value` takes a ball or a power series. It is monotone, except within the ball `turn`."""

    value: Callable[[Any], Any]
    domain: tuple[arb, arb] = (-INF, INF)
    turn: arb | None = None
    exponent: arb | None = None  # if it is a power

    def image(self, low: arb, high: arb) -> arb:
        """Enclose the values on the part of [low, high] that is in the domain."""
        low, high = low.max(self.domain[0]), high.min(self.domain[1])
        image, whole = self.value(low).union(self.value(high)), low.union(high)
        if self.turn is None or not self.turn.overlaps(whole):
            return image
        return image.union(self.value(self.turn.intersection(whole)))


def power(p: arb) -> Elementary:
    return Elementary(lambda x: x**p, (-INF if p.contains_integer() else ZERO, INF), ZERO, p)


def entr(x: Any) -> Any:
    return x if isinstance(x, arb) and x == 0 else -x * x.log()


FUNCTIONS = {
    "exp": Elementary(lambda x: x.exp()),
    "log": Elementary(lambda x: x.log(), (ZERO, INF)),
    "sin": Elementary(lambda x: x.sin(), turn=arb(0, math.inf)),
    "cos": Elementary(lambda x: x.cos(), turn=arb(0, math.inf)),
    "arcsin": Elementary(lambda x: x.asin(), (-ONE, ONE)),
    "arctan": Elementary(lambda x: x.atan()),
    "expit": Elementary(lambda x: 1 / (1 + (-x).exp())),
    "erfc": Elementary(lambda x: 1 - x.sgn() if x in (INF, -INF) else x.erfc()),
    "entr": Elementary(entr, (ZERO, INF), arb(0.37, 0.01)),
    "gammaln": Elementary(lambda x: x.lgamma(), (ZERO, INF), arb(1.46, 0.01)),
}
COMPARISONS = {  # of a value between low and high: whether each surely holds, and surely fails
    "< 0": lambda low, high: (high < 0, low >= 0),
    "<= 0": lambda low, high: (high <= 0, low > 0),
    "!= 0": lambda low, high: (low > 0 or high < 0, low == high == 0),
}
ARITIES = {"where": 3, "*": 2, "/": 2, "^": 2, "max": 2} | dict.fromkeys(FUNCTIONS | COMPARISONS, 1)

# ---- Enclosures of a function on a cell. In both kinds, a list of one ball is a constant

Model = list[arb]
Cell = list[tuple[arb, arb]]
Values = dict[int, Model]  # of the functions, by column. Those that are left out are zero


@cache
class Taylor:
    """Polynomials in t, on the cube [-1, 1]^d. At each t the function equals the polynomial, for
    some coefficients in their balls. With d = 0 the cell is a point."""

    def __init__(self, d: int) -> None:
        self.d, self.order = d, {1: 4, 2: 3}.get(d, 2)
        degrees = range(self.order + 1)
        self.monomials = [m for n in degrees for m in combinations_with_replacement(range(d), n)]
        place = {monomial: k for k, monomial in enumerate(self.monomials)}
        self.places = [  # of each product of two monomials, up to the order
            [place[tuple(sorted(m + n))] for n in place if len(m + n) <= self.order] for m in place
        ]

    def sum(self, pairs: Iterable[tuple[Any, Model]]) -> Model:
        total = [ZERO]
        for factor, a in pairs:
            total += [ZERO] * (len(a) - len(total))
            total[: len(a)] = [old + factor * c for old, c in zip(total, a, strict=False)]
        return total

    def times(self, a: Model, b: Model) -> Model:
        if len(a) == 1 or len(b) == 1:
            return [u * v for u in a for v in b]
        total, dropped = [ZERO] * len(self.places), ZERO
        beyond = [*accumulate(map(abs, reversed(b)), initial=ZERO)][::-1]
        for u, places in zip(a, self.places, strict=False):
            for v, place in zip(b, places, strict=False):
                total[place] += u * v
            dropped += abs(u) * beyond[min(len(places), len(b))]
        return [total[0] + arb(0, 1) * dropped, *total[1:]]

    def ends(self, a: Model) -> tuple[arb, arb]:
        """Bound it by a parabola along each axis. A monomial that has t_i t_j in it is at most
        (t_i^2 + t_j^2) / 2 in size."""
        low, high, bends, spreads = a[0], a[0], [ZERO] * self.d, [ZERO] * self.d
        for monomial, c in zip(self.monomials[self.d + 1 :], a[self.d + 1 :], strict=False):
            i, j = monomial[0], monomial[-1]
            if monomial == (i, i):
                bends[i] = c
            else:
                spreads[i] += abs(c) / 2
                spreads[j] += abs(c) / 2
        for slope, bend, spread in zip(a[1:], bends, spreads, strict=False):
            g, down, up = slope.abs_upper(), (bend - spread).lower(), (bend + spread).upper()
            low += -g * g / (4 * down) if 2 * down > g else down - g
            high += -g * g / (4 * up) if 2 * up < -g else up + g
        return low.lower(), high.upper()

    def apply(self, f: Elementary, a: Model) -> Model:
        """Compose by Taylor's theorem, unless the remainder is wider than the function's range."""
        if len(a) == 1 and ((value := f.value(a[0])).is_finite() or self.d == 0):
            return [value]
        (low, high), centre, n = self.ends(a), a[0].mid(), self.order + 1
        image, reach = f.image(low, high), (high - centre).max(centre - low)
        with suppress(ValueError, ZeroDivisionError):  # a series met a pole
            last = f.value(arb_series([low.union(high), 1], prec=n + 1))[n]
            if (error := abs(last) * reach.upper() ** n) < image.rad():
                series, offset = f.value(arb_series([centre, 1], prec=n)), [a[0] - centre, *a[1:]]
                total = [ZERO]
                for k in reversed(range(n)):
                    total = self.times(total, offset)
                    total[0] += series[k]
                return [total[0] + arb(0, 1) * error, *total[1:]]
        return [image]


class Tail:
    """[c, p] stands for c |x|^p, where |x| >= start >= 1. The ball c may be wide."""

    def __init__(self, start: arb) -> None:
        self.start, self.d = start, 0

    def sum(self, pairs: Iterable[tuple[Any, Model]]) -> Model:
        terms = [(c, sum(a[1:], ZERO)) for factor, a in pairs if not (c := factor * a[0]).is_zero()]
        top = max((p.upper() for _, p in terms), default=ZERO)
        shares = (c if p == top else c * ZERO.union(self.start ** (p - top)) for c, p in terms)
        return [sum(shares, ZERO), top]

    def times(self, a: Model, b: Model) -> Model:
        return [a[0] * b[0], sum(a[1:] + b[1:], ZERO)]

    def ends(self, a: Model) -> tuple[arb, arb]:
        low, high, p = a[0].lower(), a[0].upper(), sum(a[1:], ZERO)
        near, far = self.start**p, ONE if p == 0 else ZERO if p < 0 else INF if p > 0 else UNKNOWN
        return (low * near).lower().min(low * far), (high * near).upper().max(high * far)

    def apply(self, f: Elementary, a: Model) -> Model:
        c, p, (low, high) = a[0], sum(a[1:], ZERO), self.ends(a)
        if f.exponent is not None and p.is_finite() and f.exponent.is_finite():
            return [f.image(c.lower(), c.upper()), p * f.exponent]
        if f is FUNCTIONS["log"] and c > 0:  # 0 <= log |x| <= 16 |x|^(1/16)
            return self.sum([(p, [arb(8, 8), arb(1 / 16)]), (1, [c.log()])])
        if f in (FUNCTIONS["exp"], FUNCTIONS["expit"]) and p > 0 and high * p < -99:
            return [ZERO.union(high.exp() * self.start**99), arb(-99)]  # exp(a) |x|^99 falls
        return [f.image(low, high)]


class Case:
    """The elements of a tape on one cell: its inputs, and then a model for each node.

    A comparison that the cell leaves open may be `assumed`, by the number of its element. The case
    is then only the part of the cell where that is so, and its `cuts` are at most zero there.
    """

    def __init__(self, tape: Any, rules: Any, inputs: list[Model], assumed: dict[int, int]) -> None:
        self.rules, self.models, self.assumed = rules, list(inputs), assumed
        self.cuts: list[Model] = []
        self.undecided: list[int] = []
        for name, used, numbers in tape:
            self.models.append(self.node(name, [self.models[k] for k in used], numbers))

    def node(self, name: str, inputs: list[Model], numbers: list[arb]) -> Model:
        rules = self.rules
        if name == "+":
            return rules.sum(zip(numbers, [*inputs, [ONE]], strict=True))
        if name in ("*", "/"):
            a, b = inputs
            return rules.times(a, b if name == "*" else rules.apply(power(-ONE), b))
        if name == "^":
            return rules.apply(power(arb.union(*rules.ends(inputs[1]))), inputs[0])
        if name in FUNCTIONS:
            return rules.apply(FUNCTIONS[name], *inputs)
        if name in COMPARISONS:
            return [self.truth(name, *inputs)]
        *_, a, b = inputs  # of "where" or "max"
        change = rules.sum([(1, a), (-1, b)])
        is_a = self.truth("!= 0", inputs[0]) if name == "where" else 1 - self.truth("< 0", change)
        return a if is_a == 1 else b if is_a == 0 else rules.sum([(1, b), (is_a, change)])

    def truth(self, name: str, a: Model) -> arb:
        low, high = self.rules.ends(a)
        holds, fails = COMPARISONS[name](low, high)
        if holds or fails:
            return ONE if holds else ZERO
        if (truth := self.assumed.get(len(self.models))) is None:
            self.undecided.append(len(self.models))
            return UNKNOWN if low.is_nan() else arb(0.5, 0.5)
        self.cuts += [self.rules.sum([(1 if truth else -1, a)])] if name != "!= 0" else []
        return arb(truth)

    def least(self, r: Model) -> arb:
        """Bound r where each cut g is at most zero. There r >= r + m g for any m >= 0, and the best
        m cancels one of the slopes."""
        for g in self.cuts:
            low, high = self.rules.ends(g)
            if low > 0:
                return INF
            slopes = zip(r[1 : self.rules.d + 1], g[1:], strict=False) if high > 0 else ()
            trials = [self.rules.sum([(1, r), (m, g)]) for u, v in slopes if (m := -u / v) > 0]
            r = max([r, *trials], key=lambda a: self.rules.ends(a)[0]) if trials else r
        return self.rules.ends(r)[0]


# ---- The terms

SEPARABLE: dict[str, Any] = {  # each loss of one integral z, and the least of it less s z
    "a z": (lambda z, a: a * z, lambda s, a: ZERO if s == a else UNKNOWN),
    "(z - a)^2": (lambda z, a: (z - a) * (z - a), lambda s, a: -s * (a + s / 4)),
    "-a log z": (lambda z, a: -a * z.log(), lambda s, a: a + a * (-s / a).log()),
    "a exp(-z)": (lambda z, a: a * (-z).exp(), lambda s, a: a * entr(-s / a) - s),
    "a z log z": (lambda z, a: -a * entr(z), lambda s, a: -a * (s / a - 1).exp()),
}
OF_A_MATRIX: dict[str, Any] = {  # each loss of M, and a lower bound on it plus trace(G' M G)
    "-log det M": (lambda M, K: -M.det().log(), lambda G, K: G.nrows() + 2 * abs(G.det()).log()),
    "trace(K' inverse(M) K)": (
        lambda M, K: (K.transpose() * M.solve(K, nonstop=True)).trace(),
        lambda G, K: 2 * (K.transpose() * G).trace(),
    ),
}


def gram(rows: arb_mat) -> arb_mat:
    return rows.transpose() * rows


# ---- The two bounds


class Checker:
    """A problem and its witness. With complex weights, h_j has the columns 2 j and 2 j + 1."""

    def __init__(self, proof: Any, progress: bool = False) -> None:
        conform(proof, FORMAT, "the file")
        self.problem, self.witness = problem, witness = proof["problem"], proof["witness"]
        self.is_signed, self.table = problem["weights"] != "non-negative", problem["table"]
        self.parts, d = 1 + (problem["weights"] == "complex"), len(problem["axes"])
        self.tape = [(name, used, [*map(arb, numbers)]) for name, used, numbers in problem["tape"]]
        self.size = sum(len(used) + 1 for _, used, _ in self.tape) + len(problem["outputs"])
        self.work, self.next_report = 0, time.monotonic() + (5 if progress else math.inf)
        require(bool(d) != bool(self.table), "it must have either axes or a table")
        require(d <= MOST_AXES, f"it has over {MOST_AXES} axes")
        self.spend(100 * math.prod(len(axis["intervals"]) for axis in problem["axes"]))
        require(self.is_signed or problem["penalty"] is None, "a penalty needs signed weights")
        for k, (name, used, numbers) in enumerate(self.tape, d):
            wanted = (len(used), len(used) + 1) if name == "+" else (ARITIES.get(name), 0)
            require(wanted == (len(used), len(numbers)), f"element {k} is no known operation")
            require(max(used, default=-1) < k, f"element {k} depends on itself, or on a later one")

        self.offset = arb(problem["constant"])
        self.slopes: dict[int, arb] = defaultdict(arb)  # q has slope times h_j
        self.squares: list[tuple[float, list[int], list[arb]]] = []  # q has -factor (row . g)^2
        for term, slopes in zip(problem["terms"], witness["slopes"], strict=True):
            require(term["factor"] > 0, "a term's factor is not positive")
            self.offset += term["factor"] * self.add_tangent(slopes, **term)
        for (j, *bounds), u in zip(problem["constraints"], witness["multipliers"], strict=True):
            self.offset += u * ends_of(*bounds)[u < 0] if u else 0
            self.slopes[j] -= u

    def add_tangent(self, slopes: Any, loss: str, factor: float, **term: Any) -> arb:
        """Add a term's tangent to q, and return its offset."""
        if loss in SEPARABLE:
            (columns,), (slopes,), (data,) = term["columns"], slopes, term["data"]
            require(loss in ("a z", "(z - a)^2") or min(data) > 0, f"{loss} needs a positive a")
            for j, s, _ in zip(columns, slopes, data, strict=True):
                self.slopes[j] += factor * arb(s)
            return sum(map(SEPARABLE[loss][1], map(arb, slopes), map(arb, data)), ZERO)
        require(loss in OF_A_MATRIX and not self.is_signed, f"there is no loss {loss!r:.40} here")
        G = arb_mat(slopes)
        require(max(G.nrows(), G.ncols()) <= MOST_ROWS, f"a matrix has over {MOST_ROWS} rows")
        self.spend(100 * len(term["columns"]) * G.nrows() * G.ncols())
        self.squares += product([factor], term["columns"], G.transpose().tolist())
        self.size += len(term["columns"]) * G.nrows() * G.ncols()
        known = gram(arb_mat(term["known"]) * G).trace() if term["known"] else 0
        return OF_A_MATRIX[loss][1](G, arb_mat(term["data"])) - known

    def spend(self, work: int) -> None:
        self.work += work
        require(self.work <= MOST_WORK, f"it needs more than the limit of {MOST_WORK:,} steps")
        if time.monotonic() > self.next_report:
            print(f"checking: {self.work:,} steps so far", file=sys.stderr)
            self.next_report = time.monotonic() + 5

    def case(self, rules: Any, inputs: list[Model], assumed: dict[int, int]) -> tuple[Case, Values]:
        self.spend((self.size + 100) * len(Taylor(rules.d).places))
        case = Case(self.tape, rules, inputs, assumed)
        case.cuts += [case.models[k] for k in self.problem["cuts"]]
        return case, {column: case.models[k] for column, k in enumerate(self.problem["outputs"])}

    def values_at(self, x: Any) -> Values | None:
        """Return the functions at a point, or None unless it is surely in the space. In a table, a
        point is the number of its row."""
        if self.table:
            require(len(x) == 1 and x[0] % 1 == 0 <= x[0] < len(self.table), "an atom is no row")
            self.spend(self.size + len((row := self.table[int(x[0])])["values"]))
            return {j: [arb(v)] for j, v in zip(row["columns"], row["values"], strict=True)}
        sides = zip(x, self.problem["axes"], strict=True)
        is_inside = all([any(is_within(c, *i) for i in axis["intervals"]) for c, axis in sides])
        case, values = self.case(Taylor(0), [[arb(c)] for c in x], {})
        is_defined = all(a[0].is_finite() for a in values.values())
        return values if is_inside and is_defined and all(g[0] <= 0 for g in case.cuts) else None

    def reduced_cost(self, rules: Any, values: Values) -> Model:
        pairs: list[Any] = [[] for _ in range(self.parts)]
        for column, a in values.items():
            pairs[column % self.parts].append((self.slopes[column // self.parts], a))
        for factor, row, g in self.squares:
            a = rules.sum(zip(g, (values.get(j, [ZERO]) for j in row), strict=True))
            pairs[0].append((-factor, rules.times(a, a)))
        if not self.is_signed:
            return rules.sum(pairs[0])
        square = rules.sum((1, rules.times(q, q)) for q in map(rules.sum, pairs))
        return rules.sum([(1, self.penalty(values)), (-1, rules.apply(power(arb(0.5)), square))])

    def penalty(self, values: Values) -> Model:
        j = self.problem["penalty"]
        return [ZERO] if j is None else values.get(j * self.parts, [ZERO])

    def lower(self) -> arb:
        """A point with a cap may lie below the floor, at a cost of the cap times its depth."""
        floor, capped = arb(self.witness["floor"]), []
        require(self.offset.is_finite(), "the slopes or the multipliers give no bound")
        for k, row in enumerate(self.table):
            r = self.reduced_cost(Taylor(1), self.values_at([k]) or {})[0]
            floor = floor.min(r.lower()) if row["cap"] is None else floor
            capped.append((row["cap"] or 0, r))
        for first in product(*(axis["intervals"] for axis in self.problem["axes"])):
            self.branch_and_bound(floor, [ends_of(*interval) for interval in first])
        low, high = ends_of(*self.problem["mass"])
        bound = self.offset + floor * (low.max(ZERO) if floor >= 0 else high)
        require(bound.is_finite(), "the mass is free, and the reduced cost may be negative")
        return bound + sum(cap * ZERO.min(r - floor) for cap, r in capped)

    def branch_and_bound(self, floor: arb, whole: Cell) -> None:
        """Halve the cell, an axis at a time, until r >= floor on each part. An unbounded part is
        cut at 1, 2, 4 and so on, or at their negatives."""
        axes = [i for i, (low, high) in enumerate(whole) if low < high]
        cells = [(whole, 0)] if whole else []
        while cells:
            cell, depth = cells.pop()
            if not self.is_above(floor, cell, axes, {}):
                if depth >= MOST_HALVINGS * len(axes):
                    place = ", ".join(f"{float(high):.9g}" for _, high in cell)
                    raise ValueError(f"the reduced cost may be below its floor near ({place})")
                low, high = cell[i := axes[depth % len(axes)]]
                middle = (low + high) / 2 if low > -INF else (2 * high).min(-ONE)
                middle = middle if high < INF else (2 * low).max(ONE)
                for half in ((low, middle.mid()), (middle.mid(), high)):
                    cells.append(([*cell[:i], half, *cell[i + 1 :]], depth + 1))

    def is_above(self, floor: arb, cell: Cell, axes: list[int], assumed: dict[int, int]) -> bool:
        """Try to show r >= floor on a cell, or in each case of up to three open comparisons."""
        rules: Any = Taylor(len(axes))
        inputs = [[(low + high) / 2] for low, high in cell]
        for k, i in enumerate(axes):
            inputs[i] += [ZERO] * k + [(cell[i][1] - cell[i][0]) / 2]
        if not all(a[0].is_finite() for a in inputs):
            (low, high), *others = cell
            if others or not (start := low.max(-high)) >= 1:
                return False
            rules, inputs = Tail(start), [[high.sgn(), ONE]]
        case, values = self.case(rules, inputs, assumed)
        if case.least(self.reduced_cost(rules, values)) >= floor:
            return True
        if not case.undecided or len(assumed) == 3:
            return False
        cases = (assumed | {case.undecided[0]: truth} for truth in (1, 0))
        return all(self.is_above(floor, cell, axes, known) for known in cases)

    def upper(self) -> arb:
        """Return the value of the witness's measure, or infinity if it is not surely feasible. Each
        pair in the basis has a constraint to meet at its lower bound, and a weight to correct."""
        problem, atoms, basis = self.problem, self.witness["atoms"], self.witness["basis"]
        w, parts, n = [*map(arb, self.witness["weights"])], self.parts, len(basis)
        require(len(w) / parts == len({*map(tuple, atoms)}) == len(atoms), "the atoms are amiss")
        require(n <= MOST_ROWS, f"the basis has over {MOST_ROWS} rows")
        at_atoms = [values for x in atoms if (values := self.values_at(x)) is not None]
        if len(at_atoms) < len(atoms):
            return INF
        h: Any = defaultdict(dict, mass=dict.fromkeys(range(len(w)), ONE))  # by function and weight
        for k, values in enumerate(at_atoms):
            for column, (v,) in values.items():  # the real part of w h is w0 h0 - w1 h1
                h[column // parts][k * parts + column % parts] = -v if column % parts else v

        def z(j: Any) -> arb:
            self.spend(len(h[j]))
            return sum((v * w[k] for k, v in h[j].items()), ZERO)

        bounded = problem["constraints"] + [["mass", *problem["mass"]]] * (not self.is_signed)
        solved = {i: bounded[i] for i, _ in basis}
        A = arb_mat(n, n, [h[j].get(k, 0) for j, *_ in solved.values() for _, k in basis])
        misses = arb_mat(n, 1, [low - z(j) for j, low, _ in solved.values()])
        for (_, k), step in zip(basis, A.solve(misses, nonstop=True).entries(), strict=True):
            w[k] += step
        sizes = [abs(acb(*w[k : k + parts])) for k in range(0, len(w), parts)]
        caps = [self.table[int(x[0])]["cap"] if self.table else None for x in atoms]
        tests: Any = [(b[0] if i in solved else z(j), *b) for i, (j, *b) in enumerate(bounded)]
        tests += [(sum(sizes), *problem["mass"])] if self.is_signed else [(m, 0, None) for m in w]
        tests += [(size, None, cap) for size, cap in zip(sizes, caps, strict=True)]
        f: Any = sum(m * self.penalty(at)[0] for m, at in zip(sizes, at_atoms, strict=True))
        for term in problem["terms"]:
            loss, rows, data = term["loss"], term["columns"], term["data"]
            if loss in SEPARABLE:
                f += term["factor"] * sum(map(SEPARABLE[loss][0], map(z, rows[0]), data[0]))
            else:
                F = [[h[j].get(k, 0) * m.sqrt() for j in r] for k, m in enumerate(w) for r in rows]
                M = gram(arb_mat(F + term["known"]))
                f += term["factor"] * OF_A_MATRIX[loss][0](M, arb_mat(data))
        f += arb(problem["constant"])
        return f if f.is_finite() and all(is_within(*test) for test in tests) else INF


# ---- The statement


def formulas(tape: Any, d: int) -> tuple[list[str], list[str]]:
    """Return a formula for each element, and the definitions of the names that long ones get."""
    texts, named = [("x" if d == 1 else f"x{i}", 3) for i in range(d)], []  # and how tightly bound
    for name, used, numbers in tape:
        need = 3 if name in "/^" else 1
        parts = [text if rank >= need else f"({text})" for text, rank in (texts[k] for k in used)]
        text, rank = f"{name}({', '.join(texts[k][0] for k in used)})", 3
        if name == "+":
            *factors, last = (str(c).removesuffix(".0") for c in numbers)
            signed = [{"1": "", "-1": "-"}.get(c, f"{c}*") for c in factors]
            text = " + ".join(
                [*map(str.__add__, signed, parts)] + [last] * (last != "0" or not used)
            )
            text, rank = text.replace("+ -", "- "), 3 * (not used and numbers[0] >= 0)
        elif name in "*/^":
            text, rank = name.join(parts), 1
        elif name in COMPARISONS:
            text = f"[{texts[used[0]][0]} {name}]"
        named += [f"t{len(texts)} = {text}"] * (len(text) > 200)
        texts.append((f"t{len(texts)}", 3) if len(text) > 200 else (text, rank))
    return [text for text, _ in texts], named


def statement(problem: dict[str, Any], parts: int) -> Iterable[str]:
    def among(bounds: Any) -> str:
        low, high = map(float, ends_of(*bounds))
        return f"= {low}" if low == high else f"in [{low}, {high}]"

    texts, named = formulas(problem["tape"], len(problem["axes"]))
    yield f"Over {problem['weights']} measures mu with mass {among(problem['mass'])}, minimise"
    yield f"    {problem['constant']}"
    for term in problem["terms"]:
        rows, data, known = term["columns"], term["data"], term["known"]
        yield f"  + {term['factor']} * ({term['loss']}), " + (
            f"summed over z = z_j for j in {rows[0]}, with a in {data[0]}"
            if term["loss"] in SEPARABLE
            else f"where M = B'B + integral of F'F, F = h{rows}, B = {known}, K = {data}"
        )
    yield from [f"  + integral of h{j} d|mu|" for j in [problem["penalty"]] if j is not None]
    yield from (f"subject to z{j} {among(bounds)}" for j, *bounds in problem["constraints"])
    yield "where z_j is the real part of the integral of h_j, [ ] is 1 if true and else 0, and"
    for x, axis in zip(texts, problem["axes"], strict=False):
        yield f"  {x} {' or '.join(map(among, axis['intervals']))}, named {axis['name'] or x!r}"
    yield from (f"  {texts[k]} <= 0" for k in problem["cuts"])
    for column, k in enumerate(problem["outputs"]):
        yield f"  {['Re ', 'Im '][column % 2] * (parts - 1)}h{column // parts} = {texts[k]}"
    yield from (f"  {line}" for line in named)
    if table := problem["table"]:
        yield f"  the file's table has h on {len(table):,} points, first {table[0]!s:.300}"


class Verified(NamedTuple):
    """lower <= the true minimum <= upper, for the problem in the statement."""

    lower: float
    upper: float
    statement: str


def verify(path: str | Path, progress: bool | None = None) -> Verified:
    """Check a file from `save_proof`, or raise a ValueError that says what failed. By default, long
    work shows its progress in a terminal."""
    with Path(path).open("rb") as file:
        require(len(text := file.read(MOST_BYTES + 1)) <= MOST_BYTES, f"{path} is over 100 MB")
    usual, ctx.prec, ctx.cap = (ctx.prec, ctx.cap), BITS, 10
    try:
        checker = Checker(json.loads(text), sys.stderr.isatty() if progress is None else progress)
        lines = [*statement(checker.problem, checker.parts)]
        upper = math.nextafter(float(checker.upper().upper()), math.inf)
        lower = math.nextafter(float(checker.lower().lower()), -math.inf)
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"{path} proves nothing: {error}") from None
    finally:
        ctx.prec, ctx.cap = usual
    lines += ["No measure was given that is exactly feasible."] * (upper == math.inf)
    return Verified(lower, upper, "\n".join([*lines, f"Proved: {lower} <= minimum <= {upper}"]))


if __name__ == "__main__":
    try:
        require(len(sys.argv) == 2, "usage: python verify.py PROOF.json")
        print(verify(sys.argv[1], progress=True).statement)
    except (ValueError, OSError) as error:
        sys.exit(str(error))
