"""The value of a field at any point of a mesh."""

from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.mesh.gis.crs import DEGREES
from fem_epi.mesh.mesh import Mesh

# A point no further outside than this share of the mesh size is on the boundary.
ON_THE_EDGE = 1e-6


class OffTheMesh(InputError):
    """`index` says which of the points it is."""

    index = 0


def point_weights(mesh: Mesh, x: Any = None, y: Any = None, lon: Any = None, lat: Any = None) -> sparse.csr_array:
    """(points, nodes). It interpolates a field linearly within the cell of each point."""
    points = _points(mesh, {"x": x, "y": y, "lon": lon, "lat": lat})
    cells, distances = _nearest_cells(mesh, points)
    for index in np.flatnonzero(distances > ON_THE_EDGE * mesh.size)[:1]:
        given = [each for each in (x, y, lon, lat) if each is not None]
        place = ", ".join(f"{each.ravel()[index]:.8g}" for each in np.broadcast_arrays(*map(np.asarray, given)))
        unit = " km" if mesh.centre else ""
        refusal = OffTheMesh(f"the point ({place}) lies {distances[index]:.3g}{unit} off the mesh; move it inside")
        refusal.index = int(index)
        raise refusal
    corners = mesh.points[mesh.cells[cells]]
    later = np.linalg.solve((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1), (points - corners[:, 0])[..., None])
    weights = np.abs(np.column_stack([1 - later[..., 0].sum(axis=1), later[..., 0]]))
    weights[weights < 1e-12] = 0
    rows = np.repeat(np.arange(len(points)), mesh.dimension + 1)
    entries = (weights / weights.sum(axis=1, keepdims=True)).ravel()
    matrix = sparse.csr_array((entries, (rows, mesh.cells[cells].ravel())), shape=(len(points), len(mesh.points)))
    # So that a field which is unknown at the other corners is still known at a node.
    matrix.eliminate_zeros()
    return matrix


def _points(mesh: Mesh, coordinates: dict[str, Any]) -> Array:
    given = {name: values for name, values in coordinates.items() if values is not None}
    ways = [["x"]] if mesh.dimension == 1 else [["x", "y"], ["lon", "lat"]]
    if list(given) not in ways:
        raise InputError(f"a place on this mesh is given by {', or by '.join(' and '.join(way) for way in ways)}")
    try:
        points = np.column_stack(
            [each.ravel() for each in np.broadcast_arrays(*(np.asarray(v, float) for v in given.values()))]
        )
    except (TypeError, ValueError):
        points = np.full((1, 1), np.nan)
    if not np.isfinite(points).all():
        raise InputError(f"{' and '.join(given)} must be finite numbers, or equally long lists of them")
    if "lon" not in given:
        return points
    if not mesh.placement.known:
        raise InputError("lon and lat exist only on an outline in degrees, or with a `crs`; use x and y")
    if np.abs(points[:, 1]).max(initial=0) > 90:
        raise InputError("lat must lie between -90 and 90; check that lon and lat are not swapped")
    return mesh.placement.points_from(points, DEGREES)


def _nearest_cells(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    import shapely

    flat = np.pad(mesh.points, ((0, 0), (0, 2 - mesh.dimension)))
    shapes = (shapely.linestrings if mesh.dimension == 1 else shapely.polygons)(flat[mesh.cells])
    places = shapely.points(np.nan_to_num(np.pad(points, ((0, 0), (0, 2 - mesh.dimension))), posinf=1e30, neginf=-1e30))
    (_, cells), distances = shapely.STRtree(shapes).query_nearest(places, return_distance=True, all_matches=False)
    return cells, distances
