"""Alexander's L-stable step of order 2 (SIAM J. Numer. Anal., 1977) for `M u′ = −A u`, with γ = 1 − √½:

(M + γ dt A) v = M u          (M + γ dt A) u⁺ = M (v + (1/γ − 2)(v − u))
"""

import math

import numpy as np

from fem_epi.kernels.compiling.compiler import CompiledLoop, Indices, Like, Target, Values
from fem_epi.kernels.movement.substitution import Triangular, substitute

GAMMA = 1 - math.sqrt(0.5)


@CompiledLoop
def rational_step(like: Like, factor: Triangular, order: Indices, mass: Values, x: Target, work: Values) -> None:
    """On each column of `x` in turn, with one lane. The factor and `mass` are in the factor's `order`."""
    for column in range(x.shape[1]):
        for k in range(len(order)):
            work[np.uint64(k)] = mass[np.uint64(k)] * x[order[k], column]
        substitute(like, factor, work)
        for k in range(len(order)):
            first = work[np.uint64(k)]
            work[np.uint64(k)] = mass[np.uint64(k)] * (first + (1 / GAMMA - 2) * (first - x[order[k], column]))
        substitute(like, factor, work)
        for k in range(len(order)):
            x[order[k], column] = work[np.uint64(k)]
