"""Vectors times three sparse matrices in turn: from the nodes to a few regions, among those, and back.

Their rows are short and uneven, so a plain product mostly waits at the ends of rows, which the processor cannot
foresee. Here the rows are sorted by length and summed several side by side: sliced ELLPACK (Kreutzer and others, SIAM
J. Sci. Comput., 2014). Two vectors share each pass, as lanes.
"""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numba import types
from numba.extending import register_jitable
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.kernels.compiling.compiler import CompiledLoop, Like, Values, workspace
from fem_epi.kernels.compiling.lanes import filled, load, shifted, store

# The rows that go side by side.
GROUP = 4
# Rows are sorted among so many neighbours, which keeps what they read and write in the cache.
WINDOW = 256

# The rows of each group, where its entries start, and their columns and values.
Sliced = Annotated[tuple[Array, ...], types.Tuple([*[types.uint32[::1]] * 3, types.float64[::1]])]


class SparseChain:
    """`scatter @ pairs @ gather`, of the shapes (nodes, regions), (regions, regions) and (regions, nodes)."""

    def __init__(self, gather: sparse.sparray, pairs: sparse.sparray, scatter: sparse.sparray) -> None:
        self._regions, self._nodes = gather.shape
        assert pairs.shape == (self._regions,) * 2 and scatter.shape == gather.shape[::-1]
        self._matrices = _sliced(gather, by_columns=True), _sliced(pairs), _sliced(scatter)

    def multiply(self, vectors: Sequence[Array], products: Sequence[Array]) -> None:
        """Into the `products`."""
        assert len(vectors) == len(products) and {*map(len, vectors), *map(len, products)} == {self._nodes}
        work = workspace(4 * self._regions + 2 * GROUP)
        for first in range(0, len(vectors), 2):
            given, out = vectors[first : first + 2], products[first : first + 2]
            _multiply[len(given)](*self._matrices, given[0], given[-1], out[0], out[-1], self._regions, work)


def _sliced(matrix: sparse.sparray, by_columns: bool = False) -> Sliced:
    """`by_columns`, neighbouring rows are those that start at neighbouring columns."""
    matrix = sparse.csr_array(matrix).sorted_indices()
    counts, columns, values = np.diff(matrix.indptr), np.append(matrix.indices, 0), np.append(matrix.data, 0.0)
    order = np.argsort(columns[matrix.indptr[:-1]], kind="stable") if by_columns else np.arange(len(counts))
    order = order[np.lexsort((counts[order], np.arange(len(counts)) // WINDOW))]
    # The last group may repeat a row.
    order = np.pad(order, (0, -len(order) % GROUP), "edge").reshape(-1, GROUP)
    lengths = counts[order].max(axis=1)
    starts, rows = np.append(0, np.cumsum(lengths)), np.repeat(order, lengths, axis=0)
    within = (np.arange(len(rows)) - np.repeat(starts[:-1], lengths))[:, None]
    places = np.where(within < counts[rows], matrix.indptr[rows] + within, -1)
    indices = order, GROUP * starts, columns[places]
    return *(each.ravel().astype(np.uint32) for each in indices), values[places].ravel()


@CompiledLoop
def _multiply(
    like: Like,
    gather: Sliced,
    pairs: Sliced,
    scatter: Sliced,
    x: Values,
    y: Values,
    of_x: Values,
    of_y: Values,
    regions: int,
    work: Values,
) -> None:
    """At width 1 there is no `y`."""
    width = len(like)
    sent, received, last = work, work[width * regions :], work[2 * width * regions :]
    for group in range(len(gather[1]) - 1):
        _store_sums(_sums(like, gather, group, x, y, True), sent, gather[0], group)
    for group in range(len(pairs[1]) - 1):
        _store_sums(_sums(like, pairs, group, sent, sent, False), received, pairs[0], group)
    rows = scatter[0]
    for group in range(len(scatter[1]) - 1):
        sums = _sums(like, scatter, group, received, received, False)
        store(last, 0, sums[0])
        store(last, 1, sums[1])
        store(last, 2, sums[2])
        store(last, 3, sums[3])
        for k in range(GROUP):
            row = rows[np.uint64(GROUP * group + k)]
            of_x[row] = last[np.uint64(width * k)]
            if width == 2:
                of_y[row] = last[np.uint64(width * k + 1)]


@register_jitable(forceinline=True)
def _sums(like: Like, matrix: Sliced, group: int, x: Values, y: Values, are_apart: bool) -> Any:
    """Of the rows in that group. Unless the vectors `are_apart`, `x` has both as lanes."""
    _, starts, columns, entries = matrix
    a = b = c = d = filled(like, 0.0)
    k, end = np.int64(starts[np.uint64(group)]), np.int64(starts[np.uint64(group + 1)])
    while k < end:
        a = a + entries[np.uint64(k)] * _at(like, x, y, columns[np.uint64(k)], are_apart)
        b = b + entries[np.uint64(k + 1)] * _at(like, x, y, columns[np.uint64(k + 1)], are_apart)
        c = c + entries[np.uint64(k + 2)] * _at(like, x, y, columns[np.uint64(k + 2)], are_apart)
        d = d + entries[np.uint64(k + 3)] * _at(like, x, y, columns[np.uint64(k + 3)], are_apart)
        k += GROUP
    return a, b, c, d


@register_jitable(forceinline=True)
def _at(like: Like, x: Values, y: Values, column: int, are_apart: bool) -> Any:
    return shifted(filled(like, y[column]), x[column]) if are_apart else load(like, x, column)


@register_jitable(forceinline=True)
def _store_sums(sums: Any, out: Values, rows: Array, group: int) -> None:
    for k in range(GROUP):
        store(out, rows[np.uint64(GROUP * group + k)], sums[k])
