"""The gradient of a mixture's likelihood on whole cells, for the proof that a fit is optimal.

It is minus a sum of densities, each with the weight counts[i] / p[i]. Any family's can be enclosed
term by term. The built-in families have known derivatives, which is far cheaper.
"""

from functools import partial

import numpy as np

from ...basics.checks import Array
from ...basics.threads import blocks_of, kernel, sum_blocks
from ...enclosures.enclosure import Cells, Enclosure, composed
from ...enclosures.stand_in import gathered
from ...solvers.branching import Enclosed
from ...solvers.moving import Atoms
from ...solvers.proof import as_posed
from .families import Binomial, Custom, MultivariateNormal, Normal, Poisson, ScaleMixture
from .normal_sums import NEGLIGIBLE, PAIRS, NormalSum, vector_normal_sum
from .sample import Sample
from .streamed import StreamedDensities

ROWS = 4096  # observations in one block
EXACT = 1e-13  # of the number of observations: a series this good serves all cells within its own


def enclosed_gradient(sample: Sample, atoms: Atoms, _: Array) -> Enclosed:
    densities = StreamedDensities(sample, as_posed(atoms.x))
    marginals = densities.spread(np.arange(len(atoms.x)), atoms.weights)
    logs = np.log(sample.counts / marginals) - (0.0 if sample.shift is None else sample.shift)
    return minus_sum(sample, logs)


def minus_sum(sample: Sample, logs: Array) -> Enclosed:
    """`logs` has the logarithm of each density's weight. A subclass may have another density."""
    family = sample.family
    if type(family) is Normal:
        y, sd = sample.data.T.copy()
        return NormalSum(y, sd, logs, EXACT * sample.counts.sum())
    if type(family) is MultivariateNormal:
        y, whiten = family.unpack(sample.data)
        return partial(vector_normal_sum, y.copy(), whiten.copy(), logs)
    if type(family) in (Poisson, Binomial, ScaleMixture):
        return PeakedSum(sample, logs)
    return partial(_any_sum, sample, logs)


def _any_sum(sample: Sample, logs: Array, cells: Cells) -> Enclosure:
    total, family = cells.lifted(0.0), sample.family
    for rows in blocks_of(len(logs), ROWS):
        x, data = as_posed(cells.point()), sample.data[rows]
        if isinstance(family, Custom):
            log_densities = gathered(family.function(data[:, None].copy(), x[None]))[:, 0]
        else:
            log_densities = family.log_density(data, x)[0]
        total = total - np.sum(np.exp(log_densities + logs[rows]))
    return total


class PeakedSum:
    """Three families have log densities with one peak, of the form

        a log v + b log(1 - v) - c v - d / v + a constant,    v = u + e,

    where u is x, or for a scale x². Each term of each derivative is monotone, so it is extreme at
    the ends of a cell.
    """

    def __init__(self, sample: Sample, logs: Array) -> None:
        self.sample, self.logs = sample, logs
        self.power = 2 if isinstance(sample.family, ScaleMixture) else 1
        y, known = sample.data.T
        forms: dict[type, tuple[Array | float, ...]] = {
            Poisson: (y, 0.0, known, 0.0, 0.0),
            Binomial: (y, known - y, 0.0, 0.0, 0.0),
            ScaleMixture: (-0.5, 0.0, 0.0, y**2 / 2, known**2),
        }
        peaks = sample.family.locate(sample.data)[0] ** self.power
        self.forms = np.column_stack(np.broadcast_arrays(*forms[type(sample.family)], peaks))

    def __call__(self, cells: Cells) -> Enclosure:
        cells.work += 8 * len(self.logs) * len(cells)
        return -composed(cells.point()[0, 0] ** self.power, self._around, 0.0, np.inf)

    def _around(self, centre: Array, low: Array, high: Array) -> Array:
        family, u = self.sample.family, np.array([low, centre.clip(low, high), high])

        def part(rows: slice) -> Array:
            logs = family.log_density(self.sample.data[rows], u[1] ** (1 / self.power))
            return _peaked(self.forms[rows], self.logs[rows], u, logs)

        return sum_blocks(part, len(self.logs), PAIRS // len(low) + 16)


@kernel
def _log_ratios(v: float, step: float) -> tuple[float, float]:
    """The changes in log v and in log(1 - v)."""
    return (np.log1p(step / v), np.log1p(-step / (1 - v))) if step else (0.0, 0.0)


@kernel
def _change(
    a: float, b: float, c: float, d: float, v: float, step: float, ratios: tuple[float, float]
) -> float:
    change = (a * ratios[0] if a else 0.0) + (b * ratios[1] if b else 0.0) - c * step
    return change + d * step / (v * (v + step)) if d else change


@kernel
def _peaked(forms: Array, weights: Array, u: Array, logs: Array) -> Array:
    """What `taylor.compositions` takes. A term that is better known by its range counts as a
    constant, and the third derivative is raised to cover it."""
    out = np.zeros((6, u.shape[1]))
    for j in range(u.shape[1]):
        reach = max(u[1, j] - u[0, j], u[2, j] - u[1, j])
        down, up = u[0, j] - u[1, j], u[2, j] - u[1, j]
        below, above = _log_ratios(u[1, j], down), _log_ratios(u[1, j], up)
        missed = len(forms) * np.exp(NEGLIGIBLE)
        out[5, j], out[3, j] = missed, 6 * missed / reach**3 if reach else 0.0
        for i in range(len(forms)):
            a, b, c, d, e, peak = (
                forms[i, 0],
                forms[i, 1],
                forms[i, 2],
                forms[i, 3],
                forms[i, 4],
                forms[i, 5],
            )
            if e:
                below, above = _log_ratios(u[1, j] + e, down), _log_ratios(u[1, j] + e, up)
            start = logs[j, i] + _change(a, b, c, d, u[1, j] + e, down, below)
            end = logs[j, i] + _change(a, b, c, d, u[1, j] + e, up, above)
            highest = weights[i] + (0.0 if u[0, j] <= peak <= u[2, j] else max(start, end))
            if highest < NEGLIGIBLE:
                continue
            top, bottom = np.exp(highest), np.exp(weights[i] + min(start, end))
            near, far = 1 / (u[0, j] + e), 1 / (u[2, j] + e)
            near = near if a or d else 0.0
            right = 1 / (1 - u[2, j]) if b else 0.0
            left = 1 / (1 - u[0, j]) if b else 0.0
            most = max(a * near, a * far) - b * left - c + d * near**2
            least = min(a * near, a * far) - b * right - c + d * far**2
            first = max(most, -least)
            second = abs(a) * near**2 + b * right**2 + 2 * d * near**3
            third = 2 * abs(a) * near**3 + 2 * b * right**3 + 6 * d * near**4
            third = top * (third + 3 * first * second + first**3)
            out[4, j], out[5, j] = out[4, j] + bottom, out[5, j] + top
            if not third * reach**3 / 6 < (top - bottom) / 2:
                out[0, j] += (top + bottom) / 2
                out[3, j] += 3 * (top - bottom) / reach**3 if reach else 0.0
                continue
            near, right = 1 / (u[1, j] + e) if a or d else 0.0, 1 / (1 - u[1, j]) if b else 0.0
            slope = a * near - b * right - c + d * near**2
            bend = slope**2 - a * near**2 - b * right**2 - 2 * d * near**3
            term = np.exp(weights[i] + logs[j, i])
            out[0, j], out[1, j] = out[0, j] + term, out[1, j] + term * slope
            out[2, j], out[3, j] = out[2, j] + term * bend, out[3, j] + third
    return out
