"""The birth sum: `Σ weights[age] * values[age]` over (ages, nodes, phases), where either may broadcast."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.threads import over_rows
from fem_epi.kernels.age_sis.cohorts import Stack
from fem_epi.kernels.compiling.compiler import CompiledLoop, Like, Target, width_for
from fem_epi.kernels.compiling.lanes import put, take

# This many rows of the total stay in the nearest cache while the ages go by.
ROWS = 128


def age_sum(weights: Array, values: Array) -> Array:
    ages, nodes, phases = np.broadcast_shapes(weights.shape, values.shape)
    total, loop = np.zeros((nodes, phases)), _age_sum[width_for(phases, (1, 8))]
    over_rows(lambda first, last: loop(weights, values, total, first, last), nodes, ages * phases)
    return total


@CompiledLoop
def _age_sum(like: Like, weights: Stack, values: Stack, total: Target, first: int, last: int) -> None:
    for start in range(first, last, ROWS):
        for age in range(len(values)):
            weight, value = weights[age], values[age]
            for row in range(start, min(start + ROWS, last)):
                for at in range(0, total.shape[1], len(like)):
                    product = take(like, weight, row, at) * take(like, value, row, at)
                    put(total, row, at, take(like, total, row, at) + product)
