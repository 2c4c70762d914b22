"""The mesh: plain arrays, with the names and data that came with it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.core.arrays import Array, digest
from fem_epi.core.errors import InputError
from fem_epi.mesh.features import Features
from fem_epi.mesh.gis.crs import Placement
from fem_epi.mesh.validation import checked_parts


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Intervals or triangles.

    Args:
        points: The coordinates of the nodes, of shape (nodes, dimension), in the model's unit of length.
        cells: The node numbers of each cell, from 0, of shape (cells, dimension + 1).
        boundaries: For each name its facets, each a row of node numbers.
        regions: For each name its cell numbers. A region far smaller than a cell may have none.
        point_data: For each name, a value at each node.
        cell_data: For each name, a value in each cell.
        centre: The longitude and latitude, in degrees, about which the mesh was projected to equal-area km.
        notes: What was changed on the way in.
        crs: The projected CRS of the file that it came from. The points are in it, unless there is a `centre`.

    Example:
        >>> fe.mesh.Mesh([[0, 0], [2, 0], [2, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
        Mesh(2D, 4 nodes, 2 cells, area 2)
    """

    points: Array
    cells: Array
    boundaries: dict[str, Array] = field(default_factory=dict)
    regions: dict[str, Array] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    centre: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    crs: str | None = None
    _features: Features | None = None
    _origin: "Origin | None" = None

    def __post_init__(self) -> None:
        for name, checked in checked_parts(self).items():
            object.__setattr__(self, name, checked)

    def __repr__(self) -> str:
        return f"Mesh({self.dimension}D, {len(self.points)} nodes, {len(self.cells)} cells, area {self.area:.6g})"

    @property
    def placement(self) -> Placement:
        return Placement(self.centre, self.crs)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def cell_areas(self) -> Array:
        """The area of each cell; its length in 1D."""
        return np.abs(signed_areas(self.points, self.cells))

    @property
    def area(self) -> float:
        return float(self.cell_areas.sum())

    @cached_property
    def size(self) -> float:
        """The edge length of an equilateral cell of the mean area."""
        mean = self.area / len(self.cells)
        return mean if self.dimension == 1 else float(np.sqrt(mean * 4 / np.sqrt(3)))

    @cached_property
    def outer_facets(self) -> Array:
        """The facets that only one cell has. In 2D each runs the way its cell does."""
        facets = cell_facets(self.cells)
        _, first, count = np.unique(facet_keys(facets), return_index=True, return_counts=True)
        return facets[first[count == 1]]

    @cached_property
    def pieces(self) -> Array:
        """The connected piece of each node, numbered from the largest."""
        heads, tails = np.repeat(self.cells[:, 0], self.dimension), self.cells[:, 1:].ravel()
        labels = components(len(self.points), heads, tails)
        areas = np.bincount(labels[self.cells[:, 0]], self.cell_areas, labels.max() + 1)
        return np.argsort(np.argsort(-areas, kind="stable"))[labels]

    def to_pyvista(self) -> Any:
        """A `pyvista.UnstructuredGrid` with the mesh's data, and each cell's `region` as its number in `regions`.

        Example:
            >>> fe.mesh.rectangle(2, 1, size=0.5).to_pyvista().area
            2.0
        """
        import pyvista

        kind = pyvista.CellType.LINE if self.dimension == 1 else pyvista.CellType.TRIANGLE
        grid = pyvista.UnstructuredGrid(
            {kind: np.array(self.cells)}, np.pad(self.points, ((0, 0), (0, 3 - self.dimension)))
        )
        if self.regions:
            numbers = np.full(len(self.cells), -1)
            for number, cells in enumerate(self.regions.values()):
                numbers[np.asarray(cells, int)] = number
            grid.cell_data["region"] = numbers
        for target, given in ((grid.cell_data, self.cell_data), (grid.point_data, self.point_data)):
            for name, values in given.items():
                target[name] = np.array(values)
        return grid


@dataclass(frozen=True)
class Origin:
    """How to make one of our meshes again at another size. It holds only while the mesh is as we made it."""

    stamp: str
    coarser: Callable[[], Mesh]
    finer: Callable[[], Mesh] | None
    scaled: Callable[[float], Mesh] | None = None


def _stamp(mesh: Mesh) -> str:
    named = (mesh.boundaries, mesh.regions, mesh.point_data, mesh.cell_data)
    return digest(mesh.points, [len(mesh.cells)], *(each for part in named for each in part.values())) + repr(
        [list(part) for part in named]
    )


def with_origin(
    mesh: Mesh,
    coarser: Callable[[], Mesh],
    finer: Callable[[], Mesh] | None = None,
    scaled: Callable[[float], Mesh] | None = None,
) -> Mesh:
    """`scaled` makes it at any multiple of its size."""
    return replace(mesh, _origin=Origin(_stamp(mesh), coarser, finer, scaled))


def origin_of(mesh: Mesh) -> Origin | None:
    """None for a mesh that was read, or changed since we made it."""
    return mesh._origin if mesh._origin and mesh._origin.stamp == _stamp(mesh) else None


def require_mesh(mesh: object) -> None:
    if not isinstance(mesh, Mesh):
        cure = "use its .mesh" if hasattr(mesh, "mesh") else "make one with fe.mesh.read, from_outline or a shape"
        raise InputError(f"must be a Mesh, not a {type(mesh).__name__}; {cure}", "mesh")


def signed_areas(points: Array, cells: Array) -> Array:
    """Positive for a triangle that runs anticlockwise, or an interval that runs to the right."""
    first = points[cells[:, 1]] - points[cells[:, 0]]
    if points.shape[1] == 1:
        return first[:, 0]
    second = points[cells[:, 2]] - points[cells[:, 0]]
    return (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def cell_facets(cells: Array) -> Array:
    """Every cell's facets in turn; facet k of a cell faces its corner k."""
    if cells.shape[1] == 2:
        return cells[:, ::-1].reshape(-1, 1)
    return cells[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)


def facet_keys(facets: Array) -> Array:
    """One integer for each facet, the same whichever way it runs."""
    first, last = facets[:, 0].astype(np.int64), facets[:, -1].astype(np.int64)
    return np.minimum(first, last) << 32 | np.maximum(first, last)


def components(count: int, heads: Array, tails: Array) -> Array:
    """Labels the connected components of a graph given by its edges."""
    graph = sparse.coo_array((np.ones(len(heads), bool), (heads, tails)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def from_skfem(mesh: Any) -> Mesh:
    """A scikit-fem `MeshTri` or `MeshLine`, with its named boundaries and subdomains."""
    return Mesh(
        np.array(mesh.p.T, float),
        np.array(mesh.t.T, np.int64),
        {name: mesh.facets[:, np.asarray(facets)].T for name, facets in (mesh.boundaries or {}).items()},
        {name: np.asarray(cells) for name, cells in (mesh.subdomains or {}).items()},
    )


def fingerprint(mesh: Mesh) -> str:
    """Of the nodes and cells, whichever way the cells are listed."""
    return digest(mesh.points, np.unique(facet_keys(cell_facets(mesh.cells))).view(np.uint32))
