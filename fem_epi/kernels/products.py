"""Rows times a dense matrix, in place, as a routine of a `schedule`. For a few rows, calling BLAS would cost more."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.kernels.cache import machine_code, vector_width
from fem_epi.kernels.emitter import DOUBLE, Function, Value
from fem_epi.kernels.schedule import from_python

# So many rows share each load of the matrix.
ROWS = 4


class Panels:
    """A square matrix in panels of columns, each without the rows at its top and bottom that are 0."""

    def __init__(self, matrix: Array) -> None:
        self.size, self.vectors = len(matrix), vector_width() // 2
        self.columns = self.vectors * vector_width()
        count = -(-self.size // self.columns)
        raw = np.zeros(count * self.size * self.columns + 8)
        self.entries = raw[-raw.ctypes.data % 64 // 8 :][: len(raw) - 8].reshape(count, self.size, self.columns)
        self.reaches = np.zeros((count, 2), np.int64)
        for panel, reach, first in zip(self.entries, self.reaches, range(0, self.size, self.columns), strict=True):
            part = matrix[:, first : first + self.columns]
            panel[:, : part.shape[1]] = part
            if len(used := part.any(axis=1).nonzero()[0]):
                reach[:] = used[0], used[-1] + 1


class Product:
    """The first index of a cell is the number of a row. It always takes all the nodes."""

    is_local = False

    def __init__(self, rows: Array, panels: Panels) -> None:
        assert rows.flags.c_contiguous and rows.shape[1] == panels.size and rows.dtype == float
        self._arrays = rows, panels.entries, panels.reaches, np.zeros((ROWS, len(panels.entries) * panels.columns))
        address = machine_code(_write, 5, vector_width(), panels.vectors)
        self.table = np.array([address, panels.size, *(each.ctypes.data for each in self._arrays)], np.int64)

    def __call__(self, cells: Array) -> None:
        from_python(int(self.table[0]))(self.table.ctypes.data, cells.ctypes.data, len(cells), 0, 0)


def _write(function: Function, width: int, vectors: int) -> None:
    table, cells, count, *_ = function.arguments
    size, start, entries, reaches, scratch = ((table + 8 * k).load() for k in range(1, 6))
    columns = width * vectors

    def multiply(first: Value, together: int) -> None:
        # A block that is not full takes its last row again.
        numbers = [(first + k).where(first + k < count, count - 1) for k in range(together)]
        rows = [start + 8 * size * (cells + 24 * each).load() for each in numbers]
        with function.loop(0, size, columns) as column:
            reach = reaches + 16 * (column // columns)
            sums = [function.number(0.0).spread(width)] * (together * vectors)
            with function.loop(reach.load(), (reach + 8).load(), carried=sums) as node:
                place = entries + 8 * (column * size + node * columns)
                parts = [(place + 8 * width * k).load(DOUBLE, width) for k in range(vectors)]
                values = [(row + 8 * node).load(DOUBLE).spread(width) for row in rows]
                sums[:] = [each + parts[k % vectors] * values[k // vectors] for k, each in enumerate(sums)]
            for k, each in enumerate(sums):
                (scratch + 8 * (ROWS * (column + k % vectors * width) + k // vectors * width)).store(each)
        with function.loop(0, size, width) as node:
            mask = (size - node).first_lanes(width)
            values = [(scratch + 8 * (ROWS * node + k * width)).load(DOUBLE, width) for k in range(together)]

            def store(is_whole: bool) -> None:
                for row, value in zip(rows, values, strict=True):
                    (row + 8 * node).store(value, None if is_whole else mask)

            function.either(size - node > width - 1, store)

    with function.loop(0, count, ROWS) as first:
        function.either(count - first > ROWS // 2, lambda is_full: multiply(first, ROWS if is_full else ROWS // 2))
    function.give(count)
