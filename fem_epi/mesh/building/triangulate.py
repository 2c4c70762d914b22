"""Fills land with triangles, by constrained Delaunay refinement (Ruppert's, in the CDT library)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely

from fem_epi.core.arrays import Array
from fem_epi.mesh.building.repairing import weakly_acute
from fem_epi.mesh.files.cleaning import compact
from fem_epi.mesh.mesh import Mesh

SMALLEST_ANGLE = np.radians(25)


@dataclass(frozen=True)
class Land:
    """The land to be meshed. Nodes are taken from `origin`, so that coordinates in the millions keep their digits."""

    land: Any
    origin: Array
    size: float

    @classmethod
    def around(cls, land: Any, size: float) -> "Land":
        shapely.prepare(land)
        return cls(land, np.reshape(land.bounds, (2, 2)).mean(axis=0), size)

    def inland(self, nodes: Array, distance: float) -> Array:
        """Which nodes are on the land, and further than the distance from the sea."""
        coast = self.land.boundary
        shapely.prepare(coast)
        places = shapely.points(nodes + self.origin)
        return shapely.contains(self.land, places) & ~shapely.dwithin(coast, places, distance)

    def filled(self, nodes: Array, edges: Array, borders: Array, shortest: float) -> Mesh:
        """With these nodes and edges, and equilateral triangles away from the segments `borders`.

        Refinement splits no edge that is shorter than `shortest`.
        """
        inner = _lattice(self.land, self.size) - self.origin
        inner = inner[_clear_of(inner, borders, 0.65 * self.size)]
        mesher, outside = self._constrained(np.vstack([inner, nodes]), edges + len(inner))
        budget, largest = 20 * (len(inner) + len(nodes)), 0.8 * self.size * self.size
        mesher.refine_triangles(budget, cdt.RefinementCriterion.LARGEST_AREA, largest, outside, shortest)
        mesher.refine_triangles(budget, cdt.RefinementCriterion.SMALLEST_ANGLE, SMALLEST_ANGLE, outside, shortest)
        return self._finished(mesher, outside)

    def joined(self, nodes: Array, edges: Array) -> Mesh:
        """With these nodes and edges, and no other nodes."""
        return self._finished(*self._constrained(nodes, edges))

    def named(self, mesh: Mesh, regions: dict[str, Any]) -> Mesh:
        """Repaired, and then given regions, so that repair is free to flip any inner edge."""
        mesh = weakly_acute(replace(mesh, boundaries=_shores(mesh, self.land)))
        return replace(mesh, regions=_cells_of(mesh, regions))

    def _constrained(self, nodes: Array, edges: Array) -> tuple[Any, set[int]]:
        mesher = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0)
        mesher.insert_vertices(nodes)
        mesher.insert_edges(edges.astype(np.uintc))
        # Counting crossed edges would take a region within another for a hole.
        points, cells = _arrays(mesher)
        inside = shapely.contains_xy(self.land, *(points[cells].mean(axis=1) + self.origin).T)
        return mesher, set(np.flatnonzero(~inside).tolist()) | mesher.collect_outer_triangles()

    def _finished(self, mesher: Any, outside: set[int]) -> Mesh:
        mesher.finalize_triangulation(outside)
        points, cells = _arrays(mesher)
        return compact(Mesh(points + self.origin, cells))


def linework(lines: Any, frame: Land) -> tuple[Array, Array]:
    """The nodes and edges along the lines, no edge much longer than the size."""
    borders = shapely.segmentize(shapely.union_all(lines), 1.1 * frame.size)
    corners, line = shapely.get_coordinates(shapely.get_parts(borders), return_index=True)
    nodes, numbers = np.unique(corners - frame.origin, axis=0, return_inverse=True)
    edges = np.column_stack([numbers.ravel()[:-1], numbers.ravel()[1:]])[np.diff(line) == 0]
    return nodes, edges[edges[:, 0] != edges[:, 1]]


def triangulate(frame: Land, nodes: Array, edges: Array, regions: dict[str, Any]) -> Mesh:
    """Follows every edge, graded to their detail."""
    mesh = frame.filled(nodes, edges, nodes[edges], 1e-3 * min(frame.size, np.sqrt(frame.land.area)))
    return weakly_acute(replace(mesh, boundaries=_shores(mesh, frame.land), regions=_cells_of(mesh, regions)))


def _arrays(mesher: Any) -> tuple[Array, Array]:
    vertices = mesher.vertices_array()
    return np.column_stack([vertices["x"], vertices["y"]]), mesher.triangles_array()["vertices"].astype(np.int64)


def _lattice(land: Any, size: float) -> Array:
    """The points of an equilateral lattice on the land, row by row."""
    west, south, east, north = land.bounds
    heights = np.arange(south + size / 2, north, size * np.sqrt(3) / 2)
    rows = [np.empty((0, 2))]
    for row, y in enumerate(heights):
        x = np.arange(west + size * (0.25 + row % 2 / 2), east, size)
        x = x[shapely.contains_xy(land, x, y)]
        rows.append(np.column_stack([x, np.full(len(x), y)]))
    return np.vstack(rows)


def _clear_of(points: Array, segments: Array, distance: float) -> Array:
    from scipy.spatial import KDTree

    along = np.linspace(0, 1, 5)[:, None, None]
    samples = (segments[:, 0] + along * (segments[:, 1] - segments[:, 0])).reshape(-1, 2)
    return KDTree(samples).query(points, distance_upper_bound=distance)[0] >= distance


def _shores(mesh: Mesh, land: Any) -> dict[str, Array]:
    facets = mesh.outer_facets
    rings = [(ring, k > 0) for part in shapely.get_parts(land) for k, ring in enumerate(shapely.get_rings(part))]
    if not any(is_hole for _, is_hole in rings):
        return {"coast": facets}
    nearest = shapely.STRtree([ring for ring, _ in rings]).nearest(shapely.points(mesh.points[facets].mean(axis=1)))
    on_hole = np.array([is_hole for _, is_hole in rings])[nearest]
    return {"coast": facets[~on_hole], "holes": facets[on_hole]}


def _cells_of(mesh: Mesh, regions: dict[str, Any]) -> dict[str, Array]:
    """Each cell is of the smallest region that holds its middle, or else of the nearest."""
    if len(regions) == 1:
        return {name: np.arange(len(mesh.cells)) for name in regions}
    shapes, middles = np.array(list(regions.values())), shapely.points(mesh.points[mesh.cells].mean(axis=1))
    order = np.argsort(-shapely.area(shapes), kind="stable")
    region, cell = shapely.STRtree(middles).query(shapes[order], predicate="contains")
    owners = np.full(len(middles), -1)
    owners[cell] = order[region]
    owners[owners < 0] = shapely.STRtree(shapes).nearest(middles[owners < 0])
    cuts = np.cumsum(np.bincount(owners, minlength=len(shapes)))[:-1]
    return dict(zip(regions, np.split(np.argsort(owners, kind="stable"), cuts), strict=True))
