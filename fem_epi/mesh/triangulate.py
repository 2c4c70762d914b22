"""Fills clean regions with triangles, by constrained Delaunay refinement."""

from dataclasses import replace
from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely

from fem_epi.core.arrays import Array
from fem_epi.mesh.cleaning import compact
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.repairing import weakly_acute

SMALLEST_ANGLE = np.radians(25)


def triangulate(regions: dict[str, Any], size: float) -> Mesh:
    """Equilateral triangles inside, graded to the detail of the borders."""
    shapes = np.array(list(regions.values()))
    land = shapely.union_all(shapes)
    # Work near the origin, so that coordinates in the millions keep their digits.
    origin = np.reshape(land.bounds, (2, 2)).mean(axis=0)
    borders = shapely.segmentize(shapely.union_all(shapely.boundary(shapes)), 1.1 * size)
    corners, line = shapely.get_coordinates(shapely.get_parts(borders), return_index=True)
    nodes, numbers = np.unique(corners - origin, axis=0, return_inverse=True)
    edges = np.column_stack([numbers.ravel()[:-1], numbers.ravel()[1:]])[np.diff(line) == 0]
    edges = edges[edges[:, 0] != edges[:, 1]]
    inner = _lattice(land, size) - origin
    inner = inner[_clear_of(inner, nodes[edges], 0.65 * size)]

    mesher = cdt.Triangulation(cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0)
    mesher.insert_vertices(np.vstack([inner, nodes]))
    mesher.insert_edges((edges + len(inner)).astype(np.uintc))
    outside = _outside(mesher, land, origin)
    budget = 20 * (len(inner) + len(nodes))
    shortest = 1e-3 * min(size, np.sqrt(land.area))
    mesher.refine_triangles(budget, cdt.RefinementCriterion.LARGEST_AREA, 0.8 * size * size, outside, shortest)
    mesher.refine_triangles(budget, cdt.RefinementCriterion.SMALLEST_ANGLE, SMALLEST_ANGLE, outside, shortest)
    mesher.finalize_triangulation(outside)
    points, cells = _arrays(mesher)
    mesh = compact(Mesh(points + origin, cells))
    return weakly_acute(replace(mesh, boundaries=_shores(mesh, land), regions=_cells_of(mesh, regions)))


def _arrays(mesher: Any) -> tuple[Array, Array]:
    vertices = mesher.vertices_array()
    return np.column_stack([vertices["x"], vertices["y"]]), mesher.triangles_array()["vertices"].astype(np.int64)


def _outside(mesher: Any, land: Any, origin: Array) -> set[int]:
    # Counting crossed edges would take a region within another for a hole.
    points, cells = _arrays(mesher)
    inside = shapely.contains_xy(land, *(points[cells].mean(axis=1) + origin).T)
    return set(np.flatnonzero(~inside).tolist()) | mesher.collect_outer_triangles()


def _lattice(land: Any, size: float) -> Array:
    """The points of an equilateral lattice on the land, row by row."""
    west, south, east, north = land.bounds
    heights = np.arange(south + size / 2, north, size * np.sqrt(3) / 2)
    shapely.prepare(land)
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
    if len(regions) == 1:
        return {name: np.arange(len(mesh.cells)) for name in regions}
    middles = shapely.STRtree(shapely.points(mesh.points[mesh.cells].mean(axis=1)))
    return {name: np.sort(middles.query(shape, predicate="contains")) for name, shape in regions.items()}
