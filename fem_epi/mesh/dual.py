"""The cell of each node: its third of each triangle round it (the median dual), cut and extended to the outline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.mesh import Mesh, cell_facets, signed_areas
from fem_epi.mesh.overlay import features_of

NO_NODE = -1


@dataclass(frozen=True)
class Walls:
    """Segments between the nodes' cells. Each runs from a point to a point, with a node to its left and to its right.

    Taken with their signs they go once round each cell, anticlockwise, which is all that Green's theorem asks.
    """

    points: Array
    ends: Array
    sides: Array


def walls(mesh: Mesh) -> Walls:
    """Of cells that cover the mesh's outline as it was drawn, or else the mesh itself."""
    cells = np.where(signed_areas(mesh.points, mesh.cells)[:, None] > 0, mesh.cells, mesh.cells[:, ::-1])
    facets, outer = cell_facets(cells), Mesh(mesh.points, cells).outer_facets
    middles, centres = mesh.points[facets].mean(axis=1), mesh.points[cells].mean(axis=1)
    spokes = np.column_stack([np.arange(len(facets)), len(facets) + np.arange(len(facets)) // 3])
    rim = mesh.points[outer]
    parts = [
        Walls(np.vstack([middles, centres]), spokes, facets),
        _segments(rim[:, 0], rim.mean(axis=1), outer[:, 0]),
        _segments(rim.mean(axis=1), rim[:, 1], outer[:, 1]),
    ]
    if features := features_of(mesh):
        parts += _to_outline(mesh, features.land)
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    return Walls(
        np.vstack([part.points for part in parts]),
        np.vstack([part.ends + start for part, start in zip(parts, starts, strict=False)]),
        np.vstack([part.sides for part in parts]),
    )


def _segments(tails: Array, heads: Array, left: Array) -> Walls:
    ends = np.arange(2 * len(tails)).reshape(2, -1).T
    return Walls(np.vstack([tails, heads]), ends, np.column_stack([left, np.full(len(left), NO_NODE)]))


def _round(shapes: Array, nodes: Array, add: bool) -> Walls:
    """The walls that add each shape to its node's cell, or take it away."""
    import shapely

    parts, shape = shapely.get_parts(shapely.orient_polygons(shapes, exterior_cw=not add), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    tails = np.flatnonzero(np.diff(ring) == 0)
    return _segments(points[tails], points[tails + 1], nodes[shape[part[ring[tails]]]])


def _to_outline(mesh: Mesh, land: Any) -> list[Walls]:
    """Simplifying took in some sea, which is cut out, and left out some land, which goes to the nearest outer node."""
    import shapely

    shore = shapely.multilinestrings(mesh.points[mesh.outer_facets])
    meshed = shapely.make_valid(shapely.build_area(shore), method="structure", keep_collapsed=False)
    sea, left_out = (shapely.get_parts(shapely.difference(*pair)) for pair in ((meshed, land), (land, meshed)))

    near = mesh.cells[np.unique(shapely.STRtree(_boxes(mesh)).query(sea, predicate="intersects")[1])]
    corners = mesh.points[near]
    ahead, behind = ((corners + np.roll(corners, turn, axis=1)) / 2 for turn in (-1, 1))
    centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
    thirds = shapely.polygons(np.stack([corners, ahead, centres, behind], axis=2).reshape(-1, 4, 2))
    part, third = shapely.STRtree(thirds).query(sea, predicate="intersects")
    cut = _round(shapely.intersection(sea[part], thirds[third]), near.ravel()[third], add=False)

    outer = np.unique(mesh.outer_facets)
    tiles = shapely.voronoi_polygons(shapely.multipoints(mesh.points[outer]), extend_to=land.envelope, ordered=True)
    tiles = shapely.make_valid(shapely.get_parts(tiles), method="structure", keep_collapsed=False)
    part, tile = shapely.STRtree(tiles).query(left_out, predicate="intersects")
    return [cut, _round(shapely.intersection(left_out[part], tiles[tile]), outer[tile], add=True)]


def _boxes(mesh: Mesh) -> Array:
    import shapely

    corners = mesh.points[mesh.cells]
    return shapely.box(*corners.min(axis=1).T, *corners.max(axis=1).T)
