"""Exact integrals of a raster over polygons, by Green's theorem, a strip of rows at a time.

With F(x, y) the integral of the raster along its row from the left up to x, the integral over a polygon is that of
F dy round it. F is linear within a pixel, so the midpoint rule is exact on each part of a side that lies in one. The
work is one running sum over the pixels, and a term for each pixel that a side passes through.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array

# Parts of sides that are held at once.
BATCH = 1_000_000


def side_integrals(layers: list[Array], tails: Array, heads: Array) -> Array:
    """The integral of F dy along each side, for each layer, which is 0 outside its rows and columns.

    Points are (column, row), with the corner of the first pixel at the origin.
    """
    rows, columns = layers[0].shape
    running = [np.pad(np.cumsum(layer, axis=1, dtype=float), ((0, 0), (1, 0))) for layer in layers]
    integrals = np.zeros((len(layers), len(tails)))
    for side, x, row, rise in _parts(tails, heads, rows, columns):
        x = np.clip(x, 0, columns)
        column = np.minimum(x.astype(int), columns - 1)
        for integral, layer, sums in zip(integrals, layers, running, strict=True):
            integral += np.bincount(side, (sums[row, column] + (x - column) * layer[row, column]) * rise, len(tails))
    return integrals


def side_weights(shape: tuple[int, ...], tails: Array, heads: Array) -> sparse.csr_array:
    """The same integrals as a matrix, for many layers of that shape. It acts on `with_running_sums` of them."""
    rows, columns = shape
    weights = sparse.csr_array((len(tails), 2 * rows * columns))
    for side, x, row, rise in _parts(tails, heads, rows, columns):
        x = np.clip(x, 0, columns)
        column = np.minimum(x.astype(int), columns - 1)
        for offset, values in ((0, (x - column - 1) * rise), (rows * columns, rise)):
            weights += sparse.csr_array((values, (side, offset + row * columns + column)), weights.shape)
    return weights


def with_running_sums(layers: Array) -> Array:
    """For each layer a column: its pixels, and then their sums along the rows."""
    return np.hstack([layers, np.cumsum(layers, axis=2)]).reshape(len(layers), -1).T


def _parts(tails: Array, heads: Array, rows: int, columns: int) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Batches of the parts of sides within one pixel: the side, the x of its middle, its row, and its rise."""
    low, high = np.minimum(tails, heads), np.maximum(tails, heads)
    crossing = np.flatnonzero((high[:, 1] > 0) & (low[:, 1] < rows) & (high[:, 1] > low[:, 1]))
    spans = (np.clip(high[crossing], 0, [columns, rows]) - np.clip(low[crossing], 0, [columns, rows])).sum(axis=1)
    for sides in np.split(crossing, np.flatnonzero(np.diff(np.cumsum(spans + 2) // BATCH)) + 1):
        each, row, bottom, top = _cut(np.maximum(low[sides, 1], 0), np.minimum(high[sides, 1], rows), rows)
        side = sides[each]
        step = heads[side] - tails[side]
        ends = [tails[side, 0] + (y - tails[side, 1]) / step[:, 1] * step[:, 0] for y in (bottom, top)]
        left, right = np.minimum(*ends), np.maximum(*ends)
        each, _, start, stop = _cut(left, right, columns)
        width = (right - left)[each]
        share = np.divide(stop - start, width, out=np.ones(len(each)), where=width > 0)
        yield side[each], (start + stop) / 2, row[each], share * ((top - bottom) * np.sign(step[:, 1]))[each]


def _cut(low: Array, high: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """Cuts intervals at the integers from 0 to `count`: each part's interval, its pixel, and its two ends."""
    first = np.clip(np.floor(low), -1, count).astype(int)
    last = np.maximum(np.clip(np.ceil(high) - 1, -1, count).astype(int), first)
    parts = last - first + 1
    each = np.repeat(np.arange(len(low)), parts)
    pixel = first[each] + np.arange(len(each)) - (np.cumsum(parts) - parts)[each]
    start = np.where(pixel == first[each], low[each], pixel)
    return each, pixel, start, np.where(pixel == last[each], high[each], pixel + 1)
