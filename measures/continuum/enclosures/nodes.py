"""A tape as `verify.py` takes it: a node for each element, with few kinds of operation."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from ...verify import COMPARISONS, FUNCTIONS
from . import primitives
from .tape import Tape, Unsupported

NAMES = {
    None: "+",
    primitives.PRODUCT: "*",
    primitives.SQUARE: "square",
    primitives.POWER: "^",
    primitives.NEGATIVE: "< 0",
    primitives.NOT_POSITIVE: "<= 0",
    primitives.NOT_ZERO: "!= 0",
    primitives.CHOICE: "where",
    primitives.MAXIMUM: "max",
    primitives.ABSOLUTE: "max",  # of x and -x
    primitives.INTEGER: "integer",
} | {operation: function.__name__ for function, operation in primitives.ELEMENTARY.items()}


def file_nodes(tapes: list[Tape], d: int) -> tuple[list[Any], list[int]]:
    """Return the nodes that the tapes' outputs depend on, and the outputs' elements."""
    nodes, outputs = Nodes(d), []
    for tape in tapes:
        new = dict(enumerate(range(d)))
        for node in tape.nodes:
            name = NAMES[node.operation]
            for i, row in enumerate(node.inputs.tolist()):
                used = [new[k] for k in row]
                made = nodes.sum(used, *node.numbers[i]) if name == "+" else nodes.of(name, *used)
                new[node.results.start + i] = made
        outputs += [new[k] for k in tape.outputs.ravel().tolist()]
    needed = {*range(d), *outputs}
    for k in reversed(range(d, len(nodes.made))):
        needed.update(nodes.made[k][1] if k in needed else ())
    number = {old: k for k, old in enumerate(sorted(needed))}
    kept = [nodes.made[k] for k in number if k >= d]
    renumbered = [(name, [number[k] for k in used], numbers) for name, used, numbers in kept]
    return renumbered, [number[k] for k in outputs]


class Nodes:
    """Each method adds a node, unless it is there already, and returns its element."""

    def __init__(self, d: int) -> None:
        self.made: list[Any] = [("x", (), ())] * d
        self._elements: dict[Any, int] = {}

    def _add(self, *node: Any) -> int:
        if node not in self._elements:
            self._elements[node] = len(self.made)
            self.made.append(node)
        return self._elements[node]

    def sum(self, used: list[int], *numbers: float) -> int:
        """Add a linear combination, with a constant last. What is not finite is undefined."""
        if not np.isfinite(numbers).all():
            return self.of("log", self.sum([], -1.0))
        terms, constant = [], float(numbers[-1]) + 0.0
        for k, c in zip(used, map(float, numbers), strict=False):
            if (value := self._constant(k)) is None:
                terms += [(k, c)] * bool(c)
            elif constant + c * value == Fraction(constant) + Fraction(c) * Fraction(value):
                constant += c * value  # which was not rounded
            else:
                terms.append((k, c))
        if len(terms) == 1 and (terms[0][1], constant) == (1, 0):
            return terms[0][0]
        return self._add("+", tuple(k for k, _ in terms), (*(c for _, c in terms), constant))

    def of(self, name: str, x: int, *others: int) -> int:
        if name == "!= 0" and self.made[x][0] in COMPARISONS:
            return x
        first, second = self._constant(x), self._constant(others[0]) if others else None
        if name in COMPARISONS and first is not None:
            return self.sum([], COMPARISONS[name](first, first)[0])
        if name == "where" and first is not None:
            return others[first == 0]
        if name == "*" and second is not None:
            return self.line(x, second)
        if (
            name == "*"
            and (power := self.made[others[0]])[0] == "^"
            and self._constant(power[1][1]) == -1
        ):
            return self._add("/", (x, power[1][0]), ())
        if name == "^" and (second in (0, 1) or first == 1):
            return x if second == 1 else self.sum([], 1)
        if name == "^" and self._varies(others[0]):
            return self.of("exp", self.of("*", others[0], self.of("log", x)))
        if name in REWRITTEN:
            return REWRITTEN[name](self, x)
        if name not in (*FUNCTIONS, *COMPARISONS, "*", "^", "max", "where"):
            raise Unsupported(f"it calls {name}")
        return self._add(name, (x, *others)[: 2 if name == "max" else 3], ())

    def _constant(self, element: int) -> float | None:
        name, used, numbers = self.made[element]
        return numbers[0] if name == "+" and not used else None

    def _varies(self, element: int) -> bool:
        name, used, _ = self.made[element]
        return name == "x" or any(map(self._varies, used))

    def line(self, x: int, factor: float, constant: float = 0.0) -> int:
        return self.sum([x], factor, constant)

    def power(self, x: int, exponent: float) -> int:
        return self.of("^", x, self.sum([], exponent))

    def both_exponentials(self, x: int, sign: float) -> int:
        return self.sum([self.of("exp", x), self.of("exp", self.line(x, -1))], 0.5, sign / 2, 0)

    def log_expit(self, x: int) -> int:
        """Add it in a form that shows its growth on both sides."""
        left, right = (self.of("log1p", self.of("exp", self.line(x, sign))) for sign in (1, -1))
        below, above = self.sum([x, left], 1, -1, 0), self.line(right, -1)
        return self.of("where", self.of("< 0", x), below, above)

    def normal_chance(self, x: int) -> int:
        scaled = self.of("*", self.line(x, -1), self.power(self.sum([], 2), -0.5))
        return self.line(self.of("erfc", scaled), 0.5)

    def inverse_hyperbolic(self, x: int, sign: float) -> int:
        root = self.power(self.line(self.of("*", x, x), 1, sign), 0.5)
        return self.of("log", self.sum([x, root], 1, 1, 0))


REWRITTEN: dict[str, Callable[[Nodes, int], int]] = {
    "integer": lambda n, x: x,
    "square": lambda n, x: n.of("*", x, x),
    "expm1": lambda n, x: n.line(n.of("exp", x), 1, -1),
    "log1p": lambda n, x: n.of("log", n.line(x, 1, 1)),
    "sinh": lambda n, x: n.both_exponentials(x, -1),
    "cosh": lambda n, x: n.both_exponentials(x, 1),
    "tanh": lambda n, x: n.line(n.of("expit", n.line(x, 2)), 2, -1),
    "arccos": lambda n, x: n.sum([n.of("arcsin", n.sum([], 1)), n.of("arcsin", x)], 1, -1, 0),
    "arcsinh": lambda n, x: n.inverse_hyperbolic(x, 1),
    "arccosh": lambda n, x: n.inverse_hyperbolic(x, -1),
    "arctanh": lambda n, x: n.sum([n.of("log1p", k) for k in (x, n.line(x, -1))], 0.5, -0.5, 0),
    "erf": lambda n, x: n.line(n.of("erfc", x), -1, 1),
    "log_expit": lambda n, x: n.log_expit(x),
    "log_ndtr": lambda n, x: n.of("log", n.normal_chance(x)),
}
