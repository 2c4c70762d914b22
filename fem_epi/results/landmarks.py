"""The lines that a map shows over its field: barriers, the borders of regions, and a drift. A result keeps them."""

from collections.abc import Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.mesh import Mesh, cell_facets, facet_keys
from fem_epi.operators.space import Space
from fem_epi.operators.transport.barriers import Barrier
from fem_epi.operators.transport.drift import mean_velocity
from fem_epi.operators.transport.movement import Movement

# `walls`, `barriers` that can be crossed, `borders` and the arrows of a `drift`, each as (segments, 2, dimension).
Landmarks = dict[str, Array]
# As a share of the map's width, finer than a printer shows.
FINEST_DETAIL = 3e-4
# About so many arrows lie along a line, or would cover a map. None is shorter than this share of the longest.
ARROWS, SHORTEST_ARROW = {1: 12, 2: 220}, 0.15


def landmarks_of(space: Space | None, movements: Sequence[Movement] = (), end: float = 0.0) -> Landmarks:
    """Only those that the mesh alone does not tell. A drift is shown in its mean up to the time `end`."""
    if space is None:
        return {}
    found = {
        "walls": _of_barriers([each for each in space.barriers if not each.permeability]),
        "barriers": _of_barriers([each for each in space.barriers if each.permeability]),
        "borders": _true_borders(space.mesh),
        "drift": _arrows(space, movements, end),
    }
    return {kind: segments for kind, segments in found.items() if len(segments)}


def _arrows(space: Space, movements: Sequence[Movement], end: float) -> Array:
    """Of the fastest drift, at its fastest node in each square of a grid, so that a narrow river is not missed."""
    points, dimension = space.mesh.points, space.mesh.dimension
    drifts = [
        mean_velocity(each, space.sites, t=end) for each in movements if each.drifts and len(each.drift) == dimension
    ]
    velocity = max(drifts, key=lambda each: np.abs(each).max(), default=np.zeros_like(points))
    if not (speeds := np.linalg.norm(velocity, axis=1)).any():
        return np.empty(0)
    spacing = (space.mesh.area / ARROWS[dimension]) ** (1 / dimension)
    squares, within = np.divmod((points - points.min(axis=0)) / spacing * (1 - 1e-9), 1)
    merits = speeds / speeds.max() - 2 * ((within - 0.5) ** 2).sum(axis=1)
    order = np.argsort(-merits, kind="stable")
    nodes = order[np.unique(squares[order], axis=0, return_index=True)[1]]
    nodes = nodes[speeds[nodes] > SHORTEST_ARROW * speeds.max()]
    halves = 0.4 * spacing * velocity[nodes] / speeds.max()
    tails, tips = points[nodes] - halves, points[nodes] + halves
    if dimension == 1:
        return np.stack([tails, tips], axis=1)
    barbs = (tips - 0.7 * halves + side * halves[:, ::-1] * [1, -1] for side in (-0.35, 0.35))
    return np.concatenate([np.stack([each, tips], axis=1) for each in (tails, *barbs)])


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
