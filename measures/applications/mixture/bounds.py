"""The gradient of a mixture's likelihood on whole cells, for the proof that a fit is optimal.

It is minus a sum of densities, each with the weight counts[i] / p[i]. Any family's can be enclosed
term by term. The built-in families have known derivatives, which is far cheaper.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...engine import Atoms, Space, Tracer, followed, taylor, trace
from ...solver.support.checks import EPSILON, Array
from ...solver.support.compiling import kernel, vector_kernel
from ...solver.support.exponential import floored_exp
from ...solver.support.positions import squeezed
from ...solver.support.threads import blocks_of, sum_blocks
from .families.family import Family
from .likelihood.sample import Sample
from .normal_bounds import PAIRS, NormalSum, vector_normal_sum

ROWS = 4096  # observations in one block
EXACT = 1e-13  # of the number of observations: a series this good serves all cells within its own


def enclosed_gradient(
    sample: Sample, space: Space, atoms: Atoms, _: Array
) -> Callable[[Any], Array]:
    densities = sample.streamed(squeezed(atoms.x))
    marginals = densities.forward(np.arange(len(atoms.x)), atoms.weights)
    logs = np.log(sample.counts / marginals) - (0.0 if sample.shift is None else sample.shift)
    return minus_sum(sample, logs, space.low, space.high)


def minus_sum(sample: Sample, logs: Array, low: Array, high: Array) -> Callable[[Any], Array]:
    """Enclose the sum within a box. `logs` has the logarithm of each density's weight."""
    family = sample.family
    if family._form == "normal":
        y, sd = sample.data.T.copy()
        return NormalSum(y, sd, logs, EXACT * sample.counts.sum())
    if sample.is_normal:
        return partial(vector_normal_sum, *sample.normal_parts, logs)
    if form := family._peak_form(sample.data):
        return PeakedSum(sample, logs, *form)
    parts = [partial(_any_sum, sample, logs, rows) for rows in blocks_of(len(logs), ROWS)]
    return taylor.total(*(trace(part, low, high) for part in parts))


def _any_sum(sample: Sample, logs: Array, rows: slice, point: Tracer) -> Tracer:
    return -np.sum(np.exp(traced_logs(sample.family, sample.data[rows], point) + logs[rows]))


def traced_logs(family: Family, data: Array, point: Tracer) -> Any:
    """Return each observation's log density, less its constant, at a point that is being traced."""
    if family._function is not None:
        return followed(family._function, data[:, None], squeezed(point)[None])[:, 0]
    return followed(family.log_density, data, squeezed(point))[0]


class PeakedSum:
    """Three families have log densities with one peak, of the form

        a log v + b log(1 - v) - c v - d / v + a constant,    v = u + e,

    where u is x, or for a scale x². For an observation y the coefficients are:

        Poisson     a = y,  c = the exposure
        Binomial    a = y,  b = the failures
        Scale       a = -1/2,  d = y² / 2,  e = sd²

    and all the others are zero. Each term of each derivative is monotone, so it is extreme at the
    ends of a cell. `forms` has a row for each of a to e, and then one for the location of the peak.
    """

    def __init__(self, sample: Sample, logs: Array, *form: Any) -> None:
        self.sample, self.logs, self.power = sample, logs, form[-1]
        self.forms = np.array(np.broadcast_arrays(*form[:-1]))

    @np.errstate(all="ignore")
    def __call__(self, cells: Any) -> Array:
        cells.work, cells.calls = cells.work + 3 * len(self.logs) * len(cells), cells.calls + 6
        x, rounding = cells.coordinates(), np.empty((1, len(cells)))

        def around(*locations: Array) -> Array:
            *outer, rounding[:] = self._around(*(location[0] for location in locations))[:, None]
            return np.array(outer)

        u = x if self.power == 1 else taylor.products(x, x, 1)
        u[..., taylor.LOW] = u[..., taylor.LOW].clip(min=0)
        return taylor.widened(taylor.composed(1, u, around, (0.0, np.inf), EPSILON), rounding)[0]

    def _around(self, centre: Array, low: Array, high: Array) -> Array:
        family, u = self.sample.family, np.array([low, centre, high])

        def part(rows: slice) -> Array:
            logs = family.log_density(self.sample.data[rows], u[1] ** (1 / self.power))
            forms, is_scale = self.forms[:, rows].copy(), self.power == 2
            return _peaked(forms, is_scale, self.logs[rows], u, logs, len(self.logs))

        return sum_blocks(part, len(self.logs), PAIRS // len(low) + 16)


@vector_kernel
def _count_logs(forms: Array, centre: float, step: float, logs: Array, out: Array) -> None:
    """Fill in the log densities of counts, a `step` away from the `logs` at the centre."""
    successes, failures, exposures = forms[0], forms[1], forms[2]
    up, down = (np.log1p(step / centre), np.log1p(-step / (1 - centre))) if step else (0.0, 0.0)
    for i in range(len(out)):
        gain = successes[i] * up if successes[i] else 0.0
        loss = failures[i] * down if failures[i] else 0.0
        out[i] = logs[i] + gain + loss - exposures[i] * step


@vector_kernel
def _scale_logs(forms: Array, centre: float, step: float, logs: Array, out: Array) -> None:
    """Fill in the log densities of a scale, a `step` in x² away from the `logs` at the centre."""
    half_squares, noises = forms[3], forms[4]
    for i in range(len(out)):
        variance = centre + noises[i]
        misfit = half_squares[i] * step / (variance * (variance + step))
        out[i] = logs[i] - np.log1p(step / variance) / 2 + misfit


@vector_kernel
def _peaked(
    forms: Array, is_scale: bool, weights: Array, u: Array, logs: Array, count: int
) -> Array:
    """Return what `taylor.compositions` takes, for a part of `count` terms, and then its rounding.

    A term that is better known by its range counts as a constant, and the third derivative is
    raised to cover it.
    """
    out, work = np.zeros((7, u.shape[1])), np.empty((3, len(weights)))
    tops, bottoms, terms = work[0], work[1], work[2]
    for j in range(u.shape[1]):
        low, centre, high, own = u[0, j], u[1, j], u[2, j], logs[j]
        for end, at_end in ((low, tops), (high, bottoms)):
            if is_scale:
                _scale_logs(forms, centre, end - centre, own, at_end)
            else:
                _count_logs(forms, centre, end - centre, own, at_end)
        for i in range(len(weights)):
            start, end = tops[i], bottoms[i]
            holds_peak = (low <= forms[5, i]) & (forms[5, i] <= high)
            tops[i] = weights[i] + (0.0 if holds_peak else max(start, end))
            bottoms[i], terms[i] = weights[i] + min(start, end), weights[i] + own[i]
        floored_exp(work)
        reach = max(centre - low, high - centre)
        cube, rounding = reach**3 / 6, count * taylor.UNDERFLOW
        value = slope = bend = error = least = most = 0.0
        for i in range(len(weights)):
            a, b, c, d, e = forms[0, i], forms[1, i], forms[2, i], forms[3, i], forms[4, i]
            rest = tops[i] * _third(a, b, c, d, e, low, high) * cube
            half = (tops[i] - bottoms[i]) / 2
            is_smooth = rest < half
            near, right = 1 / (centre + e) if a else 0.0, 1 / (1 - centre) if b else 0.0
            first = a * near - b * right - c + d * near * near
            second = first * first - (a + 2 * d * near) * near * near - b * right * right
            value += terms[i] if is_smooth else bottoms[i] + half
            slope += terms[i] * first if is_smooth else 0.0
            bend += terms[i] * second if is_smooth else 0.0
            error += rest if is_smooth else half
            least, most = least + bottoms[i], most + tops[i]
            # The logarithm is rounded in proportion to its own terms, and the sum to their number.
            sizes = abs(weights[i]) + min(-own[i], 750.0) + abs(first) * (centre + e)
            sizes += ((abs(a) + d * near) * near + b * right + c) * reach
            share = EPSILON * (4 * count + 16 * (8 + sizes))
            rounding += tops[i] * (share if share < 1 else 1.0 if reach else 4 * count * EPSILON)
        third = error / cube if cube > taylor.UNDERFLOW else np.inf if reach else 0.0
        out[:, j] = -value, -slope, -bend, third, -most, -least, rounding
    return out


@kernel
def _third(a: float, b: float, c: float, d: float, e: float, low: float, high: float) -> float:
    """Return a bound on a density's third derivative between `low` and `high`, over the density
    itself."""
    near, far = (1 / (low + e), 1 / (high + e)) if a else (0.0, 0.0)
    left, right = (1 / (1 - low), 1 / (1 - high)) if b else (0.0, 0.0)
    most = max(a * near, a * far) - b * left - c + d * near * near
    least = min(a * near, a * far) - b * right - c + d * far * far
    first = max(most, -least)
    second = (abs(a) + 2 * d * near) * near * near + b * right * right
    third = (2 * abs(a) + 6 * d * near) * near * near * near + 2 * b * right * right * right
    return third + 3 * first * second + first * first * first
