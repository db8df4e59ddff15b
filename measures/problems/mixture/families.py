"""Families: how an observation y arises from its own parameter x.

A family packs each observation, with what is known about it, into a row of `data`. It gives log
densities less their largest possible value, which keeps digits when counts are huge, and it says
where each observation is informative, which is all that is needed to lay a grid.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...basics.checks import Array, as_finite, as_floats, refuse, require_length
from ...basics.clock import check_time
from ...basics.positions import lowest
from ...basics.threads import vector_kernel
from .condensing import condensed

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
MOST_CANCELLED = 2000.0  # in a log density, which then keeps twelve digits
MOST_PAIRS, MOST_CROSSINGS = 50_000, 400  # of error ellipses: those tried, and those that get nodes


class Family:
    domain = -np.inf, np.inf
    discrete = False
    varies = False  # whether it holds a value per observation

    def pack(self, y: Any) -> Array:
        """Check the observations, and give each a row."""
        raise NotImplementedError

    def log_density(self, data: Array, x: Array) -> Array:
        """A row per point and a column per observation, without `constant`."""
        raise NotImplementedError

    def constant(self, data: Array) -> Array:
        return np.zeros(len(data))

    def locate(self, data: Array) -> tuple[Array, Array]:
        """Each observation's own estimate of x, and the scale on which its likelihood changes."""
        raise NotImplementedError

    def crossings(self, data: Array) -> tuple[Array, Array, Array, Array] | None:
        """If atoms may lie beyond all the estimates: likely places, their widths, and the lower and
        upper corners of a box that holds every atom."""
        return None

    def informative(self, data: Array) -> np.ndarray:
        return np.ones(len(data), bool)

    def possible(self, data: Array) -> np.ndarray:
        return np.ones(len(data), bool)

    def dimension(self, data: Array) -> int | None:
        return 1

    def components(self, data: Array, x: Array) -> tuple[Array, Array | None]:
        """The mean and standard deviation of the quantity of interest, given y and x."""
        return x[:, None], None

    def condensed(self, data: Array, counts: Array) -> tuple[Array, Array] | None:
        """A much smaller weighted sample with almost the same likelihood, for a first fit."""
        return None


class Normal(Family):
    """y is normal with mean x. `sd` is one standard error, or one per observation.

    An infinite standard error marks an observation that says nothing.
    """

    def __init__(self, sd: ArrayLike = 1.0) -> None:
        self.sd = as_floats("sd", sd, 0, 1).copy()
        refuse("sd", self.sd, ~(self.sd > 0), "a standard error must be positive")
        self.varies = self.sd.ndim > 0

    def pack(self, y: Any) -> Array:
        return _beside(as_finite("y", y, 0, 1), "sd", self.sd)

    def log_density(self, data: Array, x: Array) -> Array:
        return half_squares(data[:, 0].copy(), 1 / data[:, 1], x.copy())

    def constant(self, data: Array) -> Array:
        return np.where(self.informative(data), -np.log(data[:, 1]) - LOG_ROOT_TWO_PI, 0)

    def locate(self, data: Array) -> tuple[Array, Array]:
        return data[:, 0], data[:, 1]

    def informative(self, data: Array) -> np.ndarray:
        return np.isfinite(data[:, 1])

    def condensed(self, data: Array, counts: Array) -> tuple[Array, Array]:
        return condensed(data, counts)[:2]


class ScaleMixture(Normal):
    """y is an effect plus normal noise of size `sd`, and the effect is normal(0, x^2).

    The prior of the effects is then symmetric with one peak. Posterior summaries are of the effect.
    """

    domain = 0.0, np.inf

    def log_density(self, data: Array, x: Array) -> Array:
        y, sd = data.T
        ratios = 1 + (x[:, None] / sd) ** 2
        best = np.maximum((y / sd) ** 2, 1)
        return -0.5 * ((y / sd) ** 2 * (1 / ratios - 1 / best) + np.log(ratios / best))

    def constant(self, data: Array) -> Array:
        z = data[:, 0] / data[:, 1]
        return super().constant(data) - 0.5 * np.minimum(z**2, 1) - np.log(np.maximum(np.abs(z), 1))

    def locate(self, data: Array) -> tuple[Array, Array]:
        total = np.maximum(np.abs(data[:, 0]), data[:, 1])
        return total * np.sqrt(1 - (data[:, 1] / total) ** 2), total / 2

    def components(self, data: Array, x: Array) -> tuple[Array, Array]:
        ratios = (x[:, None] / data[:, 1]) ** 2
        return data[:, 0] * ratios / (1 + ratios), x[:, None] / np.sqrt(1 + ratios)


class MultivariateNormal(Family):
    """y is a normal vector with mean x. `cov` is one covariance matrix, or one per observation."""

    def __init__(self, cov: ArrayLike) -> None:
        self.cov = as_finite("cov", cov, 2, 3).copy()
        self.varies = self.cov.ndim == 3
        self._size = size = self.cov.shape[-1]
        if self.cov.shape[-2] != size:
            raise ValueError(f"cov has shape {self.cov.shape}; give (d, d) or (n, d, d)")
        stack = self.cov.reshape(-1, size, size)
        scales = np.sqrt(np.abs(stack.diagonal(axis1=1, axis2=2))) + 1e-300
        correlations = stack / scales[:, :, None] / scales[:, None]
        lopsided = np.abs(correlations - correlations.swapaxes(1, 2)).max(axis=(1, 2)) > 1e-8
        bad = lopsided | (np.linalg.eigvalsh(correlations)[:, 0] < 1e-12)
        if bad.any():
            where = f"[{bad.argmax()}]" if self.varies else ""
            raise ValueError(f"cov{where} must be symmetric and positive definite")
        self._whiten = np.linalg.inv(np.linalg.cholesky(stack)).reshape(len(stack), -1)

    def pack(self, y: Any) -> Array:
        rows = np.atleast_2d(as_finite("y", y, 1, 2))
        if rows.shape[1] != self._size:
            raise ValueError(
                f"y has shape {rows.shape}; give a row of {self._size} per observation"
            )
        if self.varies:
            require_length("cov", self.cov, len(rows), "observation")
        return np.c_[rows, np.broadcast_to(self._whiten, (len(rows), self._size**2))]

    def log_density(self, data: Array, x: Array) -> Array:
        return vector_half_squares(np.ascontiguousarray(data), x.reshape(len(x), -1).copy())

    def constant(self, data: Array) -> Array:
        diagonals = self.unpack(data)[1].diagonal(axis1=1, axis2=2)
        return np.log(diagonals).sum(axis=1) - self._size * LOG_ROOT_TWO_PI

    def locate(self, data: Array) -> tuple[Array, Array]:
        y, whiten = self.unpack(data)
        return y, 1 / np.linalg.norm(whiten, axis=1)

    def crossings(self, data: Array) -> tuple[Array, Array, Array, Array] | None:
        """Long error ellipses may cross far from their centres. At the optimum, one observation
        gives at most n to minus the gradient at its own peak. So where each of the m densities is
        below 1 / (m + 1) of its peak, their sum is below n, and no atom lies."""
        y, whiten = self.unpack(data)
        if (whiten == whiten[0]).all() or not np.tril(whiten, -1).any():
            return None
        limit = 2 * np.log(len(y) + 1)
        reach = np.sqrt(limit) * np.linalg.norm(np.linalg.inv(whiten), axis=2)
        rng = np.random.default_rng(0)
        is_few = len(y) ** 2 <= MOST_PAIRS
        pairs = np.array(
            np.triu_indices(len(y)) if is_few else rng.integers(len(y), size=(2, MOST_PAIRS))
        )
        precisions = (whiten.swapaxes(1, 2) @ whiten)[pairs]
        both, apart = precisions.sum(axis=0), (y[pairs[1]] - y[pairs[0]])[..., None]
        shifts = np.linalg.solve(both, precisions[1] @ apart)
        misfits = np.sum(apart * (precisions[0] @ shifts), axis=(1, 2))
        places = y[pairs[0]] + shifts[..., 0]
        # Those that are plausible and far from both observations come first.
        far = np.minimum(np.abs(shifts), np.abs(apart - shifts))[..., 0] ** 2 * both.diagonal(
            0, 1, 2
        )
        kept = lowest(
            np.where(misfits <= limit, -far.max(axis=1), np.inf), min(len(y), MOST_CROSSINGS) + 100
        )
        widths = 1 / np.sqrt(both.diagonal(0, 1, 2))
        return places[kept], widths[kept], (y - reach).min(axis=0), (y + reach).max(axis=0)

    def dimension(self, data: Array) -> int:
        return self._size

    def unpack(self, data: Array) -> tuple[Array, Array]:
        return data[:, : self._size], data[:, self._size :].reshape(-1, self._size, self._size)


class Poisson(Family):
    """y is a count with mean x * exposure. `exposure` is one number, or one per observation."""

    domain, discrete = (0.0, np.inf), True

    def __init__(self, exposure: ArrayLike = 1) -> None:
        self.exposure = as_finite("exposure", exposure, 0, 1).copy()
        refuse("exposure", self.exposure, self.exposure <= 0, "it must be positive")
        self.varies = self.exposure.ndim > 0

    def pack(self, y: Any) -> Array:
        return _beside(as_whole("y", y), "exposure", self.exposure)

    def log_density(self, data: Array, x: Array) -> Array:
        return _log_ratio(data[:, 0], x[:, None] * data[:, 1])

    def constant(self, data: Array) -> Array:
        return _log_peak(data[:, 0])

    def locate(self, data: Array) -> tuple[Array, Array]:
        y, exposure = data.T
        return y / exposure, np.sqrt(np.maximum(y, 0.25)) / exposure


class Binomial(Family):
    """y counts the successes in `trials`, each with probability x."""

    domain, discrete = (0.0, 1.0), True

    def __init__(self, trials: ArrayLike) -> None:
        self.trials = as_whole("trials", trials).copy()
        self.varies = self.trials.ndim > 0

    def pack(self, y: Any) -> Array:
        data = _beside(as_whole("y", y), "trials", self.trials)
        refuse("y", data[:, 0], ~self.possible(data), "successes cannot exceed trials")
        return data

    def log_density(self, data: Array, x: Array) -> Array:
        y, trials = data.T
        return _log_ratio(y, x[:, None] * trials) + _log_ratio(
            trials - y, (1 - x[:, None]) * trials
        )

    def constant(self, data: Array) -> Array:
        y, trials = data.T
        return _log_peak(y) + _log_peak(trials - y) - _log_peak(trials)

    def locate(self, data: Array) -> tuple[Array, Array]:
        y, trials = data.T
        return y / trials, np.sqrt(np.maximum(y * (trials - y) / trials, 0.25)) / trials

    def informative(self, data: Array) -> np.ndarray:
        return data[:, 1] > 0

    def possible(self, data: Array) -> np.ndarray:
        return data[:, 0] <= data[:, 1]


class Custom(Family):
    """A user's log_density(y, x), which gets y along one axis and x along the other."""

    def __init__(self, function: Callable[[Array, Array], Any]) -> None:
        self.function = function

    def pack(self, y: Any) -> Array:
        return np.array(as_finite("y", y, 0, 1, 2), ndmin=1)

    def log_density(self, data: Array, x: Array) -> Array:
        check_time()
        with np.errstate(all="ignore"):
            given = self.function(data[:, None].copy(), x[None].copy())
        logs = as_floats("family(y, x)", given, 0, 1, 2, 3)
        if logs.shape != (len(data), len(x)):
            raise ValueError(
                f"family(y, x) has shape {logs.shape}; it must broadcast a column of {len(data)} "
                f"observations against a row of {len(x)} points"
            )
        for row, column in np.argwhere(~(logs < np.inf))[:1]:
            raise ValueError(
                f"family(y, x) is {logs[row, column]} at y = {data[row]}, x = {x[column]}; "
                "a log density must be finite or -inf"
            )
        return logs.T.copy()

    def locate(self, data: Array) -> tuple[Array, Array]:
        raise ValueError("with your own log density, say where x lies: give points or a Box")

    def dimension(self, data: Array) -> None:
        return None


def as_family(family: Any) -> Family:
    if isinstance(family, Family):
        return family
    if isinstance(family, type) or not callable(family):
        raise TypeError(
            "family must be one such as Normal(sd=1), Poisson() or Binomial(trials), or a "
            f"function log_density(y, x); got {family!r}"
        )
    return Custom(family)


def as_whole(name: str, value: Any) -> Array:
    numbers = as_floats(name, value, 0, 1)
    whole = (numbers >= 0) & (numbers < np.inf) & (numbers == np.floor(numbers))
    refuse(name, numbers, ~whole, "a count must be a whole number, and not negative")
    return numbers


def _beside(y: Array, name: str, known: Array) -> Array:
    y = np.atleast_1d(y)
    if known.ndim:
        require_length(name, known, len(y), "observation")
    return np.column_stack(np.broadcast_arrays(y, known))


def _log_ratio(y: Array, means: Array) -> Array:
    """The log of the Poisson probability of y at these means, over that at the mean y."""
    excess, unit = means - y, np.maximum(y, 1)
    with np.errstate(all="ignore"):
        logs = np.where(means < unit / 2, np.log(means / unit), np.log1p(excess / unit))
        return np.where(y > 0, y * logs, 0) - excess


def _log_peak(y: Array) -> Array:
    """The log of the Poisson probability of y at the mean y. Stirling's series keeps digits."""
    from scipy.special import gammaln, xlogy

    large = np.maximum(y, 1)
    series = -LOG_ROOT_TWO_PI - 0.5 * np.log(large) - 1 / (12 * large)
    return np.where(y > 1e4, series, xlogy(y, y) - y - gammaln(y + 1))


@vector_kernel
def half_squares(y: Array, precision: Array, x: Array) -> Array:
    out = np.empty((len(x), len(y)))
    for j in range(len(x)):
        for i in range(len(y)):
            out[j, i] = -0.5 * ((y[i] - x[j]) * precision[i]) ** 2
    return out


@vector_kernel
def _plane_product(monomials: Array, coefficients: Array) -> Array:
    """With only six terms, a plain loop is several times quicker than BLAS."""
    out, c = np.empty((len(monomials), coefficients.shape[1])), coefficients
    for j in range(len(monomials)):
        m = monomials[j]
        x, y, xx, xy, yy = m[1], m[2], m[3], m[4], m[5]
        for i in range(out.shape[1]):
            out[j, i] = (
                c[0, i] + x * c[1, i] + y * c[2, i] + xx * c[3, i] + xy * c[4, i] + yy * c[5, i]
            )
    return out


@vector_kernel
def vector_half_squares(data: Array, x: Array) -> Array:
    """A quadratic in x is a product of two matrices: the monomials of each point, and the
    coefficients of each observation. Where those would cancel, it is summed directly."""
    d = x.shape[1]
    origin = np.array([np.median(data[:9, a]) for a in range(d)])
    monomials = np.ones((len(x), (d + 1) * (d + 2) // 2))
    coefficients, z = np.zeros((monomials.shape[1], len(data))), np.empty(d)
    for i in range(len(data)):
        for a in range(d):
            z[a] = 0.0
            for b in range(a + 1):
                z[a] += data[i, d + a * d + b] * (data[i, b] - origin[b])
            coefficients[0, i] -= z[a] ** 2 / 2
        k = 1 + d
        for a in range(d):
            for c in range(a, d):
                coefficients[1 + a, i] += z[c] * data[i, d + c * d + a]
            for b in range(a + 1):
                entry = 0.0
                for c in range(a, d):
                    entry += data[i, d + c * d + a] * data[i, d + c * d + b]
                coefficients[k, i] = -entry / 2 if a == b else -entry
                k += 1
    for j in range(len(x)):
        k = 1 + d
        for a in range(d):
            monomials[j, 1 + a] = x[j, a] - origin[a]
            for b in range(a + 1):
                monomials[j, k] = monomials[j, 1 + a] * monomials[j, 1 + b]
                k += 1
    logs = _plane_product(monomials, coefficients) if d == 2 else monomials @ coefficients
    for i in range(len(data)):
        terms = 0.0
        for a in range(d):
            terms -= coefficients[d + (a + 1) * (a + 2) // 2, i] * (data[i, a] - origin[a]) ** 2
        for j in range(len(x) if terms > MOST_CANCELLED else 0):
            logs[j, i] = 0.0
            for a in range(d):
                white = 0.0
                for b in range(a + 1):
                    white += data[i, d + a * d + b] * (data[i, b] - x[j, b])
                logs[j, i] -= white**2 / 2
    return logs
