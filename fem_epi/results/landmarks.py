"""The lines that a map shows over its field: barriers, and the borders of regions. A result keeps them."""

from collections.abc import Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.mesh import Mesh, cell_facets, facet_keys
from fem_epi.operators.space import Space
from fem_epi.operators.transport.barriers import Barrier

# `walls`, `barriers` that can be crossed, and `borders`, each as segments of shape (segments, 2, dimension).
Landmarks = dict[str, Array]
# As a share of the map's width, finer than a printer shows.
FINEST_DETAIL = 3e-4


def landmarks_of(space: Space | None) -> Landmarks:
    """Only those that the mesh alone does not tell."""
    if space is None:
        return {}
    found = {
        "walls": _of_barriers([each for each in space.barriers if not each.permeability]),
        "barriers": _of_barriers([each for each in space.barriers if each.permeability]),
        "borders": _true_borders(space.mesh),
    }
    return {kind: segments for kind, segments in found.items() if len(segments)}


def _of_barriers(barriers: Sequence[Barrier]) -> Array:
    return _segments([line for each in barriers for line in each.lines])


def _segments(lines: Sequence[Array]) -> Array:
    """On an interval a line is one point, which makes a segment of no length."""
    pairs = [np.stack([line[:-1], line[1:]] if len(line) > 1 else [line, line], axis=1) for line in lines]
    return np.concatenate(pairs) if pairs else np.empty(0)


def _true_borders(mesh: Mesh) -> Array:
    """As the outline drew them, where the mesh does not follow them."""
    if mesh._features is None or mesh._features.followed:
        return np.empty(0)
    import shapely

    detail = FINEST_DETAIL * np.ptp(mesh.points, axis=0).max()
    rims = shapely.simplify(shapely.boundary(list(mesh._features.regions().values())), detail)
    inland = shapely.difference(
        rims, shapely.buffer(shapely.simplify(mesh._features.land.boundary, detail), 3 * detail)
    )
    return _segments([shapely.get_coordinates(line) for line in shapely.get_parts(inland) if not line.is_empty])


def borders_on(mesh: Mesh) -> Array:
    """The inner facets that have a region on one side only, as segments."""
    borders = [np.empty((0, mesh.dimension), int)]
    for cells in mesh.regions.values():
        facets = cell_facets(mesh.cells[np.asarray(cells, int)])
        _, first, count = np.unique(facet_keys(facets), return_index=True, return_counts=True)
        borders.append(facets[first[count == 1]])
    facets = np.concatenate(borders)
    keys, first = np.unique(facet_keys(facets), return_index=True)
    return mesh.points[facets[first[~np.isin(keys, facet_keys(mesh.outer_facets))]][:, [0, -1]]]
