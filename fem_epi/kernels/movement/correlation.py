"""A stencil laid on each cell of a grid, with 0 beyond the grid's edges:

out[i, j] = Σ_mn stencil[m, n] grid[i + m − M, j + n − N]          where [M, N] is the stencil's middle
"""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.threads import over_rows
from fem_epi.kernels.compiling.compiler import WIDEST, Block, CompiledLoop, Like, Values
from fem_epi.kernels.compiling.lanes import filled, peek, store

# Four vectors of columns at a time, to keep the adders busy.
STRIDE = 4 * WIDEST


def correlate(grid: Array, stencil: Array) -> Array:
    """The stencil is non-negative, and its sides are odd."""
    (rows, used), (tall, wide) = grid.shape, stencil.shape
    columns = STRIDE * math.ceil(used / STRIDE)
    padded, out = np.zeros((rows + tall - 1, columns + wide - 1)), np.empty(rows * columns)
    padded[tall // 2 : tall // 2 + rows, wide // 2 : wide // 2 + used] = grid
    loop = _correlate[WIDEST]
    over_rows(
        lambda first, last: loop(stencil, padded.ravel(), columns, out, first, last),
        rows,
        columns * stencil.size // 100,
    )
    return out.reshape(rows, columns)[:, :used]


@CompiledLoop
def _correlate(like: Like, stencil: Block, padded: Values, columns: int, out: Values, first: int, last: int) -> None:
    width, pitch = len(like), columns + stencil.shape[1] - 1
    for row in range(first, last):
        for column in range(0, columns, 4 * width):
            a = b = c = d = filled(like, 0.0)
            for down in range(stencil.shape[0]):
                for across in range(stencil.shape[1]):
                    weight, at = stencil[down, across], (row + down) * pitch + column + across
                    if weight > 0:
                        a, b = a + weight * peek(like, padded, at), b + weight * peek(like, padded, at + width)
                        c = c + weight * peek(like, padded, at + 2 * width)
                        d = d + weight * peek(like, padded, at + 3 * width)
            vector = (row * columns + column) // width
            store(out, vector, a)
            store(out, vector + 1, b)
            store(out, vector + 2, c)
            store(out, vector + 3, d)
