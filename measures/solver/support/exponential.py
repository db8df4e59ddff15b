"""The exponential, which is most of the work in a mixture."""

import numpy as np

from .checks import Array
from .compiling import fused_kernel

SERIES = 1 / np.cumprod([1.0, *range(1, 14)])  # the coefficients of exp
ROUNDER = 1.5 * 2**52 + 1023  # added to k, it leaves the exponent bits of 2^k as the last bits


@fused_kernel
def floored_exp(logs: Array) -> Array:
    """Take exp in place, with 0 below 1e-300. Unlike libm's, this loop can use vector units.

    exp(t) = 2^k exp(r) with |r| < 0.35, where fourteen terms of the series reach full precision.
    Its even and odd terms are summed apart, so that neither waits for the other.
    """
    flat = logs.reshape(-1)
    for i in range(len(flat)):
        t = flat[i] if flat[i] < 700.0 else 700.0
        rounded = t * 1.4426950408889634 + ROUNDER
        r = t - (rounded - ROUNDER) * 0.6931471805599453
        even, odd = SERIES[12], SERIES[13]
        for n in range(10, -1, -2):
            even, odd = even * (r * r) + SERIES[n], odd * (r * r) + SERIES[n + 1]
        power = np.int64(np.float64(rounded).view(np.int64) << 52).view(np.float64)
        flat[i] = (even + odd * r) * power if flat[i] > -690.0 else 0.0
    return logs
