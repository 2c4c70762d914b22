"""Rows times a matrix with wide stencils, in place, as a routine of a `schedule`.

Neighbouring nodes are the lanes of a vector. Such a patch reads every node that any of its members reads, so its part
of the matrix is dense. Unlike a series, this keeps all lanes busy however few the rows are.
"""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.kernels.compiling.cache import machine_code, vector_width
from fem_epi.kernels.compiling.compiler import SMALLEST, aligned
from fem_epi.kernels.compiling.emitter import DOUBLE, Function, Value
from fem_epi.kernels.movement.row_steps import RowStep

# A stencil is summed in so many parts side by side. Their number is fixed, so that a row's round-off does not depend on
# which rows go with it.
PARTS = 2
# The rows that go together. A block may lack one.
BLOCKS = (8, 4, 2)


def patches_of(points: Array) -> Array:
    """The nodes as (patches, lanes), by recursive coordinate bisection. The last patch may repeat a node."""
    width = vector_width()

    def ordered(nodes: Array) -> list[Array]:
        if len(nodes) <= width:
            return [nodes]
        nodes = nodes[np.argsort(points[nodes, np.ptp(points[nodes], axis=0).argmax()], kind="stable")]
        half = width * -(-len(nodes) // (2 * width))
        return ordered(nodes[:half]) + ordered(nodes[half:])

    return np.pad(np.concatenate(ordered(np.arange(len(points)))), (0, -len(points) % width), "edge").reshape(-1, width)


class Stencils(RowStep):
    """`row ← matrix @ row`, for a full array that is mostly 0."""

    def __init__(self, matrix: Array, patches: Array) -> None:
        width = patches.shape[1]
        patch, sources = (matrix != 0)[patches].any(axis=1).nonzero()
        counts = np.bincount(patch, minlength=len(patches))
        starts = np.append(0, np.cumsum(PARTS * -(-counts // PARTS)))
        items = starts[patch] + np.arange(len(patch)) - (np.cumsum(counts) - counts)[patch]
        offsets, entries = np.zeros(starts[-1], np.int64), aligned(int(starts[-1]), width)
        offsets[items], entries[items] = 8 * sources, matrix[patches[patch], sources[:, None]]
        places = np.empty(len(matrix), np.int64)
        places[patches] = BLOCKS[0] * width * np.arange(len(patches))[:, None] + np.arange(width)
        arrays = starts.astype(np.int64), offsets, entries, 8 * places
        address = machine_code(_write, 5, width)
        super().__init__(address, len(matrix), [len(patches)], arrays, BLOCKS[0] * patches.size, entries.size // 16)


def _write(function: Function, width: int) -> None:
    table, cells, count, *_ = function.arguments
    start, scratch, _, nodes, patches, starts, offsets, entries, places = ((table + 8 * k).load() for k in range(1, 10))

    def multiply(first: Value, together: int) -> None:
        # A block that is not full takes its last row again.
        numbers = [(first + k).where(first + k < count, count - 1) for k in range(together)]
        rows = [start + 8 * nodes * (cells + 24 * each).load() for each in numbers]
        with function.loop(0, patches) as patch:
            bounds, sums = starts + 8 * patch, [function.number(0.0).spread(width)] * (PARTS * together)
            with function.loop(bounds.load(), (bounds + 8).load(), PARTS, sums) as item:
                for part in range(PARTS):
                    column = (entries + 8 * width * (item + part)).load(DOUBLE, width)
                    offset = (offsets + 8 * (item + part)).load()
                    for k, row in enumerate(rows):
                        sums[PARTS * k + part] += column * (row + offset).load(DOUBLE)
            for k in range(together):
                total = sum(sums[PARTS * k + 1 : PARTS * (k + 1)], sums[PARTS * k])
                total = total.like(0.0).where(total.function("fabs") < SMALLEST, total)
                (scratch + 8 * width * (BLOCKS[0] * patch + k)).store(total)
        with function.loop(0, nodes) as node:
            place = scratch + (places + 8 * node).load()
            for k, row in enumerate(rows):
                (row + 8 * node).store((place + 8 * width * k).load(DOUBLE))

    done = [function.zero]
    # Narrow vectors come with too few registers for the largest block.
    for together in (each for each in BLOCKS if each <= width):
        spare = max(0, together - 2)
        with function.loop(done[0], count - spare, together, done) as first:
            multiply(first, together)
            done[0] = first + together
    function.give(count)
