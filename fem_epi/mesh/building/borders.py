"""Meshes regions so that the edges follow the size, and not the detail of the borders."""

from typing import Any

import numpy as np
import shapely

from fem_epi.core.arrays import Array
from fem_epi.mesh.building.coast import without_short_edges
from fem_epi.mesh.building.simplify import Coverage
from fem_epi.mesh.building.triangulate import Land, linework, triangulate
from fem_epi.mesh.mesh import Mesh, cell_facets

# All lengths are shares of the size. A mesh that follows every border is kept if no edge is shorter than this.
SHORTEST_EDGE = 0.1
# A lone coast has few short edges, at its capes and straits, which are worth more to follow.
SHORTEST_EDGE_OF_A_COAST = 0.03
# The least distances between nodes otherwise. Repair may halve an edge, which must still be long enough.
COAST_SPACING, BORDER_SPACING = 0.22, 0.3
# The borders of a region of less area than about one triangle get no nodes.
SMALLEST_REGION = 0.4


def mesh_regions(regions: dict[str, Any], size: float, all_borders: bool, notes: list[str]) -> tuple[Mesh, bool]:
    """The mesh, and whether it follows every border."""
    coverage = Coverage.of(regions, size, notes)
    shortest = 0 if all_borders else size * (SHORTEST_EDGE if len(regions) > 1 else SHORTEST_EDGE_OF_A_COAST)
    # An outline that is itself smaller than the size cannot have long edges.
    shortest *= min(1, np.sqrt(coverage.area) / size)
    if coverage.smallest_region >= 0.4 * shortest**2:
        own_notes: list[str] = []
        shapes = coverage.simplified(own_notes)
        frame = Land.around(shapely.union_all(list(shapes.values())), size)
        nodes, edges = linework(shapely.boundary(list(shapes.values())), frame)
        if _lengths(nodes, edges).min() >= shortest:
            mesh = triangulate(frame, nodes, edges, shapes)
            if _lengths(mesh.points, cell_facets(mesh.cells)).min() >= shortest:
                notes += own_notes
                return mesh, True
    mesh = _loosely(coverage, regions, min(size, np.sqrt(coverage.area)) / size, notes)
    if lost := [name for name, cells in mesh.regions.items() if not len(cells)]:
        listed = ", ".join(map(repr, lost[:3])) + (f" and {len(lost) - 3} more" if len(lost) > 3 else "")
        notes.append(
            f"some regions are too small for a triangle of their own ({listed}); their counts and values go to the "
            "nodes round them, and a smaller size would resolve them"
        )
    return mesh, False


def _lengths(points: Array, edges: Array) -> Array:
    return np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)


def _loosely(coverage: Coverage, regions: dict[str, Any], scale: float, notes: list[str]) -> Mesh:
    """Follows the coast, and the borders wherever that takes no short edge. A cell is of the region at its middle."""
    size = coverage.size
    shapes = coverage.simplified(notes, keep_small=False)
    spacing = COAST_SPACING * scale * size
    land = without_short_edges(shapely.union_all(list(shapes.values())), spacing, coverage.area, notes)
    frame = Land.around(land, size)
    resolved = [shape.boundary for shape in shapes.values() if shape.area >= SMALLEST_REGION * size * size]
    coast, coast_edges = linework([land.boundary], frame)
    nodes, edges = linework(resolved or [land.boundary], frame)
    # Corners where three regions meet are kept first, and nothing is kept beside the coast.
    order = np.argsort(-np.bincount(edges.ravel()), kind="stable")
    inland = frame.inland(nodes, 0.7 * BORDER_SPACING * size)
    kept = order[inland[order]]
    kept = kept[_spaced(coast, nodes[kept], BORDER_SPACING * size)]
    guide = np.vstack([coast, nodes[kept]])
    borders = np.vstack([coast[coast_edges], nodes[edges]])
    mesh = frame.filled(guide, coast_edges, borders, spacing)
    # Refinement leaves the odd close pair, so its new nodes are thinned in their turn.
    points = mesh.points - frame.origin
    on_coast = np.isin(np.arange(len(points)), mesh.outer_facets)
    inner = points[~on_coast]
    apart = _spaced(points[on_coast], inner, 0.7 * spacing)
    if not apart.all():
        shore = np.searchsorted(np.flatnonzero(on_coast), mesh.outer_facets)
        mesh = frame.joined(np.vstack([points[on_coast], inner[apart]]), shore)
    return frame.named(mesh, regions)


def _spaced(fixed: Array, points: Array, distance: float) -> Array:
    """Which points to keep, each in its turn, so that none is within the distance of a fixed or a kept one."""
    from scipy.spatial import KDTree

    kept = KDTree(fixed).query(points, distance_upper_bound=distance)[0] >= distance
    tree = KDTree(points)
    for crowded in np.flatnonzero(tree.query(points, k=2, distance_upper_bound=distance)[0][:, 1] < distance):
        if kept[crowded]:
            kept[tree.query_ball_point(points[crowded], distance)] = False
            kept[crowded] = True
    return kept
