"""How much of a gap is only rounding error: the default of `atol`.

Where the gradient vanishes at the optimum, as in an exact fit, a relative tolerance asks for a gap
of zero. So we measure the gradient's noise, by disturbing the last bits of the weights.

Size alone would mislead. If one term of the functional is 1e10 times another, its noise is larger
than the whole gradient of the small term, which may be far from its minimum. But noise has a shape
too: it lies along the large term's gradient. So what is left must also look like the noise.

For example, take f = 1e10 (mean - 0.3)^2 + variance. The last bits of the mean shake the gradient
by about 1e-6 times x, and by nothing else. A leftover gradient of 1e-6 x is noise. One of 1e-6 x^2
is no larger, but no shaking produces it, so the solver must go on. The test takes the singular
vectors of the shaken gradients, and asks that the leftover lie in their span. It only decides when
to stop: the gap that is reported is the true one, however this test comes out.
"""

import numpy as np

from ..core.functional import Objective
from ..core.gap import Iterate, mass_bound_at
from ..support.checks import EPSILON, Array, Mask
from ..support.differences import disturbed

MARGIN = 64.0  # a solver's last step lands within this many times the noise of one sample
MOST_ARITHMETIC = 1e-6  # of the scale. Multipliers whose rounding costs more prove nothing
UNDERFLOW = 1e-240  # no product of a smaller gap keeps its digits
MOST_EXCUSED = 1e-5  # of the stake. A larger gap is of no use, whatever its cause
SAMPLES = 32  # of the noise, to learn its shape
SHAPE_MARGIN = 1e10  # times a disturbance of 1e-16: the weights are within 1e-6 in each direction
RESOLUTION = 1e-13  # a direction this much weaker than the strongest is lost in its rounding


def excused(error: float, stake: float) -> float:
    """Return the gap that a rounding error excuses. This is the one rule, whether the error was
    found by disturbing the weights, as here, or the atoms' locations, or from an enclosure."""
    return min(error, MOST_EXCUSED * stake)


def arithmetic_error(state: Iterate) -> float:
    """Return the largest gap that the rounding of its own sums accounts for."""
    return min(MARGIN * state.rounding, MOST_ARITHMETIC * state.scale) + UNDERFLOW


def rounding_error(f: Objective, state: Iterate, tol: float) -> float:
    """Return the largest gap that rounding accounts for at this measure."""
    rng, weights, reduced_cost = np.random.default_rng(0), state.weights, state.reduced_cost
    with np.errstate(invalid="ignore"):
        changes = [f.gradient(disturbed(weights, rng)) - state.gradient for _ in range(3)]
    noise = np.abs(changes).max(axis=0)
    noise[~np.isfinite(noise)] = 0.0
    # The gap integrates the gradient under this measure, and under one on the lowest points.
    is_level = reduced_cost <= MARGIN * noise
    mass_bound = mass_bound_at(state.polytope, weights)
    error = MARGIN * float(weights @ noise + mass_bound * noise[is_level].max(initial=0))
    error += arithmetic_error(state)
    if state.gap > error or is_harmless(state, tol):
        return error
    points = (is_level | (weights > 0)) & (weights < state.polytope.caps())
    if not points.any():
        return error
    # No point is taken twice before all have been, or the noise would seem to lack directions.
    turns = np.resize(rng.permutation(np.flatnonzero(points)), SAMPLES)
    gradients = [f.gradient(_nearby(weights, points, turn, rng))[points] for turn in turns]
    return error if _has_shape_of_noise(state, np.array(gradients), points) else 0.0


def is_harmless(state: Iterate, tol: float) -> bool:
    """Tell whether the gap is so small that the value has its digits, whatever the gap's cause."""
    return state.gap <= tol * abs(state.value)


def _nearby(weights: Array, points: Mask, turn: int, rng: np.random.Generator) -> Array:
    """Return the weights, disturbed in their last bits. The point `turn` also gains a few bits of
    the whole mass, since that much at an empty point is rounding too."""
    nearby = weights + (disturbed(weights, rng) - weights) * rng.random() * points
    nearby[turn] += EPSILON * rng.random() * weights.sum()
    return nearby


def _has_shape_of_noise(state: Iterate, gradients: Array, points: Mask) -> bool:
    """Tell whether what is left of the gradient lies along the directions in which these samples of
    it vary. A term's noise may happen to vanish, and show what it hides, so the quietest sample is
    tested as well as the present gradient."""
    gradients = np.vstack([state.gradient[points], gradients])
    if not np.isfinite(gradients).all():
        return False
    rows = state.polytope.rows[np.ix_(state.multipliers != 0, points)]
    unresolved = RESOLUTION * np.linalg.norm(gradients, axis=1)
    if len(rows):  # what the multipliers can explain is no part of the gap
        gradients = gradients - np.linalg.lstsq(rows.T, gradients.T, rcond=None)[0].T @ rows
    _, spreads, directions = np.linalg.svd(gradients[1:] - gradients[0], full_matrices=False)
    # The last bits of the gradients' own entries point everywhere, and say nothing of the shape.
    is_resolved = spreads > max(RESOLUTION * spreads[0], unresolved.max() / 8)
    if not is_resolved.any():
        return False
    spreads, directions = spreads[is_resolved], directions[is_resolved]
    # Directions that fade away, or outnumber the samples, may go on beyond the weakest one seen.
    fades = len(spreads) > 2 and spreads[-1] < np.sqrt(RESOLUTION) * spreads[0]
    goes_on = is_resolved.all() or fades
    for k in (0, unresolved.argmin()):
        along = directions @ gradients[k]
        rest = np.linalg.norm(gradients[k] - along @ directions)
        most = SHAPE_MARGIN * spreads[-1] if goes_on else unresolved[k] * spreads[0] / spreads[-1]
        if rest > most or (np.abs(along) > SHAPE_MARGIN * spreads).any():
            return False
    return True
