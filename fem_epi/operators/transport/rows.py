"""A transport's propagator for many rows of nodes at once, as cohorts need it.

With a `tolerance` each form is cut short, but stays non-negative, conservative and of order 2, and keeps the density.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.kernels.compiling.schedule import as_cells
from fem_epi.kernels.movement.row_steps import Substeps
from fem_epi.kernels.movement.series import Series
from fem_epi.operators.transport.heat import SUBSTEP_COST, poisson, shortest_series
from fem_epi.operators.transport.transport import ACCURACY, Transport

# A leap is left out if it makes up less than this share of the tolerance in the mean square of its node's leaps.
NEGLIGIBLE = 1e-2
# The roughest mode may err by so many tolerances. At the default that is under a tenth of what the mesh does to it.
ROUGH = 400


def as_series(transport: Transport, spans: Sequence[float], horizon: float, tolerance: float) -> Series | None:
    """With a kind of row for each span. None where substeps cost less. Under a strong drift it is not cut short."""
    # The hair of slack keeps round-off from making a diagonal entry negative.
    fastest = (1 + 1e-15) * transport.fastest
    if fastest * max(spans) > SUBSTEP_COST and not transport.heat(max(spans), horizon).exact:
        return None
    weights, bias = [], transport.fluxes.bias()
    for mean in fastest * np.array(spans):
        shortest = shortest_series(mean, tolerance, ROUGH * tolerance, bias)
        weights.append(poisson(mean, ACCURACY) if shortest is None else shortest)
    matrix = sparse.eye_array(len(transport.mass)) + transport.generator() / (fastest or 1)
    return Series(sparse.csr_array(matrix), weights, ~transport.held)


def row_step(transport: Transport, span: float, horizon: float, tolerance: float) -> Series | Substeps:
    series = as_series(transport, [span], horizon, tolerance)
    return series or Substeps(transport.heat(span, horizon).step, transport.free, transport.density, transport.held)


def as_matrix(transport: Transport, span: float, horizon: float, repeats: int = 1) -> Array:
    """The full matrix of so many steps in a row, not cut short."""
    rows, whole = (
        np.eye(len(transport.mass)),
        as_series(transport, [repeats * span], horizon, 0),
    )
    for step in [whole] if whole else [row_step(transport, span, horizon, 0)] * repeats:
        step.on(rows)(as_cells(np.arange(len(rows))))
    return rows.T


def without_long_leaps(matrix: Array, transport: Transport, points: Array, patches: Array, tolerance: float) -> Array:
    """A step's matrix, in which those who would make a negligible leap stay where they are instead.

    A leap goes together with its reverse. Those over one or two edges are kept, which keeps the order, and so is any
    that costs nothing because the `patches` at both its ends read the other end anyway.
    """
    from scipy.spatial.distance import cdist

    hosts, (heads, tails) = matrix * transport.mass[:, None], transport.fluxes.edges.T
    spread = cdist(points, points, "sqeuclidean")
    spread *= hosts
    needed = spread > NEGLIGIBLE * tolerance * spread.sum(axis=0)
    near = sparse.csr_array((np.ones(len(heads), bool), (heads, tails)), matrix.shape)
    near = near + near.T + sparse.eye_array(len(points), dtype=bool)
    needed[(near @ near).nonzero()] = True
    kept = np.empty_like(needed)
    kept[patches] = (needed | needed.T)[patches].any(axis=1, keepdims=True)
    kept &= kept.T
    shortened = matrix * kept
    shortened[np.diag_indices(len(points))] += hosts.sum(axis=0, where=~kept) / transport.mass
    return shortened
