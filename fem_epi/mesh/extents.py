"""What a value stands for, as small simplices: the cell of a node, the length of an edge, or the breadth beside it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.mesh.mesh import Mesh, facet_keys

# The corners at the ends of each side of a cell, by the dimension.
SIDES = {1: np.array([[0, 1]]), 2: np.array([[1, 2], [2, 0], [0, 1]])}


@dataclass(frozen=True)
class Simplices:
    """`corners` is (simplices, corners, coordinates). Each has a length or area, and belongs to one of the sites."""

    corners: Array
    sizes: Array
    sites: Array

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, chosen: Any) -> "Simplices":
        return Simplices(self.corners[chosen], self.sizes[chosen], self.sites[chosen])

    def __add__(self, other: "Simplices") -> "Simplices":
        pairs = (self.corners, other.corners), (self.sizes, other.sizes), (self.sites, other.sites)
        return Simplices(*map(np.concatenate, pairs))


class Extents(Protocol):
    """`ends` has the node of each site, or the two ends of its edge."""

    mesh: Mesh
    ends: Array

    def simplices(self, chosen: Array, coordinates: Array) -> Simplices:
        """Of the sites where `chosen` is true, in any `coordinates` that are given at the nodes."""


def sides_of(mesh: Mesh) -> Array:
    """(cells, sides, 2)"""
    return mesh.cells[:, SIDES[mesh.dimension]]


class NodeCells:
    """The median dual, in which a barrier takes the place of the border between two nodes.

    `crossed` says how far along each of `sides_of(mesh)` a barrier crosses it, and is NaN where none does.
    """

    def __init__(self, mesh: Mesh, crossed: Array | None = None) -> None:
        self.mesh, self.ends, self._crossed = mesh, np.arange(len(mesh.points))[:, None], crossed

    @property
    def follows_barriers(self) -> bool:
        return self._crossed is not None

    @cached_property
    def mass(self) -> Array:
        return self.areas.sum(axis=0)

    @cached_property
    def areas(self) -> sparse.csr_array:
        """(cells of the mesh, nodes): the part of each that goes to each node."""
        cells = self.mesh.cells
        where = np.repeat(np.arange(len(cells)), cells.shape[1]), cells.ravel()
        return sparse.csr_array(
            ((self._shares * self.mesh.cell_areas[:, None]).ravel(), where), (len(cells), len(self.ends))
        )

    @cached_property
    def handover(self) -> sparse.csr_array:
        """(nodes, nodes): the share of each column's cell in the median dual that the barriers give to each row."""
        cells, count = self.mesh.cells, self.mesh.cells.shape[1]
        gains, losses = ((sign * (self._shares - 1 / count)).clip(0) for sign in (1, -1))
        moved = gains[:, :, None] * ratio(losses, losses.sum(axis=1, keepdims=True))[:, None, :]
        moved += np.eye(count) * (1 / count - losses)[:, None, :]
        where = np.repeat(cells, count, axis=1).ravel(), np.tile(cells, count).ravel()
        areas = sparse.csr_array(((moved * self.mesh.cell_areas[:, None, None]).ravel(), where))
        return sparse.csr_array(areas @ sparse.diags_array(1 / areas.sum(axis=0)))

    def simplices(self, chosen: Array, coordinates: Array) -> Simplices:
        touched = np.flatnonzero(chosen[self.mesh.cells].any(axis=1))
        cells, weights = self.mesh.cells[touched], self._barycentric(touched)
        corners = weights @ coordinates[cells][:, None]
        sizes = np.abs(np.linalg.det(weights)) * self.mesh.cell_areas[touched, None]
        owners = cells[:, SIDES[self.mesh.dimension].ravel()].ravel()
        return Simplices(corners.reshape(-1, *corners.shape[2:]), sizes.ravel(), owners)[chosen[owners]]

    @cached_property
    def _shares(self) -> Array:
        """(cells, corners)"""
        count = self.mesh.cells.shape[1]
        shares = np.full(self.mesh.cells.shape, 1 / count)
        if self._crossed is not None:
            touched = np.flatnonzero(~np.isnan(self._crossed).all(axis=1))
            owners = np.eye(count)[SIDES[self.mesh.dimension].ravel()]
            shares[touched] = np.abs(np.linalg.det(self._barycentric(touched))) @ owners
        return shares

    def _barycentric(self, cells: Array) -> Array:
        """(cells, ends of sides, corners, weights). A simplex joins a node, a border and the centre."""
        dimension = self.mesh.dimension
        ends = np.eye(dimension + 1)[SIDES[dimension]]
        crossed = np.full((len(cells), len(ends)), np.nan) if self._crossed is None else self._crossed[cells]
        along = np.nan_to_num(crossed, nan=0.5)[:, :, None]
        borders = (1 - along) * ends[:, 0] + along * ends[:, 1]
        points = [ends.reshape(1, -1, dimension + 1), np.repeat(borders, 2, axis=1)]
        if dimension == 2:
            is_crossed = ~np.isnan(crossed)[:, :, None]
            passes = is_crossed.sum(axis=1) == 2
            points.append(np.where(passes, (borders * is_crossed).sum(axis=1) / 2, 1 / 3)[:, None])
        return np.stack(np.broadcast_arrays(*points), axis=2)


class EdgeLengths:
    def __init__(self, mesh: Mesh, edges: Array) -> None:
        self.mesh, self.ends = mesh, edges

    def simplices(self, chosen: Array, coordinates: Array) -> Simplices:
        sites = np.flatnonzero(chosen)
        return Simplices(coordinates[self.ends[sites]], np.ones(len(sites)), sites)


class EdgeBreadths:
    """The breadth of the strip that each edge conducts for, which is its Voronoi face, moved to `along` its length."""

    def __init__(self, mesh: Mesh, edges: Array, along: float) -> None:
        self.mesh, self.ends, self._along = mesh, edges, along

    def simplices(self, chosen: Array, coordinates: Array) -> Simplices:
        keys, sides = facet_keys(self.ends), facet_keys(sides_of(self.mesh).reshape(-1, 2))
        order = np.argsort(keys)
        sites = order[np.searchsorted(keys, sides, sorter=order).clip(max=len(keys) - 1)]
        wanted = (keys[sites] == sides) & chosen[sites]
        sites = sites[wanted]
        nodes = np.column_stack([self.ends[sites], self.mesh.cells.ravel()[wanted]])
        tail, head, apex = self.mesh.points[nodes.T]
        foot = ((apex - tail) * (head - tail)).sum(axis=1) / ((head - tail) ** 2).sum(axis=1)
        height = np.linalg.norm(apex - tail - foot[:, None] * (head - tail), axis=1)
        # The circumcentre's distance from the edge.
        breadth = ((tail - apex) * (head - apex)).sum(axis=1).clip(0) / (2 * height)
        tail, head, apex = coordinates[nodes.T]
        start = tail + self._along * (head - tail)
        end = start + (breadth / height)[:, None] * (apex - tail - foot[:, None] * (head - tail))
        return Simplices(np.stack([start, end], axis=1), breadth, sites)[breadth > 0]
