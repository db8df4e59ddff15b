"""The smoothest prior that the data allow, on which intervals and signs rest.

The prior of greatest likelihood has a few atoms, even when the truth is smooth. Means average that
away, but intervals from it are far too short. Many smooth priors fit almost as well. So we blur
every atom by a normal kernel, fit again, and find by bisection the widest blur whose log-likelihood
is within an allowance of the maximum.

An observation that has an atom almost to itself, as precise ones and outliers do, is fitted better
than any true prior would fit it. So is one with several coordinates. `allowance` grows with those.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr

from ....engine import Call, Cuts, Measure, Nonlinear, Row
from ....solver.support.checks import Array, Index
from ....solver.support.limits import require_memory
from ....solver.support.positions import evenly, first_of_each
from ....solver.support.threads import blocks_of
from ..compression import LARGE, condensed
from ..estimator import Estimator
from ..exact_values import is_zero
from ..families.family import can_locate
from ..families.vector_normal import BlurredNormal
from ..likelihood.of_matrix import MixtureLikelihood
from ..search_grid import nodes_around
from .kernel_prior import KernelPrior

ALLOWED = 3.0
FEW = 6  # observations
BISECTIONS = 7
LEAST_NODES = 400
REACH = 9.0  # of the kernel, in deviations
BLOCK = 2**20  # densities at a time
CENSORED_PAIRS = 2e7  # of an interval and a node
MOST_SCALES = 24
# Uniform distributions on [-s, s], with these s and shares, mix to nearly a standard normal one.
STRETCHES, STRETCH_SHARES = np.array([0.8, 1.8, 3.0]), np.array([0.33, 0.55, 0.12])
PULLS = 0.5, 0.75, 0.9, 1.0  # the shares of their distance from the middle that centres keep
CLOSE = 1e-8  # the tolerance of each fit


def smoothest(estimator: Estimator, fit: Measure) -> Measure | KernelPrior:
    """Return the smoothest prior that fits almost as well as `fit`, the estimator's best."""
    sample = estimator.given
    if estimator.has_only_labels:
        raise ValueError(
            "intervals, draws and rates need a smooth prior, and the columns of y are only labels; "
            "say where each lies, with points="
        )
    if len(sample.data) == 0:
        return fit
    is_free = estimator.is_off_grid and estimator.box is None and not estimator.options.rules.makers
    kind = {"scales": ScaleBlurs, "intervals": CensoredBlurs}.get(sample.family._form, Blurs)
    is_normal = sample.has_normal_vectors and fit.points.ndim > 1
    blurs = (NormalBlurs if is_normal and is_free else kind)(estimator, fit)
    narrow, wide = blurs.widths()
    if wide == 0:
        return fit
    best, most = blurs.reference(narrow)
    least = most - blurs.allowance()
    for _ in range(BISECTIONS):
        width = np.sqrt(narrow * wide)
        prior, log_likelihood = blurs.best(width)
        if log_likelihood >= least > -np.inf:
            best, narrow = prior, width
        else:
            wide = width
    return best or blurs.best(narrow)[0] or fit


@dataclass
class Blurs:
    """Priors on fine nodes that are mixtures of normal kernels. Mass that the user has placed at
    zero stays a point, as does what outlasts the last visit of censored data. Observations with
    a standard error of zero have no density, and are left out."""

    estimator: Estimator
    fit: Measure

    def __post_init__(self) -> None:
        sample = self.estimator.given
        self.family, self.data, self.counts = sample.family, sample.data, sample.counts
        if len(self.data) > LARGE and self.family._can_be_condensed(self.data):
            self.data, self.counts, _ = condensed(self.data, self.counts)

    def reference(self, narrowest: float) -> tuple[KernelPrior | None, float]:
        """Return the prior against which blurs are measured, or None for the fit itself; and its
        log-likelihood."""
        return None, self.log_likelihood(self.fit)

    def allowance(self) -> float:
        """Return the log-likelihood that the blur may cost: about what the atoms gain by chance."""
        explained, d = self.fit.support().weights * self.counts.sum(), self.fit.points[0].size
        lonely = max(explained[explained < FEW].sum() - FEW, 0.0)
        return ALLOWED + d * lonely + (d - 1) / 2 * np.count_nonzero(explained >= FEW)

    def widths(self) -> tuple[float, float]:
        """Return the narrowest and the widest blur to try."""
        if self.locations.ndim > 1:
            return 0.05, 3.0
        locations = np.unique(self.locations)
        if len(locations) == 1:
            return 0.0, 0.0
        return np.quantile(np.diff(locations), 0.1) / 4, np.ptp(locations)

    @cached_property
    def nodes(self) -> Array:
        """Return the user's grid, or else nodes that resolve every observation's likelihood."""
        estimator, box = self.estimator, self.estimator.box
        if not estimator.is_off_grid or self.fit.points.ndim > 1:
            return self.fit.points
        x = self.fit.points
        if can_locate(self.family):
            limits = self.family.domain if box is None else (box.low[0], box.high[0])
            x = nodes_around(self.family, self.data, limits)
            x = np.r_[x, 0.0] if self._has_point_at_zero else x
        x = np.unique(x)
        x = np.unique(np.linspace(x[:-1], x[1:], max(LEAST_NODES // len(x), 1) + 2))
        cuts = None if box is None else Cuts.of(box)
        return x if cuts is None else x[cuts.contain(x[:, None])]

    @cached_property
    def locations(self) -> Array:
        """Return the nodes on a scale in which counts of every size are equally precise. Vectors
        are put on one in which the fitted prior is round."""
        if self.nodes.ndim > 1:
            meshes = np.ptp(self.nodes, axis=0) / len(self.nodes) ** (1 / self.nodes.shape[1])
            root = np.linalg.cholesky(_shape_of(self.fit, np.where(meshes > 0, meshes, 1)))
            return np.linalg.solve(root, self.nodes.T).T.astype(float)
        return self.family._stabilised(self.nodes)

    @property
    def _has_point_at_zero(self) -> bool:
        is_asked_for = self.estimator.null_count or self.estimator.has_null_mass
        return bool(is_asked_for and self.fit.weights[is_zero(self.fit.points)].any())

    def log_likelihood(self, prior: Measure) -> float:
        """Return a prior's log-likelihood, with the penalty but without constants."""
        atoms = prior.support()
        total, nulls = 0.0, self.estimator.null_count
        for rows in blocks_of(len(self.data), BLOCK // len(atoms.weights)):
            logs = self.family.log_density(self.data[rows], atoms.points)
            total += self.counts[rows] @ logsumexp(logs, axis=0, b=atoms.weights[:, None])
        return total + (nulls and nulls * np.log(atoms.weights[is_zero(atoms.points)].sum()))

    def best(self, width: float) -> tuple[KernelPrior | None, float]:
        """Return the best mixture of kernels of this width, and its log-likelihood. It is None if
        no such mixture meets the constraints."""
        points, kernels, blur = self._kernels(width)
        family: Any = self.family
        family = family if blur is None else BlurredNormal(family, *blur)
        L, counts, shift = self._likelihoods(partial(family.log_density, x=points), kernels[:-1])
        options = self.estimator.options.for_a_helper(upper=None, max_time=None).with_tol(CLOSE)
        if L[:-1].any(axis=1).all():
            with suppress(ValueError):
                f = MixtureLikelihood(L, counts=counts)
                problem = options.problem_of(f, self._rows(kernels))
                if (found := Call(options).solve(problem)).suffices:
                    explained = np.r_[counts.sum() * found.measure.weights, 1.0]
                    return _used(points, kernels, explained, blur), shift - found.value
        return None, -np.inf

    def _rows(self, kernels: Any) -> list[Row | Nonlinear]:
        """Return the user's linear constraints, on the weights of the kernels."""
        return [
            replace(row, coefficients=self._of_kernels(kernels[:-1], row.coefficients))
            for row in self.estimator.options.rules.on(self.nodes)
            if isinstance(row, Row)
        ]

    def _of_kernels(self, kernels: Any, values: Array) -> Array:
        return kernels @ values

    def _kernels(self, width: float) -> tuple[Array, Any, Any]:
        """Return points, a sparse row of weights on them for each kernel, and a KernelPrior's
        `blur`. The diffuse kernel comes last, and just before it any point at zero."""
        kernels = self._in_space(width) if self.nodes.ndim > 1 else self._on_line(width)
        beyond = np.flatnonzero(self.nodes > self.family._last_visit(self.data))
        kernels += [(node, np.ones(1)) for node in beyond[:, None]]
        if self._has_point_at_zero:
            sizes = np.abs(self.nodes).reshape(len(self.nodes), -1).sum(axis=1)
            kernels.append((np.array([sizes.argmin()]), np.ones(1)))
        order, spacings = np.arange(len(self.nodes)), np.ones(len(self.nodes))
        if self.nodes.ndim == 1:  # a node beside a stretch with no data does not stand for all that
            order = np.argsort(self.locations)
            gaps = np.diff(self.locations[order])
            spacings = np.minimum(np.r_[gaps, np.inf], np.r_[np.inf, gaps])
        return self.nodes, _sparse([*kernels, (order, spacings)], len(self.nodes)), None

    def _in_space(self, width: float) -> list[tuple[Index, Array]]:
        """Return each kernel's nodes and their shares. A cell as wide as the kernel has one."""
        firsts = first_of_each(np.floor(self.locations / width))
        kernels = []
        for centre in self.locations[firsts]:
            squares = np.sum((self.locations - centre) ** 2, axis=1) / width**2
            heights = np.exp(-squares[near := np.flatnonzero(squares < REACH**2)] / 2)
            kernels.append((near, heights))
        return kernels

    def _on_line(self, width: float) -> list[tuple[Index, Array]]:
        """Return each kernel's nodes and their shares. The kernels are half a width apart."""
        order = np.argsort(self.locations)
        locations = self.locations[order]
        edges = np.r_[locations[0], (locations[:-1] + locations[1:]) / 2, locations[-1]]
        halves = np.floor(2 * (locations - locations[0]) / width)
        centres = locations[np.unique(halves, return_index=True)[1]]
        centres = np.union1d(centres, locations[-1])
        firsts = np.searchsorted(edges[1:], centres - REACH * width)
        lasts = np.searchsorted(edges[:-1], centres + REACH * width, "right")
        kernels = []
        for centre, first, last in zip(centres, firsts, lasts, strict=True):
            z = (edges[first : last + 1] - centre) / width
            cells = np.where(z[1:] < 0, np.diff(ndtr(z)), -np.diff(ndtr(-z)))
            kernels.append((order[first:last], cells))
        return kernels

    def _likelihoods(self, log_density: Any, kernels: Any) -> tuple[Array, Array, float]:
        """Return a row per observation and a column per kernel; the rows' counts; and the
        logarithm of all that the rows were divided by."""
        require_memory("the smooth prior's likelihoods", 16.0 * len(self.data) * kernels.shape[0])
        L, shift = np.zeros((len(self.data) + 1, kernels.shape[0])), 0.0
        for rows in blocks_of(len(self.data), BLOCK // kernels.shape[1]):
            logs = log_density(self.data[rows])
            peaks = logs.max(axis=0)
            L[rows], shift = (kernels @ np.exp(logs - peaks)).T, shift + self.counts[rows] @ peaks
        L[-1, -1] = 1.0  # the penalty is so many observations of the last kernel, the point at zero
        return L, np.r_[self.counts, self.estimator.null_count], shift


class CensoredBlurs(Blurs):
    """Censored data have no noise. Atoms fit exact values infinitely better than any blur, so
    blurs are measured against the narrowest one."""

    def reference(self, narrowest: float) -> tuple[KernelPrior | None, float]:
        return self.best(narrowest)

    def allowance(self) -> float:
        return 2 * ALLOWED

    def widths(self) -> tuple[float, float]:
        """The data cannot resolve less than an interval. Exact values need no blur, since they
        give an atom each, as fine as any."""
        widths = np.diff(self.data)
        are_exact_or_open = np.all((widths == 0) | (self.data[:, 1:] == np.inf))
        if are_exact_or_open or np.count_nonzero(self.fit.weights) > LEAST_NODES:
            return 0.0, 0.0
        if not len(widths := widths[(widths > 0) & (widths < np.inf)]):
            return super().widths()
        span = np.ptp(self.locations)
        return min(np.quantile(widths, 0.25), span / 20) / 2, span

    @cached_property
    def nodes(self) -> Array:
        """Return the user's grid, or else the atoms and nodes between the intervals' ends."""
        if not self.estimator.has_own_points:
            return self.fit.points
        ends = np.unique(self.data[np.isfinite(self.data)])
        count = int(np.clip(CENSORED_PAIRS / len(self.data), LEAST_NODES, 20 * LEAST_NODES))
        ends = ends[evenly(len(ends), count // 4)]
        between = np.linspace(ends[:-1], ends[1:], count // len(ends) + 1)
        return np.union1d(between, self.fit.support().points)


class NormalBlurs(Blurs):
    """For normal vectors that may lie anywhere. A kernel has the shape of the fitted prior, and a
    width of 1 gives it that prior's size. Wide kernels need centres nearer to the middle."""

    def widths(self) -> tuple[float, float]:
        spreads = np.sqrt(self._shape.diagonal())
        return min(0.02, np.min(self._noise / spreads) / 3), 3.0

    @cached_property
    def _noise(self) -> Array:
        return np.array([np.median(s[s < np.inf]) for s in self.family.locate(self.data)[1].T])

    @cached_property
    def _shape(self) -> Array:
        return _shape_of(self.fit, self._noise / 3)

    def _rows(self, kernels: Any) -> list[Row | Nonlinear]:
        return []

    def _kernels(self, width: float) -> tuple[Array, Any, Any]:
        from scipy.sparse import eye_array

        atoms, y = self.fit.support(), self.family.locate(self.data)[0]
        middle = atoms.weights @ atoms.points
        centres = np.vstack([middle, *(middle + pull * (atoms.points - middle) for pull in PULLS)])
        zero = 0 * centres[: int(self._has_point_at_zero)]
        points = np.vstack([centres, zero, (y.min(axis=0) + y.max(axis=0)) / 2])
        diffuse = np.diag(np.ptp(y, axis=0) / 2 + self._noise)
        roots = [width * np.linalg.cholesky(self._shape), 0 * diffuse, diffuse]
        kinds = np.repeat([0, 1, 2], [len(centres), len(zero), 1])
        return points, eye_array(len(points), format="csr"), (roots, kinds)


class ScaleBlurs(Blurs):
    """For a ScaleMixture, whose likeliest prior is often a point at zero although the effects are
    only weak. A blur of width h turns the normal scale x into hypot(x, h). A uniform component
    becomes three, whose ends lie further out by multiples of h, on both sides of zero."""

    family: Any

    def widths(self) -> tuple[float, float]:
        y, sd = self.data[:, :2].T
        return np.quantile(sd, 0.1) / 100, 2 * np.hypot(y, sd).max()

    @cached_property
    def nodes(self) -> Array:
        """Return the user's scales, or else the fitted ones and a geometric grid."""
        x, box = self.fit.points, self.estimator.box
        if self.estimator.is_off_grid:
            narrow, wide = self.widths()
            scales = np.geomspace(10 * narrow, wide, MOST_SCALES)
            limits = self.family.domain if box is None else (box.low[0], box.high[0])
            x = np.union1d(np.r_[-scales, 0, scales].clip(*limits), self.fit.support().points)
        return x

    def _of_kernels(self, kernels: Any, values: Array) -> Array:
        return np.r_[values, values[is_zero(self.nodes)][: int(self._has_point_at_zero)]]

    def _kernels(self, width: float) -> tuple[Array, Any, Any]:
        x, sides = self.nodes[:, None], [1, -1] if self.family.domain[0] < 0 else [1]
        if self.family.shape == "normal":
            ends, shares = [np.hypot(x, width)], np.ones(1)
        else:
            ends = [side * (np.maximum(side * x, 0) + width * STRETCHES) for side in sides]
            shares = STRETCH_SHARES
        points = np.ravel(ends)
        heights = np.ravel(np.abs(ends) / np.abs(ends).sum(axis=0) * shares)
        index = np.arange(len(points)).reshape(len(sides), len(x), -1)
        diffuse = index[range(len(sides)), [x.argmax(), x.argmin()][: len(sides)]]
        kernels = [(k.ravel(), heights[k.ravel()]) for k in [*index.swapaxes(0, 1), diffuse]]
        if self._has_point_at_zero:
            kernels.insert(-1, (np.array([len(points)]), np.ones(1)))
        return np.r_[points, 0.0], _sparse(kernels, len(points) + 1), None


def _sparse(kernels: list[tuple[Index, Array]], size: int) -> Any:
    """Return a row for each kernel, from its points and its heights there. Each sums to 1."""
    from scipy.sparse import csr_array

    columns, heights = zip(*kernels, strict=True)
    shares = np.concatenate([some / some.sum() for some in heights])
    starts = np.cumsum([0, *map(len, columns)])
    return csr_array((shares, np.concatenate(columns), starts), (len(kernels), size))


def _used(points: Array, kernels: Any, counts: Array, blur: Any) -> KernelPrior:
    """Return the prior, without the kernels and the points that have no weight."""
    kernels = kernels[np.flatnonzero(counts)]
    used = np.unique(kernels.indices)
    blur = blur and (blur[0], blur[1][used])
    return KernelPrior(points[used], kernels[:, used], counts[counts > 0], blur)


def _shape_of(prior: Measure, least: Array) -> Array:
    """Return the prior's covariance, widened by these deviations so that it is never flat."""
    atoms = prior.support()
    offsets = atoms.points - atoms.weights @ atoms.points
    shape = (offsets.T * atoms.weights) @ offsets
    return shape + np.diag(least**2 + 1e-6 * shape.diagonal())
