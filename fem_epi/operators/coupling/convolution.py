"""`∫ K(x − y) w(y) dy` over a mesh, by way of a background grid.

The field is averaged over the cells of a grid, convolved there term by term, and interpolated back. Each stage has
only non-negative weights, so a tail stays accurate relative to its own size, which an FFT would not allow.
"""

import math
from itertools import product
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.kernels.movement.correlation import correlate
from fem_epi.operators.coupling.coupling import Coupling
from fem_epi.operators.space import Space

# Sample points along each side of a grid cell.
SAMPLES = 3
# The most grid cells that a kernel may reach over, on a line and in the plane.
MAX_REACH = {1: 600, 2: 80}
# The cells of a grid are no wider than the domain, so a kernel that dwarfs it covers very many.
MAX_STENCIL = 2e6


class RadialKernel(Protocol):
    """What is read of a dispersal kernel."""

    shape: str | None

    def __call__(self, distance: Array) -> Array: ...

    def variance(self, dimension: int) -> float: ...

    def reach(self, dimension: int, left_out: float) -> float: ...


class Convolution(Coupling):
    def __init__(self, kernel: RadialKernel, space: Space) -> None:
        super().__init__(space)
        mesh = space.mesh
        dimension, corner, extent = mesh.dimension, mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
        reach = kernel.reach(dimension, 1e-14 if dimension == 1 else 1e-9)
        counts = np.maximum(np.round(extent / max(mesh.size, reach / MAX_REACH[dimension])), 1).astype(int)
        if not math.prod(2 * reach / (extent / counts)) <= MAX_STENCIL:
            cure = "give the kernel's width and the mesh in the same unit"
            raise InputError(f"is {extent.min():.3g} across, but the kernel reaches {reach:.3g}; {cure}", "mesh")
        require_memory(100.0 * math.prod(counts.tolist()), "the grid for the kernel", "use a larger size", "mesh.size")
        spacing = extent / counts
        # A rim of one cell, so that every node lies between cell centres.
        shape = counts + 2
        places = (mesh.points - corner) / spacing + 1
        self._to_grid, self._to_mesh = _cell_means(places, mesh.cells, shape), _interpolation(places - 0.5, shape)
        self._shape = (1, *shape.tolist())[-2:]

        # The two transfers blur a little. The kernel is narrowed to match, or if it is narrower still, blended in.
        blur = self._blur(mesh.points - corner)
        self._variance = variance = kernel.variance(dimension)
        self._share = min(1.0, variance / blur) if blur > 0 else 1.0
        stencil = np.atleast_2d(_stencil(kernel, spacing, reach, variance - blur))
        separable = kernel.shape == "gaussian" and dimension == 2
        self._stencils = [stencil.sum(axis=axis, keepdims=True) for axis in (0, 1)] if separable else [stencil]

    def __call__(self, values: Array) -> Array:
        return self._by_way_of_grid(self._to_grid, self._to_mesh, values)

    def transposed(self, values: Array) -> Array:
        """The stencils are even, so only the transfers swap."""
        return self._by_way_of_grid(self._to_mesh.T, self._to_grid.T, values)

    def approximate_inverse(self) -> sparse.csr_array:
        """`1 − (variance/2) Δ`, with its diagonal set so that both lose the same beyond the boundary."""
        laplacian = sparse.diags_array(self._variance / 2 / self.space.mass) @ self.space.stiffness()
        kept = self(np.ones(self.space.nodes)) + 1e-12
        return sparse.csr_array(laplacian + sparse.diags_array((1 - laplacian @ kept) / kept))

    def _by_way_of_grid(self, to_grid: sparse.sparray, to_mesh: sparse.sparray, values: Array) -> Array:
        on_grid = to_grid @ values.reshape(len(values), -1)
        for column in on_grid.T:
            grid = column.reshape(self._shape)
            for stencil in self._stencils:
                grid = correlate(grid, stencil)
            column[:] = grid.ravel()
        spread = (to_mesh @ on_grid).reshape(values.shape)
        return spread if self._share == 1 else self._share * spread + (1 - self._share) * values

    def _blur(self, points: Array) -> float:
        def through(values: Array) -> Array:
            return self._to_mesh @ (self._to_grid @ values)

        inside = through(np.ones(len(points))) > 1 - 1e-9
        moments = through(points**2) - 2 * points * through(points) + points**2
        return float(moments[inside].mean()) if inside.any() else 0.0


def _stencil(kernel: RadialKernel, spacing: Array, reach: float, variance: float) -> Array:
    """Means of the kernel over grid cells, with mass 1, shrunk to the given variance along an axis."""
    if variance <= 0:
        return np.ones((1,) * len(spacing))
    offsets = np.meshgrid(
        *(step * np.arange(-(n := math.ceil(reach / step)), n + 1) for step in spacing), indexing="ij"
    )
    squares, within = np.sum(np.square(offsets), axis=0), (np.arange(6) - 2.5) / 6
    samples = [
        np.sqrt(sum((offset + shift * step) ** 2 for offset, shift, step in zip(offsets, shifts, spacing, strict=True)))
        for shifts in product(within, repeat=len(spacing))
    ]
    distances, found = np.array(samples), []

    def second_moment(scale: float) -> float:
        weights = kernel(distances / scale).sum(axis=0) * (squares <= (reach + spacing.max()) ** 2)
        found.append(weights / weights.sum() if weights.any() else 1.0 * (squares == 0))
        return float((found[-1] * squares).sum()) / len(spacing)

    # A kernel with an edge changes in jumps, so the last bracket is closed by mixing its two ends.
    ends: list[Any] = [(0.0, 0.0, 1.0 * (squares == 0)), (1.2, second_moment(1.2), found[-1])]
    for _ in range(7):
        scale = (ends[0][0] + ends[1][0]) / 2
        moment = second_moment(scale)
        ends[moment > variance] = (scale, moment, found[-1])
    share = min(1.0, (variance - ends[0][1]) / max(ends[1][1] - ends[0][1], 1e-300))
    return (1 - share) * ends[0][2] + share * ends[1][2]


def _cell_means(places: Array, cells: Array, shape: Array) -> sparse.csr_array:
    """The mean of the P1 field over sample points in each grid cell, with 0 for those outside the mesh."""
    corners = places[cells] * SAMPLES - 0.5
    lowest = np.ceil(corners.min(axis=1) - 1e-9).astype(int)
    sizes = np.floor(corners.max(axis=1) + 1e-9).astype(int) - lowest + 1
    candidates = sizes.prod(axis=1)
    owner = np.repeat(np.arange(len(cells)), candidates)
    number = np.arange(len(owner)) - np.repeat(np.cumsum(candidates) - candidates, candidates)
    points = lowest[owner] + np.column_stack(np.divmod(number, sizes[owner, -1])[-places.shape[1] :])
    to_weights = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    later = np.einsum("pi,pij->pj", points - corners[owner, 0], to_weights[owner])
    weights = np.column_stack([1 - later.sum(axis=1), later])
    inside = np.flatnonzero((weights > -1e-9).all(axis=1))
    # A point on an edge is in two cells, and counts once.
    inside = inside[
        np.unique(np.ravel_multi_index(tuple(points[inside].T), tuple(shape * SAMPLES)), return_index=True)[1]
    ]
    rows = np.repeat(np.ravel_multi_index(tuple(points[inside].T // SAMPLES), tuple(shape)), cells.shape[1])
    entries = np.abs(weights[inside]).ravel() / SAMPLES ** places.shape[1]
    return sparse.csr_array((entries, (rows, cells[owner[inside]].ravel())), shape=(shape.prod(), len(places)))


def _interpolation(places: Array, shape: Array) -> sparse.csr_array:
    """Linear along each axis, between the centres of grid cells."""
    below = np.floor(places).astype(int)
    corners = np.array(list(product((0, 1), repeat=places.shape[1])))[:, None, :]
    weights = np.where(corners, places - below, 1 - places + below).prod(axis=2)
    columns = np.ravel_multi_index(tuple((below + corners).transpose(2, 0, 1)), tuple(shape))
    rows = np.broadcast_to(np.arange(len(places)), columns.shape)
    return sparse.csr_array((weights.ravel(), (rows.ravel(), columns.ravel())), shape=(len(places), shape.prod()))
