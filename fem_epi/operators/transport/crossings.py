"""Where lines cross the edges of a mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.mesh.mesh import Mesh, cell_facets, facet_keys, signed_areas

# In units of the mesh's size: far above round-off, and far below anything that the mesh resolves.
DISPLACEMENT = 1e-6
# One radian from the x-axis, where no drawn line runs exactly.
OBLIQUE = np.array([np.cos(1.0), np.sin(1.0)])
# A gap of less than this many cells between a line and the boundary is more likely a slip than a passage.
NARROW_GAP = 0.5


class Crossings:
    """Crossings are found with every node displaced by a hair, so that each lies on one side of every line.

    Then a line through a node or along an edge does not leak. Nodes on the boundary move inwards, so a line that ends
    on the boundary closes it, and one that runs along it cuts nothing off.
    """

    def __init__(self, mesh: Mesh, edges: Array) -> None:
        self._mesh = mesh
        self._hair = max(DISPLACEMENT * mesh.size, 100 * float(np.spacing(np.abs(mesh.points).max())))
        self._starts = mesh.points[edges[:, 0]]
        self._vectors = mesh.points[edges[:, 1]] - self._starts
        self._ends = (mesh.points + self._hair * (_inwards(mesh) + 0.1 * OBLIQUE[: mesh.dimension]))[edges]
        self._tree = _tree_of(self._ends) if mesh.dimension == 2 else None

    def of(self, lines: Sequence[Array]) -> tuple[Array, Array, Array]:
        """For each crossing: the edge's number, its length along the line's normal, and how far along it that is."""
        if self._tree is None:
            low, high = np.sort(self._ends[:, :, 0]).T
            places = np.ravel(lines)
            crossing, crossed = np.nonzero((low <= places[:, None]) & (places[:, None] < high))
            steps = self._vectors[crossed, 0]
            return crossed, np.abs(steps), ((places[crossing] - self._starts[crossed, 0]) / steps).clip(0, 1)
        import shapely

        segments = _segments(lines)
        crossing, crossed = self._tree.query(shapely.linestrings(segments), predicate="intersects")
        along, edge = np.diff(segments[crossing], axis=1)[:, 0], self._vectors[crossed]
        normals = along[:, ::-1] * [1, -1] / np.hypot(*along.T)[:, None]
        lengths, reach = (
            (normals * each).sum(axis=1) for each in (edge, segments[crossing, 0] - self._starts[crossed])
        )
        # An edge on the line itself is crossed only through the displacement, and hosts move along it freely.
        across = np.abs(lengths) > 1e-3 * self._hair
        return crossed[across], np.abs(lengths[across]), (reach[across] / lengths[across]).clip(0, 1)

    def ends_short_of_boundary(self, lines: Sequence[Array]) -> Array:
        """The loose ends that lie inside the mesh, and nearly on its boundary."""
        mesh = self._mesh
        if mesh.dimension == 1:
            return np.zeros((0, 1))
        import shapely

        ends, counts = np.unique(np.vstack([line[[0, -1]] for line in lines]), axis=0, return_counts=True)
        ends = ends[counts == 1]
        (near, _), gaps = _tree_of(mesh.points[mesh.outer_facets]).query_nearest(
            shapely.points(ends), NARROW_GAP * mesh.size, return_distance=True, all_matches=False
        )
        ends = ends[near[gaps > self._hair]]
        if not len(ends):
            return ends
        cells = shapely.STRtree(shapely.polygons(mesh.points[mesh.cells]))
        return ends[np.unique(cells.query(shapely.points(ends), predicate="intersects")[0])]


def _tree_of(segments: Array) -> Any:
    import shapely

    return shapely.STRtree(shapely.linestrings(segments))


def _segments(lines: Sequence[Array]) -> Array:
    """(segments, 2, 2), each once: a border that two polygons share is one barrier."""
    segments = np.vstack([np.stack([line[:-1], line[1:]], axis=1) for line in lines])
    steps = segments[:, 1] - segments[:, 0]
    backwards = np.where(steps[:, 0] == 0, steps[:, 1], steps[:, 0]) < 0
    segments[backwards] = segments[backwards, ::-1]
    return np.unique(segments[steps.any(axis=1)], axis=0)


def _inwards(mesh: Mesh) -> Array:
    """At each node, the unit vector that bisects the boundary's inward normals; zero inside."""
    facets = cell_facets(mesh.cells)
    _, first, count = np.unique(facet_keys(facets), return_index=True, return_counts=True)
    outer = first[count == 1]
    if mesh.dimension == 1:
        normals = np.sign(mesh.points[mesh.cells.ravel()[outer]] - mesh.points[facets[outer, 0]])
    else:
        along = mesh.points[facets[outer, 1]] - mesh.points[facets[outer, 0]]
        turn = np.sign(signed_areas(mesh.points, mesh.cells))[outer // 3] / np.hypot(*along.T)
        normals = turn[:, None] * np.column_stack([-along[:, 1], along[:, 0]])
    sums = np.zeros(mesh.points.shape)
    np.add.at(sums, facets[outer], normals[:, None])
    return ratio(sums, np.linalg.norm(sums, axis=1, keepdims=True))
