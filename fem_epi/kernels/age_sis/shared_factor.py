"""`relaxation` for plain arrays: which columns go together, and at what width."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.kernels.age_sis.relaxation import APART, extent, relax
from fem_epi.kernels.compiling.compiler import WIDEST, width_for, workspace
from fem_epi.kernels.movement.substitution import Factor

# The cost of one iteration at each width.
COSTS = {WIDEST: 1.5, 8: 1.0, 1: 0.8}


def diagonal_range(diagonal: Array, crowding: Array, x: Array, lag: Array) -> Array:
    """The greatest and the least for each column, as `extent` has them."""
    bounds = np.empty((2, x.shape[1]))
    extent[width_for(x.shape[1])](diagonal, crowding, x, lag, bounds)
    return bounds


def iterate(
    factor: Factor, order: Array, mass: Array, shift: float, terms: tuple[object, ...], x: Array, *controls: float
) -> int:
    """The arguments and the outcome are those of `relax`."""
    width = width_for(x.shape[1])
    work = workspace((4 if terms[-1] == APART else 6) * len(x) * width * math.ceil(x.shape[1] / width))
    return relax[width](factor, order, mass, shift, *terms, x, *controls, work)


def lane_groups(highest: Array, least: Array) -> list[slice]:
    """Runs of lanes, each chosen to cost least for each lane: a wider run shares more, but converges more slowly."""
    if len(highest) == 1:
        return [slice(0, 1)]
    highs, lows = highest.tolist(), least.tolist()

    def cost(lanes: slice) -> float:
        contraction = min(1 - (1 + min(lows[lanes])) / (1.02 + max(highs[lanes])), 0.9999)
        count = lanes.stop - lanes.start
        return COSTS[width_for(count)] * (2 + math.log(1e-10) / math.log(max(contraction, 0.01))) / count

    groups, start = [], 0
    while start < len(highs):
        stops = dict.fromkeys(min(start + count, len(highs)) for count in (WIDEST, 12, 8, 6, 4, 2, 1))
        groups.append(min((slice(start, stop) for stop in stops), key=cost))
        start = groups[-1].stop
    return groups
