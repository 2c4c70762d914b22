"""One step of movement on lanes, in either of two forms. No term of either is negative.

a series:   x ← Σ weights[k] Pᵏ x, by Horner's rule
substeps:   x ← (factor⁻¹ P)^substeps x, or for their transpose, x ← M⁻¹ (P factor⁻¹)^substeps M x
"""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types
from numba.extending import register_jitable
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.threads import in_parallel
from fem_epi.kernels.compiling.compiler import (
    SMALLEST,
    WIDEST,
    CompiledLoop,
    Indices,
    Like,
    Target,
    Values,
    width_for,
    workspace,
)
from fem_epi.kernels.compiling.lanes import filled, flushed, load, peek, put, store, take
from fem_epi.kernels.movement.substitution import FACTOR_TYPE, NO_FACTOR, Factor, substitute

# A matrix with no more diagonals than this is that of an interval or a grid.
MAX_BANDS = 9


class HeatStep(NamedTuple):
    """P is in compressed rows, on the nodes renumbered to their `places`. With no `substeps` it is a series.

    Only the transpose of substeps has a `mass`.
    """

    places: Array
    starts: Array
    neighbours: Array
    entries: Array
    weights: Array
    substeps: int
    factor: Factor
    mass: Array


_INDICES, _VALUES = types.uint32[::1], types.float64[::1]
_FIELDS = [_INDICES] * 3 + [_VALUES] * 2 + [types.int64, FACTOR_TYPE, _VALUES]
Step = Annotated[HeatStep, types.NamedTuple(_FIELDS, HeatStep)]


def as_series(matrix: sparse.csr_array, weights: Array) -> HeatStep:
    return _renumbered(matrix, np.arange(matrix.shape[0]), weights, 0, NO_FACTOR)


def as_substeps(matrix: sparse.csr_array, substeps: int, factor: Factor, order: Array) -> HeatStep:
    """The factor is on the nodes in that `order`."""
    return _renumbered(matrix, order, np.ones(1), substeps, factor)


def transposed_substeps(matrix: sparse.csr_array, substeps: int, factor: Factor, order: Array, mass: Array) -> HeatStep:
    """Of `as_substeps` with the same arguments, for sums weighted by the mass."""
    swapped = factor._replace(entries=factor.upper, upper=factor.entries)
    return as_substeps(sparse.csr_array(matrix.T), substeps, swapped, order)._replace(mass=mass[order])


def _renumbered(matrix: sparse.csr_array, order: Array, weights: Array, substeps: int, factor: Factor) -> HeatStep:
    matrix = matrix[order][:, order].sorted_indices()
    places, starts, neighbours = (part.astype(np.uint32) for part in (np.argsort(order), matrix.indptr, matrix.indices))
    return HeatStep(places, starts, neighbours, matrix.data, weights, substeps, factor, np.empty(0))


@register_jitable
def diffuse(like: Like, step: HeatStep, x: Values, spare: Values, other: Values) -> Values:
    """Returns whichever of the three vectors then holds the answer."""
    starts, neighbours, entries, weights = step.starts, step.neighbours, step.entries, step.weights
    nodes = len(step.places)
    if step.substeps:
        is_transposed = len(step.mass) > 0
        for node in range(len(step.mass)):
            store(x, node, load(like, x, node) * step.mass[node])
        for _ in range(step.substeps):
            if is_transposed:
                substitute(like, step.factor, x)
            for node in range(nodes):
                value = filled(like, 0.0)
                for k in range(starts[node], starts[node + 1]):
                    value = value + entries[k] * load(like, x, neighbours[k])
                store(spare, node, flushed(value, SMALLEST))
            if not is_transposed:
                substitute(like, step.factor, spare)
            x, spare = spare, x
        for node in range(len(step.mass)):
            store(x, node, load(like, x, node) / step.mass[node])
        return x
    for node in range(nodes):
        store(spare, node, load(like, x, node) * weights[-1])
    for power in range(len(weights) - 2, -1, -1):
        for node in range(nodes):
            value = load(like, x, node) * weights[power]
            for k in range(starts[node], starts[node + 1]):
                value = value + entries[k] * load(like, spare, neighbours[k])
            store(other, node, flushed(value, SMALLEST))
        spare, other = other, spare
    return spare


@CompiledLoop
def _diffuse_block(like: Like, step: Step, x: Target, work: Values) -> None:
    places, size = step.places, len(x) * len(like)
    for node in range(len(x)):
        store(work, places[node], take(like, x, node, 0))
    result = diffuse(like, step, work[:size], work[size : 2 * size], work[2 * size :])
    for node in range(len(x)):
        put(x, node, 0, flushed(load(like, result, places[node]), SMALLEST))


class Diffuser:
    """Takes that step in place, on each column of a block."""

    def __init__(self, step: HeatStep) -> None:
        self._step, self._bands = step, None if step.substeps else _as_bands(step)

    def __call__(self, x: Array) -> None:
        blocks = [x[:, start : start + WIDEST] for start in range(0, x.shape[1], WIDEST)]
        in_parallel(self._on_block, blocks, x.size)

    def _on_block(self, x: Array) -> None:
        if x.shape[1] == 1 and self._bands is not None:
            reach, places, bands = self._bands
            work = workspace(3 * (len(bands) // len(places) + 2 * reach))
            _banded_series[WIDEST](reach, places, bands, self._step.weights, x, work)
            return
        width = width_for(x.shape[1], (1, 4, 8))
        _diffuse_block[width](self._step, x, workspace(3 * len(x) * width))


def is_grid(matrix: sparse.csr_array) -> bool:
    """An interval has three diagonals."""
    rows, columns = matrix.nonzero()
    return 3 < len(np.unique(columns - rows)) <= MAX_BANDS


def _as_bands(step: HeatStep) -> tuple[int, Array, Array] | None:
    """For an interval or a grid: the padding, where each diagonal starts in a padded vector, and the diagonals."""
    rows = np.repeat(np.arange(len(step.places)), np.diff(step.starts))
    offsets, band = np.unique(step.neighbours - rows, return_inverse=True)
    if not 0 < len(offsets) <= MAX_BANDS:
        return None
    reach, vectors = WIDEST * -(-int(np.abs(offsets).max()) // WIDEST), -(-len(step.places) // WIDEST)
    bands = np.zeros((vectors, len(offsets), WIDEST))
    bands[rows // WIDEST, band, rows % WIDEST] = step.entries
    return reach, (reach + offsets).astype(np.uint32), bands.ravel()


@CompiledLoop
def _banded_series(
    like: Like, reach: int, places: Indices, bands: Values, weights: Values, x: Target, work: Values
) -> None:
    """The series for one column, with neighbouring nodes as the lanes."""
    width, count = len(like), len(places)
    vectors, first = len(bands) // (count * width), reach // width
    size = vectors * width + 2 * reach
    work[: 3 * size] = 0.0
    given, current, following = work[:size], work[size : 2 * size], work[2 * size :]
    for node in range(len(x)):
        given[reach + node], current[reach + node] = x[node, 0], x[node, 0] * weights[-1]
    for power in range(len(weights) - 2, -1, -1):
        for vector in range(vectors):
            value = load(like, given, first + vector) * weights[power]
            for band in range(count):
                value = value + load(like, bands, vector * count + band) * peek(
                    like, current, vector * width + places[band]
                )
            store(following, first + vector, flushed(value, SMALLEST))
        current, following = following, current
    for node in range(len(x)):
        x[node, 0] = current[reach + node]
