"""A step of diffusion that is second order at least, and non-negative at any `dt`."""

import math

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.threads import in_parallel
from fem_epi.fem.operator import Operator
from fem_epi.fem.shifted import NOTHING, ShiftedSolver
from fem_epi.simd.compiler import SMALLEST, WIDEST, CompiledLoop, Indices, Like, Target, Values, width_for, workspace
from fem_epi.simd.lanes import flushed, load, peek, put, store, take

# One implicit substep takes about as long as this many terms of the series.
SUBSTEP_COST = 12
# A series of no more terms than this is always used, since it is exact.
AFFORDABLE = 150


class Heat:
    """`exp(−dt L)`, as a Poisson mixture of powers of the non-negative matrix `1 − L / max diag L`.

    The series needs about `dt max diag L` terms. Where tiny cells or a long step make that dear, Crank–Nicolson
    substeps take its place, leaning to backward Euler on just those edges that would lose positivity. There are at
    most `horizon / dt` of them, so even backward Euler's error is of order `dt²`. Then `exact` is false.
    """

    def __init__(self, operator: Operator, dt: float, horizon: float, accuracy: float = 1e-15) -> None:
        stiffness = dt * operator.stiffness.diagonal() / operator.mass
        largest = float(stiffness.max())
        typical = float(np.quantile(stiffness, 0.95, weights=operator.mass, method="inverted_cdf"))
        self._substeps = max(1, math.ceil(min(typical / 2, horizon / dt)))
        self.exact = largest <= max(AFFORDABLE, SUBSTEP_COST * self._substeps)
        if self.exact:
            self._weights = _poisson(largest, accuracy)
            self._matrix = _explicit(operator.mass, operator.stiffness, dt / (largest or 1))
        else:
            implicit = _implicit_part(operator, stiffness / self._substeps)
            self._matrix = _explicit(operator.mass, operator.stiffness - implicit, dt / self._substeps)
            self._solver = ShiftedSolver(Operator(operator.mass, implicit), dt / self._substeps)
        self._arrays = (
            *(part.astype(np.uint32) for part in (self._matrix.indptr, self._matrix.indices)),
            self._matrix.data,
        )
        self._bands = _as_bands(self._matrix)

    def __call__(self, x: Array) -> None:
        """Diffuses each column of `x`, in place."""
        if not self.exact:
            for _ in range(self._substeps):
                self._solver.solve(NOTHING, self._matrix @ x, x, 1e-15)
        elif len(self._weights) > 1:
            blocks = [x[:, start : start + WIDEST] for start in range(0, x.shape[1], WIDEST)]
            in_parallel(self._sum_series, blocks, x.size)

    def _sum_series(self, x: Array) -> None:
        if x.shape[1] == 1 and self._bands is not None:
            reach, places, bands = self._bands
            work = workspace(3 * (len(bands) // len(places) + 2 * reach))
            _banded_series[WIDEST](reach, places, bands, self._weights, x, work)
            return
        width = width_for(x.shape[1], (1, 4, 8))
        _series[width](*self._arrays, self._weights, x, workspace(3 * len(x) * width))


def _poisson(mean: float, accuracy: float) -> Array:
    """Scaled to add up to 1, so that the cut loses no mass."""
    if mean == 0:
        return np.ones(1)
    counts = np.arange(1, int(mean + 12 * math.sqrt(mean) + 30))
    logs = np.concatenate([[0], np.cumsum(np.log(mean / counts))])
    weights = np.exp(logs - logs.max())
    weights = weights[: max(3, np.flatnonzero(weights > accuracy)[-1] + 1)]
    return np.where(weights > 1e-30, weights, 0) / weights.sum()


def _explicit(mass: Array, stiffness: sparse.csr_array, step: float) -> sparse.csr_array:
    # The hair of slack keeps round-off from making the smallest diagonal entry negative.
    scaled = sparse.diags_array(step * (1 - 1e-15) / mass) @ stiffness
    return sparse.csr_array(sparse.eye_array(len(mass)) - scaled).sorted_indices()


def _as_bands(matrix: sparse.csr_array) -> tuple[int, Array, Array] | None:
    """For an interval or a grid: the padding, where each diagonal starts in a padded vector, and the diagonals."""
    entries = matrix.tocoo()
    offsets, band = np.unique(entries.col.astype(np.int64) - entries.row, return_inverse=True)
    if not 0 < len(offsets) <= 9:
        return None
    reach, vectors = WIDEST * math.ceil(np.abs(offsets).max() / WIDEST), math.ceil(matrix.shape[0] / WIDEST)
    bands = np.zeros((vectors, len(offsets), WIDEST))
    bands[entries.row // WIDEST, band, entries.row % WIDEST] = entries.data
    return reach, (reach + offsets).astype(np.uint32), bands.ravel()


def _implicit_part(operator: Operator, stiffness: Array) -> sparse.csr_array:
    """The share of each edge, and of each node's leak, that leaves the explicit rest non-negative."""
    share = 1 - (1 - 1e-9) / np.maximum(stiffness, 2)
    above = sparse.triu(operator.stiffness, k=1).tocoo()
    edges = sparse.csr_array((above.data * np.maximum(share[above.row], share[above.col]), above.coords), above.shape)
    edges = edges + edges.T
    leak = np.abs(operator.stiffness.sum(axis=1))
    return sparse.csr_array(edges + sparse.diags_array(share * leak - edges.sum(axis=1)))


@CompiledLoop
def _series(
    like: Like, starts: Indices, neighbours: Indices, entries: Values, weights: Values, x: Target, work: Values
) -> None:
    """Horner's rule, in which every term is non-negative."""
    nodes = len(x)
    size = nodes * len(like)
    given, current, following = work[:size], work[size : 2 * size], work[2 * size :]
    for node in range(nodes):
        value = take(like, x, node, 0)
        store(given, node, value)
        store(current, node, value * weights[-1])
    for power in range(len(weights) - 2, -1, -1):
        for node in range(nodes):
            value = load(like, given, node) * weights[power]
            for k in range(starts[node], starts[node + 1]):
                value = value + entries[k] * load(like, current, neighbours[k])
            store(following, node, flushed(value, SMALLEST))
        current, following = following, current
    for node in range(nodes):
        put(x, node, 0, load(like, current, node))


@CompiledLoop
def _banded_series(
    like: Like, reach: int, places: Indices, bands: Values, weights: Values, x: Target, work: Values
) -> None:
    """The same for one column, with neighbouring nodes as the lanes."""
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
