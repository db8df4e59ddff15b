"""How much of a gap is only rounding error: the default of `atol`.

Where the gradient vanishes at the optimum, as in an exact fit, a relative tolerance asks for a gap
of zero. So we measure the gradient's noise, by disturbing the last bits of the weights.

Size alone would mislead. If one term of the functional is 1e10 times another, its noise is larger
than the whole gradient of the small term, which may be far from its minimum. But noise has a shape
too: it lies along the large term's gradient. So what is left must also look like the noise.
"""

import numpy as np

from ..basics.checks import EPSILON, Array
from ..functional import Objective
from .gap import Iterate, room_for_mass

DISTURBANCE = 8 * EPSILON  # the most that a weight is shrunk by
MARGIN = 16.0  # a solver's last step lands within this many times the noise of one sample
SAMPLES = 24  # of the noise, to learn its shape
SHAPE_MARGIN = 1e3  # so few samples underrate the noise in their weakest directions
RESOLUTION = 1e-13  # a direction this much weaker than the strongest is lost in its rounding
MOST_ARITHMETIC = 1e-6  # of the scale. Multipliers whose rounding costs more prove nothing


def rounding_error(f: Objective, state: Iterate, tol: float) -> float:
    """The largest gap that rounding accounts for at this measure."""
    arithmetic = min(MARGIN * state.rounding, MOST_ARITHMETIC * state.scale)
    if state.gap <= arithmetic:
        return arithmetic
    rng, weights, excess = np.random.default_rng(0), state.weights, state.excess
    noise = np.abs([_noise(f, state, rng), _noise(f, state, rng)]).max(axis=0)
    # The gap integrates the gradient under this measure, and under one on the lowest points.
    is_level = excess <= MARGIN * noise
    room = room_for_mass(state.polytope, weights)
    error = arithmetic + MARGIN * float(weights @ noise + room * noise[is_level].max(initial=0))
    is_harmless = state.gap <= tol * abs(state.value)  # the value has its digits in any case
    if state.gap > error or is_harmless:
        return error
    is_level &= np.abs(excess) <= MARGIN * noise.max()  # not the points that are held at a cap
    samples = np.array([_noise(f, state, rng)[is_level] for _ in range(SAMPLES)])
    rows = state.polytope.rows[np.ix_(state.multipliers != 0, is_level)]
    return error if _looks_like(excess[is_level], samples, rows) else arithmetic


def _noise(f: Objective, state: Iterate, rng: np.random.Generator) -> Array:
    shrunk = state.weights * (1 - DISTURBANCE * rng.random(f.size))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(f.gradient(shrunk) - state.gradient, posinf=0, neginf=0)


def _looks_like(vector: Array, samples: Array, rows: Array) -> bool:
    """Whether the vector is nowhere much longer than the samples, but along the given rows."""
    if len(rows) and len(vector):
        both = np.vstack([vector, samples])
        both -= np.linalg.lstsq(rows.T, both.T, rcond=None)[0].T @ rows
        unresolved, vector, samples = RESOLUTION * np.linalg.norm(vector), both[0], both[1:]
    else:
        unresolved = RESOLUTION * np.linalg.norm(vector)
    if not vector.any():
        return True
    _, spreads, directions = np.linalg.svd(samples, full_matrices=False)
    is_resolved = spreads > RESOLUTION * spreads[0]
    along = directions[is_resolved] @ vector
    rest = np.linalg.norm(vector - along @ directions[is_resolved])
    # If there are more directions than samples, the others are no stronger than the weakest.
    weakest = spreads[-1] if is_resolved.all() else unresolved
    is_short = (np.abs(along) <= SHAPE_MARGIN * spreads[is_resolved]).all()
    return bool(is_short and rest <= SHAPE_MARGIN * weakest)
