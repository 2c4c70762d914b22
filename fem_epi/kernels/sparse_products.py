"""A sparse matrix whose rows are short and uneven, times a vector.

Stored row by row, such a product mostly waits at the ends of rows, which the processor cannot foresee. So the rows are
sorted by length and summed several side by side: sliced ELLPACK (Kreutzer and others, SIAM J. Sci. Comput., 2014).
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.kernels.compiling.compiler import CompiledLoop, Indices, Like, Values

# The rows that go side by side.
GROUP = 4
# Rows are sorted among so many neighbours, which keeps what they read and write in the cache.
WINDOW = 2048


class SlicedMatrix:
    def __init__(self, matrix: sparse.sparray) -> None:
        matrix = sparse.csr_array(matrix).sorted_indices()
        self.shape, counts = matrix.shape, np.diff(matrix.indptr)
        order = np.lexsort((counts, np.arange(len(counts)) // WINDOW))
        # The last group may repeat a row.
        order = np.pad(order, (0, -len(order) % GROUP), "edge").reshape(-1, GROUP)
        lengths = counts[order].max(axis=1)
        starts, rows = np.append(0, np.cumsum(lengths)), np.repeat(order, lengths, axis=0)
        within = (np.arange(len(rows)) - np.repeat(starts[:-1], lengths))[:, None]
        places = matrix.indptr[rows] + np.minimum(within, counts[rows] - 1)
        entries = np.where(within < counts[rows], matrix.data[places], 0.0)
        indices = order, GROUP * starts, matrix.indices[places]
        self._arrays = *(each.ravel().astype(np.uint32) for each in indices), entries.ravel()

    def multiply(self, vectors: Sequence[Array], products: Sequence[Array]) -> None:
        """Into the `products`. Two vectors share each pass over the matrix."""
        assert all(self.shape == (len(out), len(x)) for x, out in zip(vectors, products, strict=True))
        for first in range(0, len(vectors), 2):
            given, out = vectors[first : first + 2], products[first : first + 2]
            _multiply[len(given)](*self._arrays, given[0], given[-1], out[0], out[-1])


@CompiledLoop
def _multiply(
    like: Like,
    rows: Indices,
    starts: Indices,
    columns: Indices,
    entries: Values,
    x: Values,
    y: Values,
    of_x: Values,
    of_y: Values,
) -> None:
    """At width 1 there is no `y`."""
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for group in range(len(starts) - 1):
        x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = 0.0
        k, end = np.uint64(starts[np.uint64(group)]), np.uint64(starts[np.uint64(group + 1)])
        while k < end:
            a, b, c, d = entries[k], entries[k + one], entries[k + two], entries[k + three]
            p, q, r, s = columns[k], columns[k + one], columns[k + two], columns[k + three]
            x0, x1, x2, x3 = x0 + a * x[p], x1 + b * x[q], x2 + c * x[r], x3 + d * x[s]
            if len(like) == 2:
                y0, y1, y2, y3 = y0 + a * y[p], y1 + b * y[q], y2 + c * y[r], y3 + d * y[s]
            k += np.uint64(GROUP)
        k = np.uint64(GROUP * group)
        p, q, r, s = rows[k], rows[k + one], rows[k + two], rows[k + three]
        of_x[p], of_x[q], of_x[r], of_x[s] = x0, x1, x2, x3
        if len(like) == 2:
            of_y[p], of_y[q], of_y[r], of_y[s] = y0, y1, y2, y3
