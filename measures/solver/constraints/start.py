"""Where a run begins: a feasible measure at which the value and the gradient are finite.

`first_point` tries the user's start, then the functional's own, then equal weights on more and more
of the points.
"""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from ..support.checks import Array, EntryError, refuse
from ..support.positions import evenly, support_of
from .polytope import Polytope

FEW = 32  # atoms in the first guess for a functional that offers none
MANY = 1000  # a start with more atoms than this is thinned for Newton's method
WARM = 0.01  # a start whose relative gap is below this is used as it is, however many its atoms
TRACES = 0.5 * 10.0 ** -np.array([0, 1, 2, 4, 8, 16, 32])  # shares of a blend that are tried


class Evaluable(Protocol):
    """What the search for a start asks of a functional: a part of `core.functional.Objective`."""

    size: int
    takes_signs: bool
    is_linear: bool
    pass_work: float | None

    @property
    def convex(self) -> bool: ...

    @property
    def gradient(self) -> Callable[[Array], Array]: ...

    def value(self, weights: Array) -> float: ...

    def start(self) -> Array | None: ...


class NoStartError(ValueError):
    """The functional is infinite at every feasible measure that was tried."""


class Guess(NamedTuple):
    weights: Array
    value: float


def first_point(
    f: Evaluable,
    polytope: Polytope,
    start: Array | None,
    sparse: bool = True,
    guess: Array | None = None,
) -> tuple[Array, float, Array]:
    """Return the weights, the value and the gradient at the first guess where all are finite.

    `sparse` prefers few atoms, and a `guess` of the solver's own is tried first.
    """
    nearest_miss, own = None, [] if guess is None else [_tried(f, polytope, guess)]
    for tried in chain(own, _guesses(f, polytope, start, sparse)):
        if np.isfinite(tried.value):
            if np.isfinite(gradient := f.gradient(tried.weights)).all():
                return tried.weights, tried.value, gradient
            nearest_miss = tried
    raise no_start(f, (nearest_miss or tried).weights)


def no_start(f: Evaluable, weights: Array) -> NoStartError:
    cure = (
        "no feasible measure that was tried, however widely spread, makes it finite. "
        "Check the functional, give a start, or relax the constraints"
    )
    value, gradient = np.array(f.value(weights)), f.gradient(weights)
    try:
        refuse("f.value(weights)", value, ~np.isfinite(value), cure)
        refuse("f.gradient(weights)", gradient, ~np.isfinite(gradient), cure)
    except EntryError as error:
        return NoStartError(str(error))
    return NoStartError("f gave different answers for the same weights")


def spread_out(f: Evaluable, polytope: Polytope, weights: Array) -> Iterator[Guess]:
    """Yield blends of a feasible measure with less and less of one that has mass everywhere.

    A gradient may be infinite at an empty point, while the value is finite only near `weights`.
    """
    everywhere = feasible_near(polytope, np.full(f.size, polytope.unit / f.size))
    if not (everywhere > 0).all() or (everywhere == polytope.cap).any():
        everywhere = (everywhere + polytope.interior.weights) / 2
    everywhere = np.maximum(everywhere, TRACES[-1] * polytope.unit * polytope.scalings())
    for share in TRACES:
        blend = np.minimum((1 - share) * weights + share * everywhere, polytope.caps())
        yield Guess(blend, f.value(blend))


def _guesses(
    f: Evaluable, polytope: Polytope, start: Array | None, sparse: bool
) -> Iterator[Guess]:
    finite = None
    guesses = _own(f, polytope, sparse) if start is None else _near(f, polytope, start, sparse)
    for guess in guesses:
        finite = finite or (guess if np.isfinite(guess.value) else None)
        yield guess
    yield from spread_out(f, polytope, (finite or guess).weights)


def _own(f: Evaluable, polytope: Polytope, sparse: bool) -> Iterator[Guess]:
    """The unit of a free mass is only a guess, so the least feasible mass may be a better start."""
    may_be_empty = sparse and f.convex and f.takes_signs and not polytope.fixed_mass
    for spread in _spreads(f, sparse):
        guess = _tried(f, polytope, spread * (polytope.unit / spread.sum()))
        if may_be_empty:
            empty, may_be_empty = _tried(f, polytope, 0 * spread), False
            yield from [empty] * (empty.value <= guess.value or f.is_linear)
        yield guess


def _near(f: Evaluable, polytope: Polytope, start: Array, sparse: bool) -> Iterator[Guess]:
    """Yield the user's start if it is a good one, and otherwise something like it."""
    given = _tried(f, polytope, start)
    is_finite, may_leave = np.isfinite(given.value), sparse and f.convex
    weights, cap = given.weights, polytope.cap
    if is_finite and _is_warm(f, weights):
        yield given
    elif sparse and f.pass_work is None and np.sum((weights > 0) & (weights != cap)) > MANY:
        yield _tried(f, polytope, _thinned(start, MANY // 4))
        if may_leave:
            yield from _own(f, polytope, sparse)
    if not may_leave:  # where the start lies decides which local minimum is found
        yield given
    for spread in _spreads(f, sparse):
        # A start can be finite and yet hopeless, as when it gives an observation density 1e-300.
        blend = _tried(f, polytope, (start + spread * (start.sum() / spread.sum())) / 2)
        yield from (given, blend) if given.value <= blend.value else (blend, given)


def _tried(f: Evaluable, polytope: Polytope, weights: Array) -> Guess:
    feasible = feasible_near(polytope, weights)
    return Guess(feasible, f.value(feasible))


def feasible_near(polytope: Polytope, weights: Array) -> Array:
    """Return a feasible measure that keeps as much of these weights as it can, once scaled."""
    if polytope.fixed_mass and abs(weights.sum() - polytope.unit) > 10 * polytope.rounding[0]:
        weights = weights * (polytope.unit / weights.sum())
    return polytope.nearest(weights)


def _is_warm(f: Evaluable, weights: Array) -> bool:
    gradient = f.gradient(weights)
    if not np.isfinite(gradient).all():
        return False
    return bool(weights @ (gradient - gradient.min()) < WARM * (weights @ np.abs(gradient)))


def _spreads(f: Evaluable, sparse: bool) -> Iterator[Array]:
    """Yield the functional's own guess, then equal weights on more and more of the points."""
    if sparse and (guess := f.start()) is not None and guess.any():
        yield guess
    count = FEW if sparse else f.size
    while True:
        weights = np.zeros(f.size)
        weights[evenly(f.size, count)] = 1.0
        yield weights
        if count >= f.size:
            return
        count *= 4


def _thinned(weights: Array, count: int) -> Array:
    """Return a systematic sample of `count` atoms of the measure, with the same mass."""
    support = support_of(weights)
    ladder = np.cumsum(weights[support])
    picks = np.searchsorted(ladder, (np.arange(count) + 0.5) * (ladder[-1] / count))
    return np.bincount(support[picks], minlength=len(weights)) * (ladder[-1] / count)
