"""Seeded problems, each solved as it stands and once more in other words that change nothing.

A restatement has a factor between 1e-20 and 1e20. Its answer is carried back, and judged by the
plain problem's own value and constraints. `python tests/restated.py 5000` counts outcomes.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

import measures as ms

CLOSE = 2e-5  # the plain problems' values vary by about 1
CONSTANT = 1e14  # beside this, a cost that varies by 0.6 is constant but for its last bits
RANKS = {"stalled": 0, "stopped": 0, "converged": 1, "certified": 2}


@dataclass(frozen=True)
class Statement:
    """size * (loss(w @ features) + (linear + offset) @ w + penalty * |w|), at w = weights / unit.

    The functions take points. A row is a function, its bounds, and its unit.
    """

    space: object
    features: object
    loss: str
    data: np.ndarray
    linear: object
    signed: object
    mass: object
    penalty: float
    rows: tuple
    upper: object
    size: float = 1.0
    unit: object = 1.0
    offset: object = None
    disguise: object = None

    def pure(self, x, w):
        """The value in NumPy alone, without the units and the offset."""
        z, data = w @ self.features(x), self.data
        value = {
            "none": lambda: 0.0,
            "squares": lambda: np.sum(np.abs(z - data) ** 2),
            "energy": lambda: np.sum(np.abs(z) ** 2),
            "log": lambda: -xlogy(data, z).sum(),
            "exp": lambda: data @ np.exp(-z),
            "entropy": lambda: xlogy(z, z).sum(),
        }[self.loss]()
        return value + (self.linear(x) @ w).real + self.penalty * np.abs(w).sum()

    def functional(self):
        size, unit, losses = self.size, self.unit, ms.losses
        column = np.reshape(unit, (-1, 1))

        def linear(x):
            return size * (self.linear(x) + (self.offset(x) if self.offset else 0)) / unit

        def features(x, times=1.0):
            return self.features(x) * (times / column)

        if self.loss == "none":
            return ms.Composite(self.space, linear=linear)
        if self.loss == "energy":
            return ms.Energy(self.space, size * (A := features(self.space)) @ A.T, linear)
        if self.loss == "entropy":
            bare = ms.Composite(self.space, features, losses.Entropy())
            return size * bare + ms.Composite(self.space, linear=linear)
        if self.loss == "squares":
            loss = losses.Squares(size**0.5 * self.data)
            return ms.Composite(self.space, lambda x: features(x, size**0.5), loss, linear)
        loss = {"log": losses.Log, "exp": losses.Exp}[self.loss](size * self.data)
        return ms.Composite(self.space, features, loss, linear)

    def solve(self):
        f, unit = self.functional(), self.unit
        rows = [
            ms.Moment(lambda x, h=h, c=c: c * h(x) / unit, c * low, c * high)
            for h, low, high, c in self.rows
        ]
        with warnings.catch_warnings(action="ignore", category=ms.ConvergenceWarning):
            return ms.minimize(
                self.disguise(f) if self.disguise else f,
                self.mass and self.mass * unit,
                rows,
                None if self.upper is None else self.upper * unit,
                signed=self.signed,
                penalty=self.penalty and self.penalty * self.size / unit,
                max_iter=None if self.is_on_a_box else 200,
            )

    @property
    def is_on_a_box(self):
        return isinstance(self.space, ms.Box)

    @property
    def has_fixed_mass(self):
        return self.mass is not None and not self.signed


def plain(rng):
    signed = [False, False, False, True, "complex"][rng.integers(5)]
    is_box, is_free = rng.random() < 0.15, rng.random() < (0.6 if signed else 0.25)
    kinds = ["squares", "squares"] + ["energy"] * (not is_box) + ["none"] * (not is_free)
    loss = str(rng.choice(kinds + ["log", "exp", "entropy"] * (not signed)))
    x = np.sort(rng.uniform(-1, 1, rng.integers(8, 60)))
    count = rng.integers(3, 12)
    centres, width = rng.uniform(-1, 1, count), rng.uniform(0.2, 0.6)
    data = rng.uniform(0.2, 1, count) * (np.exp(7j * centres) if signed == "complex" else 1)
    a, b, c, d = rng.uniform(1, 5, 4)
    # A free mass is bounded by a penalty, or else by a positive linear term.
    penalty = rng.uniform(0.4, 0.8) * bool(is_free and signed)
    floor = 0.4 * (is_free and not signed)
    hidden = rng.dirichlet(np.ones(len(x))) * (0.5 if signed else 1)
    equality, inequality = (lambda x: np.sin(b * x + c)), (lambda x: np.cos(d * x))
    rows = [(equality, *[equality(x) @ hidden] * 2, 1.0)] * (rng.random() < 0.5)
    if signed != "complex" and rng.random() < 0.4:
        rows.append((inequality, -np.inf, inequality(x) @ hidden + 0.05, 1.0))
    return Statement(
        space=ms.Box((-1, 1)) if is_box else x,
        features=lambda x: np.exp(-(((x[:, None] - centres) / width) ** 2) / 2),
        loss=loss,
        data=data,
        linear=lambda x: floor + 0.3 * np.sin(a * x + d),
        signed=signed,
        mass=None if is_free else 1.0,
        penalty=penalty,
        rows=tuple(rows),
        upper=1.5 * hidden.max() if not is_box and rng.random() < 0.2 else None,
    )


# ---- Each restatement returns None if it does not apply


def constant(p, factor, rng):
    return replace(p, offset=lambda x: factor + 0 * x) if p.has_fixed_mass else None


def multiple_of_a_row(p, factor, rng):
    if p.rows and p.rows[0][1] == p.rows[0][2]:
        return replace(p, offset=lambda x: factor * p.rows[0][0](x))


def slack_mass(p, factor, rng):
    if p.signed and p.mass is None:
        return replace(p, mass=100 * max(factor, 1 / factor))


def slack_cap(p, factor, rng):
    if p.upper is None and not p.is_on_a_box:
        return replace(p, upper=100 * max(factor, 1 / factor))


def slack_row(p, factor, rng):
    if p.signed != "complex":
        row = lambda x: 2 + x, -np.inf, 100 * max(factor, 1 / factor), 1.0
        return replace(p, rows=(*p.rows, row))


def unit_of_the_weights(p, factor, rng):
    return replace(p, unit=factor)


def unit_of_the_value(p, factor, rng):
    return replace(p, size=factor)


def unit_of_a_row(p, factor, rng):
    return replace(p, rows=((*p.rows[0][:3], factor), *p.rows[1:])) if p.rows else None


def unit_of_a_column(p, factor, rng):
    """As in a regression, the points become the numbers of the columns."""
    if p.mass is not None or p.penalty or p.is_on_a_box:
        return None
    numbers = np.arange(len(p.space))

    def numbered(function):
        return lambda k: function(p.space[k.astype(int)])

    return replace(
        p,
        space=numbers,
        features=numbered(p.features),
        linear=numbered(p.linear),
        rows=tuple((numbered(h), *rest) for h, *rest in p.rows),
        unit=factor ** (numbers == rng.choice(numbers)),
    )


def idle_points(p, factor, rng):
    """Far points, whose features underflow and whose cost is prohibitive."""
    if p.is_on_a_box or p.signed:
        return None
    cost, far = 1e3 * max(factor, 1 / factor), rng.uniform(3, 30, rng.integers(1, 100))
    return replace(p, space=np.r_[p.space, far], linear=lambda x: p.linear(x) + cost * (x > 2))


def idle_features(p, factor, rng):
    """Features that are zero, or nearly underflow, and that the loss wants nothing of."""
    tiny = np.exp(-rng.uniform(100, 900, 5))

    def features(x):
        return np.concatenate([p.features(x), (tiny * np.exp(-9 * x[:, None] ** 2))], axis=1)

    return replace(p, features=features, data=np.r_[p.data, 0 * tiny])


def subclass(p, factor, rng):
    def disguise(f):
        f.__class__ = type("Mine", (type(f),), {})
        return f

    return replace(p, disguise=disguise)


class Wrapper:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


def wrapper(p, factor, rng):
    return replace(p, disguise=Wrapper)


WAYS = [
    constant,
    multiple_of_a_row,
    slack_mass,
    slack_cap,
    slack_row,
    unit_of_the_weights,
    unit_of_the_value,
    unit_of_a_row,
    unit_of_a_column,
    idle_points,
    idle_features,
    subclass,
    wrapper,
]


def pair(seed):
    """A plain problem and its restatement. The ways take turns."""
    rng, way = np.random.default_rng([seed, 28]), WAYS[seed % len(WAYS)]
    factor = 10 ** rng.uniform(-20, 20)
    while (other := way(p := plain(rng), factor, rng)) is None:
        pass
    return p, other, factor


def outcome(seed):
    """Whether the status is "kept" or "lost", and the message. A wrong answer raises an error."""
    p, other, factor = pair(seed)
    if other.offset and p.loss == "none":  # rounding has made it another linear program
        given, offset = p.linear, other.offset
        p = replace(p, linear=lambda x: (given(x) + offset(x)) - offset(x))
        other = replace(other, linear=p.linear)
    first, second = p.solve(), other.solve()
    if second.converged and p.loss == "none" and other.offset and factor > CONSTANT:
        return "constant", second.message
    if second.converged:
        x, w = second.measure.points, second.measure.weights / other.unit
        value, least = other.pure(x, w), p.pure(first.measure.points, first.measure.weights)
        for h, low, high, _ in other.rows:
            total = h(x) @ w
            assert low - 1e-7 <= total.real <= high + 1e-7 and abs(total.imag) < 1e-7, "infeasible"
        assert p.mass is None or np.abs(w).sum() <= p.mass + 1e-7, "too heavy"
        assert value <= least + CLOSE, f"{value - least:.2g} above the plain answer"
        assert second.gap <= 10 * CLOSE * other.size, f"a gap of {second.gap / other.size:.2g}"
        if second.certified:
            assert value - second.gap / other.size <= least + 1e-9, "the bound is false"
    if not first.converged:
        return "unsolved", first.message
    return "kept" if RANKS[second.status] >= RANKS[first.status] else "lost", second.message


if __name__ == "__main__":
    counts = {way.__name__: Counter() for way in WAYS}
    for seed in range(*map(int, sys.argv[1:])):
        name = WAYS[seed % len(WAYS)].__name__
        try:
            found, reason = outcome(seed)
        except Exception as error:
            found, reason = "wrong", repr(error)
        counts[name][found] += 1
        if found != "kept":
            print(seed, name, f"{pair(seed)[2]:.0e}", found, reason, flush=True)
    for name, count in (counts | {"all": sum(counts.values(), Counter())}).items():
        print(f"{name:>20}", dict(count))
