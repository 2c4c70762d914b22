"""The exponential on lanes. LLVM's own would call the C library for one lane at a time."""

import math
from typing import Any

from numba.extending import register_jitable

from fem_epi.kernels.lanes import larger, power_of_two, smaller

# ln 2, of which the first part times a whole number is exact.
HIGH, LOW = 0.693145751953125, 1.4286068203094173e-06
# Adding and then subtracting it rounds to a whole number.
ROUNDER = 1.5 * 2.0**52
TAYLOR = tuple(1 / math.factorial(k) for k in range(14))


@register_jitable
def exponentials(x: Any) -> tuple[Any, Any]:
    """`exp(x)` and `exp(x) − 1`, each to round-off of its own size, for `|x|` up to 700; beyond that, as at 700."""
    x = smaller(larger(x, -700.0), 700.0)
    doublings = (x * (1 / math.log(2)) + ROUNDER) - ROUNDER
    rest = (x - doublings * HIGH) - doublings * LOW
    # Estrin's scheme, whose parts do not wait for each other as those of Horner's do.
    c, square = TAYLOR, rest * rest
    low = (c[2] + c[3] * rest) + (c[4] + c[5] * rest) * square
    middle = (c[6] + c[7] * rest) + (c[8] + c[9] * rest) * square
    high = (c[10] + c[11] * rest) + (c[12] + c[13] * rest) * square
    fourth = square * square
    scale = power_of_two(doublings)
    gain = scale * (rest + square * (low + fourth * (middle + fourth * high)))
    return scale + gain, (scale - 1.0) + gain
