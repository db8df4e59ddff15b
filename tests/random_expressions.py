"""Random functions made of every operation that a tape records, and a check of their enclosures.

    python tests/random_expressions.py 0 100000

prints the count of failures among those seeds. An operation is a pair: what NumPy runs, and for a
smooth one the same in mpmath.
"""

import operator as op
import sys
from collections import Counter

import mpmath as mp
import numpy as np
from scipy import special

from measures.continuum.enclosures import taylor
from measures.continuum.enclosures.lowest import lowest_points
from measures.continuum.enclosures.tape import Cells, Unsupported
from measures.continuum.enclosures.tracing import followed, trace

THRESHOLDS = np.array([0, 1, -1, 0.5, 0.25, 0.3, -0.2, 2])


def both(function):
    return function, function


def filled(a, b):
    out = np.zeros_like(a * 1.0, shape=(len(a), 2))
    view = out.T
    view[0] = a
    out[:, 1] -= b
    out *= 2
    return view[0] + view[1]


def written_through_out(a, b):
    mask = np.ones_like(a, bool)
    alias = mask[:]
    np.logical_and(mask, a > b, out=mask)
    y = a * 1.0
    np.multiply(y, alias, out=y[::1])
    return y


def masked(a, b):
    y = a * 1.0
    y[b > 0.3] = 2
    return y


POWERS = (-3, -2, -1, -0.5, 0, 0.1, 0.5, 1, 1.5, 2, 3, 3.5, 4, 7)
UNARY = [
    *((getattr(np, name), getattr(mp, name)) for name in ("exp", "expm1", "log", "log1p", "log10")),
    *((getattr(np, name), getattr(mp, name)) for name in ("sin", "cos", "tan", "sqrt", "radians")),
    *((getattr(np, name), getattr(mp, name)) for name in ("sinh", "cosh", "tanh")),
    *((getattr(np, "arc" + n), getattr(mp, "a" + n)) for n in ("sin", "cos", "tan")),
    *((getattr(np, "arc" + n), getattr(mp, "a" + n)) for n in ("sinh", "cosh", "tanh")),
    (np.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x))),
    (np.exp2, lambda x: 2**x),
    (np.log2, lambda x: mp.log(x, 2)),
    (np.square, lambda x: x * x),
    (np.reciprocal, lambda x: 1 / x),
    (np.deg2rad, mp.radians),
    (special.erf, mp.erf),
    (special.erfc, mp.erfc),
    (special.ndtr, mp.ncdf),
    (special.log_ndtr, lambda x: mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))),
    (special.expit, lambda x: 1 / (1 + mp.exp(-x))),
    (special.log_expit, lambda x: -mp.log1p(mp.exp(-x))),
    (special.logit, lambda x: mp.log(x / (1 - x))),
    (special.entr, lambda x: -x * mp.log(x)),
    (special.gammaln, lambda x: mp.loggamma(x).real),
    (lambda x: special.xlogy(x, x), lambda x: x * mp.log(x)),
    (lambda x: special.eval_legendre(4, x), lambda x: (35 * x**4 - 30 * x**2 + 3) / 8),
    (lambda x: special.eval_sh_legendre(2, x), lambda x: 6 * x * x - 6 * x + 1),
    (lambda x: special.eval_chebyt(3, x), lambda x: 4 * x**3 - 3 * x),
    (lambda x: special.eval_chebyu(3, x), lambda x: 8 * x**3 - 4 * x),
    (lambda x: special.eval_hermite(3, x), lambda x: 8 * x**3 - 12 * x),
    (lambda x: special.eval_hermitenorm(4, x), lambda x: x**4 - 6 * x * x + 3),
    (lambda x: special.eval_laguerre(2, x), lambda x: (x * x - 4 * x + 2) / 2),
    (lambda x: special.eval_genlaguerre(3, 0.5, x), lambda x: mp.laguerre(3, 0.5, x, zeroprec=999)),
    (lambda x: special.eval_gegenbauer(3, 3, x), lambda x: 80 * x**3 - 24 * x),
    (lambda x: special.eval_jacobi(3, 0.5, 2, x), lambda x: mp.jacobi(3, 0.5, 2, x, zeroprec=999)),
    (lambda x: np.polyval([1, -2, 0.5], x), lambda x: x * x - 2 * x + 0.5),
    (lambda x: np.vander(x, 4)[:, 0], lambda x: x**3),
    (lambda x: np.exp(400 * x), lambda x: mp.exp(400 * x)),
    *(both(lambda x, p=p: x**p) for p in POWERS),
    *map(both, (op.neg, op.pos, abs, lambda x: 2.0**x, lambda x: x / 0.1, lambda x: x / 3)),
    *map(both, (lambda x: (x + 1e16) - 1e16, lambda x: 1e-12 * x, lambda x: 3 * x)),
    *((f, None) for f in (np.sign, np.fabs, np.logical_not, np.invert, np.conj, np.real)),
    (lambda x: np.heaviside(x, 0.5), None),
    (lambda x: np.clip(x, min=0), None),
    (lambda x: x.clip(-0.2, 1), None),
    (lambda x: x.astype(bool), None),
    (lambda x: (x > 0).astype(int) * 2**40, None),
    (lambda x: np.asarray(x, dtype=float), None),
    (lambda x: np.full_like(x, 2) + np.ones_like(x), None),
    (lambda x: np.where(x < 0, np.inf, x), None),
    (lambda x: np.array([t if t > 0.25 else -t for t in x]), None),
    *(
        (lambda x, test=test, at=at: test(x, at), None)
        for test in (op.lt, op.le, op.gt, op.ge, op.eq, op.ne)
        for at in THRESHOLDS[[0, 1, 4, 5]]
    ),
]
BINARY = [
    *map(both, 3 * (op.add, op.sub, op.mul, op.truediv)),
    both(op.pow),
    (np.float_power, op.pow),
    (np.hypot, mp.hypot),
    (np.logaddexp, lambda a, b: max(a, b) + mp.log1p(mp.exp(-abs(a - b)))),
    (np.minimum, min),
    (np.maximum, max),
    (special.xlogy, lambda a, b: a * mp.log(b)),
    (special.xlog1py, lambda a, b: a * mp.log1p(b)),
    (lambda a, b: np.stack([a, b], axis=-1) @ [0.7, -1.3], lambda a, b: 0.7 * a - 1.3 * b),
    (lambda a, b: np.dot([2, 1e9], np.vstack([a, b])), lambda a, b: 2 * a + 1e9 * b),
    (lambda a, b: np.linalg.norm(np.c_[a, b], axis=1), mp.hypot),
    (lambda a, b: np.column_stack([a, b, a]).mean(axis=1), lambda a, b: (2 * a + b) / 3),
    (lambda a, b: np.sum([a, b, a], axis=0), lambda a, b: 2 * a + b),
    (lambda a, b: np.prod(np.stack([a, b]), axis=0), op.mul),
    (lambda a, b: np.prod([a, b], axis=0), op.mul),
    (lambda a, b: np.einsum("in,in->n", np.stack([a, b]), np.stack([b, b])), None),
    (lambda a, b: (np.stack([a, b], 1)[:, None] @ np.stack([b, a], 1)[..., None])[:, 0, 0], None),
    (lambda a, b: np.outer(a, [1, 2])[:, 1] + np.add.outer(b, [0, 1])[:, 1], None),
    (lambda a, b: np.max([a, b, 0 * a], axis=0), None),
    (lambda a, b: np.stack([a, b]).min(axis=0), None),
    (lambda a, b: np.stack([a, b]).sum(axis=0, dtype=float), None),
    (lambda a, b: np.stack([a, b]).sum(axis=0), None),
    (lambda a, b: np.sum([a >= 0.3, b <= 0.5], axis=0), None),
    (lambda a, b: np.all([a > 0, b < 1], axis=0), None),
    (lambda a, b: np.stack([a, b], 1).any(axis=1) + np.stack([a, b]).all(axis=0), None),
    (lambda a, b: np.array([a, b]).T[:, ::-1] @ np.array([1, 2]), None),
    (lambda a, b: np.linalg.norm(np.stack([a, b]), 1, axis=0), None),
    (lambda a, b: np.roll(np.tile(np.stack([a, b], 1), 2), 1, 1).reshape(-1, 2, 2)[:, 1, 0], None),
    (lambda a, b: np.where(a, b, 2), None),
    (lambda a, b: np.where((a >= 0.3) | ~(b > -0.2), b, a), None),
    (lambda a, b: (a > 0) + (b > 0), None),
    (lambda a, b: 1 * (a > 0) + (b > 0) == 2, None),
    *((f, None) for f in (filled, written_through_out, masked, op.and_, op.or_, op.xor)),
    *((f, None) for f in (op.lt, op.le, op.eq, op.ne, np.logical_and, np.logical_or)),
    (np.logical_xor, None),
]


def random_expression(rng, scales, depth, is_smooth):
    """A function of the points for NumPy, and if it is smooth one of a point for mpmath."""
    if depth == 0:
        axis, slope, offset = rng.integers(len(scales)), *rng.choice([-2, -1, 1, rng.normal()], 2)
        slope = float(slope / scales[axis] ** rng.integers(2))
        offset = float(offset * rng.choice([0, 0, 1, 1, 10 ** rng.uniform(-12, 16)]))
        return (lambda x: slope * x[:, axis] + offset), (lambda x: slope * x[axis] + offset)
    depths = [depth - 1] if rng.random() < 0.55 else [depth - 1, rng.integers(depth)]
    choices = [pair for pair in (UNARY, BINARY)[len(depths) - 1] if pair[1] or not is_smooth]
    outer, exact = choices[rng.integers(len(choices))]
    parts = [random_expression(rng, scales, k, is_smooth) for k in depths]
    return (
        lambda x: outer(*(part(x) for part, _ in parts)),
        lambda x: _real(exact(*(part(x) for _, part in parts))),
    )


def _real(number):
    """Values beyond the floats would only keep mpmath busy."""
    if not isinstance(number, mp.mpf) or not (number == 0 or 1e-300 < abs(number) < 1e300):
        raise ArithmeticError
    return number


def random_cells(rng, scales, count=24):
    """They have all widths. Some have a corner at a threshold, and some are single points."""
    low = rng.normal(size=(count, len(scales)))
    low[::3] = rng.choice(THRESHOLDS, low[::3].shape)
    widths = 10 ** rng.uniform(-5, 0.7, (count, 1)) * rng.uniform(0.3, 1, low.shape)
    widths *= rng.choice([1, 1, 1, 1, 1e-5, 1e-10, 0], (count, 1))
    side = rng.integers(3, size=low.shape)
    return Cells((low - widths * (side > 0)) * scales, (low + widths * (side < 2)) * scales)


def points_in(cells, rng):
    """The corners, the thresholds that the cells hold, and random points."""
    corners = [np.where(rng.random(cells.low.shape) < 0.5, cells.low, cells.high) for _ in "ab"]
    inner = [rng.uniform(cells.low, cells.high) for _ in range(3)]
    points = [*inner, cells.low, cells.high, *corners, *THRESHOLDS]
    return [np.clip(x, cells.low, cells.high) for x in points]


def misses(models, cells, x, values):
    """Where the values at x, one for each cell, break their models. Nothing is allowed for."""
    low, high, x, models = (np.longdouble(a) for a in (cells.low, cells.high, x, models))
    t = np.where(low < high, ((x - low) - (high - x)) / (high - low), 0)
    rows, columns = np.triu_indices(cells.d)
    terms = np.column_stack([np.ones(len(t)), t, t[:, rows] * t[:, columns]])
    rest = np.abs(values - np.sum(models[..., taylor.CENTRE :] * terms, axis=-1))
    flat = models.astype(float).reshape(-1, models.shape[-1])
    below = lowest_points(flat, cells.d)[1].reshape(values.shape)
    undefined = models[..., taylor.UNDEFINED]
    is_out = ~((below <= values) & (values <= models[..., taylor.HIGH]))
    is_out |= (rest > models[..., taylor.ERROR]) | (undefined == taylor.EVERYWHERE)
    return np.where(np.isnan(values), undefined == taylor.NOWHERE, is_out)


def tape_of(function, cells):
    return trace(lambda x: followed(function, x), cells.low.min(axis=0), cells.high.max(axis=0))


@np.errstate(all="ignore")
def examine(seed):
    """Say what became of one expression. A failure is an AssertionError."""
    rng = np.random.default_rng(seed)
    scales = 10 ** (rng.uniform(-12, 16, rng.integers(1, 4)) * (rng.random() < 0.4))
    cells, is_smooth = random_cells(rng, scales), seed % 3 == 0
    while True:
        function, exact = random_expression(rng, scales, rng.integers(1, 5), is_smooth)
        try:
            function(cells.low)
            break
        except (TypeError, ValueError, OverflowError):  # NumPy refuses it, as it does True - True
            continue
    try:
        models = tape_of(function, cells)(cells)[0]
    except Unsupported:
        return "refused"
    points = points_in(cells, rng)
    for x in points:
        wrong = misses(models, cells, x, np.longdouble(function(x)))
        assert not wrong.any(), f"seed {seed}: NumPy's value at {x[wrong][0].tolist()}"
    for x in points[2:4] * is_smooth:
        values = np.array([_exactly(exact, point) for point in x])
        wrong = misses(models, cells, x, values) & ~np.isnan(values)
        assert not wrong.any(), f"seed {seed}: the exact value at {x[wrong][0].tolist()}"
    return "holds"


def _exactly(function, point):
    with mp.workdps(50):
        try:
            return np.longdouble(mp.nstr(function([mp.mpf(x) for x in point]), 25))
        except (ArithmeticError, ValueError, MemoryError, mp.libmp.NoConvergence):
            return np.longdouble("nan")


if __name__ == "__main__":
    counts = Counter(failed=0)
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            counts[examine(seed)] += 1
        except AssertionError as error:
            counts["failed"] += 1
            print(error, flush=True)
    print(dict(counts))
