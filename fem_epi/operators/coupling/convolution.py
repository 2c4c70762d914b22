"""`∫ K(x − y) w(y) dy` over a mesh, by way of a background grid.

The field is averaged over the cells of a grid, convolved there term by term, and interpolated back. Each stage has
only non-negative weights, so a tail stays accurate relative to its own size, which an FFT would not allow. A kernel
with a fat tail is cut into rings, each on a grid of its own, as in multilevel summation (Brandt and Lubrecht).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.core.quadrature import Panels, resolving_edges
from fem_epi.kernels.movement.correlation import correlate
from fem_epi.operators.coupling.coupling import Coupling
from fem_epi.operators.space import Space

# Sample points along each side of a grid cell.
SAMPLES = 3
# The most grid cells that a kernel may reach over, on a line and in the plane.
MAX_REACH = {1: 600, 2: 80}
# The cells of a grid are no wider than the domain, so a kernel that dwarfs it covers very many.
MAX_STENCIL = 2e6
# The cells out to the edge of each ring of a fat tail, on a line and in the plane.
RING_CELLS = {1: 200, 2: 24}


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
        return _as_diffusion(self, self._variance)

    def _by_way_of_grid(self, to_grid: sparse.sparray, to_mesh: sparse.sparray, values: Array) -> Array:
        spread = _through_grid(to_grid, self._stencils, self._shape, to_mesh, values)
        return spread if self._share == 1 else self._share * spread + (1 - self._share) * values

    def _blur(self, points: Array) -> float:
        def through(values: Array) -> Array:
            return self._to_mesh @ (self._to_grid @ values)

        inside = through(np.ones(len(points))) > 1 - 1e-9
        moments = through(points**2) - 2 * points * through(points) + points**2
        return float(moments[inside].mean()) if inside.any() else 0.0


class LongConvolution(Coupling):
    """For a kernel that reaches across the whole domain, and has that `mass`."""

    def __init__(self, kernel: RadialKernel, mass: float, space: Space) -> None:
        super().__init__(space)
        mesh, self._variance = space.mesh, kernel.variance(space.mesh.dimension)
        dimension, extent = mesh.dimension, np.ptp(mesh.points, axis=0)
        core = _Core(kernel, radius := RING_CELLS[dimension] * mesh.size, dimension)
        self._core, self._core_share, self._rings = Convolution(core, space), core.mass / mass, []
        while radius / 2 < np.linalg.norm(extent):
            spacing = 2 * radius / RING_CELLS[dimension]
            shape = np.ceil(extent / spacing).astype(int) + 2
            to_mesh = _interpolation((mesh.points - mesh.points.min(axis=0)) / spacing, shape)
            stencil = _ring(kernel, radius, dimension) / mass
            self._rings.append((to_mesh, [np.atleast_2d(stencil)], (1, *shape.tolist())[-2:]))
            radius *= 2

    def __call__(self, values: Array) -> Array:
        return self._core_share * self._core(values) + self._far((self.space.mass * values.T).T)

    def transposed(self, values: Array) -> Array:
        return self._core_share * self._core.transposed(values) + (self.space.mass * self._far(values).T).T

    def approximate_inverse(self) -> sparse.csr_array:
        return _as_diffusion(self, self._variance)

    def _far(self, amounts: Array) -> Array:
        """Each node's amount goes whole to the corners of its cell, so that a coarse grid misses no seed."""
        rings = (
            _through_grid(to_mesh.T, stencils, shape, to_mesh, amounts) for to_mesh, stencils, shape in self._rings
        )
        return sum(rings, np.zeros(amounts.shape))


def _window(distance: Array, radius: float) -> Array:
    """Falls smoothly from 1 at half the radius to 0 at the radius."""
    along = np.clip(2 * distance / radius - 1, 0, 1)
    return 1 - along**3 * (10 - 15 * along + 6 * along**2)


@dataclass
class _Core:
    """A kernel within a window of that radius."""

    kernel: Callable[[Array], Array]
    radius: float
    dimension: int
    shape: str | None = None

    def __call__(self, distance: Array) -> Array:
        return self.kernel(distance) * _window(distance, self.radius)

    @cached_property
    def _masses(self) -> tuple[Array, Array]:
        start = self.radius * np.append(0, np.geomspace(1e-9, 1, 31))
        panels = Panels(resolving_edges(lambda distance: self(distance)[None], start))
        return panels.nodes, self(panels.nodes) * panels.weights * 2 * (np.pi * panels.nodes) ** (self.dimension - 1)

    @property
    def mass(self) -> float:
        return float(self._masses[1].sum())

    def variance(self, dimension: int) -> float:
        distances, masses = self._masses
        return float(masses @ distances**2 / (self.mass or 1.0)) / dimension

    def reach(self, dimension: int, left_out: float) -> float:
        return self.radius


def _ring(kernel: RadialKernel, radius: float, dimension: int) -> Array:
    """The stencil of the part between the windows of that radius and of twice that.

    The two transfers blur it by a variance of a third of a cell, which is taken out beforehand, as far as it leaves
    every weight non-negative.
    """
    cells = RING_CELLS[dimension]
    offsets = np.meshgrid(*[np.arange(-cells, cells + 1) * 2 * radius / cells] * dimension, indexing="ij")
    distances = np.sqrt(np.sum(np.square(offsets), axis=0))
    ring = kernel(np.maximum(distances, radius / 2)) * (_window(distances, 2 * radius) - _window(distances, radius))
    around = sum(np.roll(ring, step, axis) for step in (-1, 1) for axis in range(dimension))
    sharper = np.maximum(ring - (around - 2 * dimension * ring) / 6, 0)
    return np.asarray(sharper * ring.sum() / (sharper.sum() or 1.0))


def _through_grid(
    to_grid: sparse.sparray, stencils: Sequence[Array], shape: tuple[int, ...], to_mesh: sparse.sparray, values: Array
) -> Array:
    on_grid = to_grid @ values.reshape(len(values), -1)
    for column in on_grid.T:
        grid = column.reshape(shape)
        for stencil in stencils:
            grid = correlate(grid, stencil)
        column[:] = grid.ravel()
    return np.asarray(to_mesh @ on_grid).reshape(values.shape)


def _as_diffusion(coupling: Coupling, variance: float) -> sparse.csr_array:
    """`1 − (variance/2) Δ`, with its diagonal set so that both lose the same beyond the boundary."""
    laplacian = sparse.diags_array(variance / 2 / coupling.space.mass) @ coupling.space.stiffness()
    kept = coupling(np.ones(coupling.space.nodes)) + 1e-12
    return sparse.csr_array(laplacian + sparse.diags_array((1 - laplacian @ kept) / kept))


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
