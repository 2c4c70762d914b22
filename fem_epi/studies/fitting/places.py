"""Where on the mesh each observation was made."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem_epi.analysis.regions import host_weights
from fem_epi.core.errors import InputError, suggest
from fem_epi.data.tables.sheet import plain
from fem_epi.mesh.gis.crs import DEGREES
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.probing import OffTheMesh, point_weights
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.studies.fitting.table import WHOLE, Observation


def place_weights(observations: Sequence[Observation], space: Space, model: Model) -> sparse.csr_array:
    """(observations, nodes): a field's value at the point, or its total over the region or the whole mesh."""
    mesh, blocks = space.mesh, [sparse.csr_array(space.mass[None])]
    for each in observations if space.is_one_place else ():
        if each.place:
            raise each.refusal("it was made at a point, but without a mesh there is only one place; give a mesh")
    if any(each.region for each in observations) and mesh.regions:
        blocks.append(host_weights(mesh, getattr(model, "density", None), space.sites.moved_cells))
    # The row of each region and of each point, among all blocks.
    regions = dict.fromkeys(("", *WHOLE), 0) | {plain(name): k for k, name in enumerate(mesh.regions, 1)}
    regions |= {name: k for k, name in enumerate(mesh.regions, 1)}
    rows = {}
    for each in observations:
        name = each.region or ""
        if (number := regions.get(name, regions.get(plain(name)))) is None:
            raise each.refusal(f"the mesh has no region {name!r}; {suggest(name, mesh.regions)}")
        rows[each.row] = number
    for names in dict.fromkeys(tuple(each.place) for each in observations if each.place):
        alike = [each for each in observations if tuple(each.place) == names]
        rows |= {each.row: k for k, each in enumerate(alike, sum(block.shape[0] for block in blocks))}
        blocks.append(_at_points(alike, mesh))
    return sparse.csr_array(sparse.vstack(blocks, format="csr"))[[rows[each.row] for each in observations]]


def _at_points(observations: Sequence[Observation], mesh: Mesh) -> sparse.csr_array:
    """They all give the same coordinates."""
    first = observations[0]
    coordinates = {name: np.array([each.place[name] for each in observations]) for name in first.place}
    if list(coordinates) == ["x", "y"] and mesh.placement.known:
        for names in (("x", "y"), ("y", "x")):
            if _are_degrees(np.column_stack([coordinates[name] for name in names]), mesh):
                raise first.refusal(
                    f"x and y look like degrees ({first.place['x']:g}, {first.place['y']:g}), but on this mesh they "
                    f"are {'km from its centre' if mesh.centre else 'in the units of its CRS'}; head the column "
                    f"{names[0]} as lon, and {names[1]} as lat"
                )
    try:
        return point_weights(mesh, **coordinates)
    except OffTheMesh as error:
        raise observations[error.index].refusal(error.message) from None
    except InputError as error:
        raise max(observations, key=lambda each: abs(each.place.get("lat", 0)) > 90).refusal(error.message) from None


def _are_degrees(points: np.ndarray, mesh: Mesh) -> bool:
    """Whether most of them, read as lon and lat, lie in the box around the mesh, and elsewhere than as they are."""
    possible = points[(np.abs(points) <= (360, 90)).all(axis=1)]
    if not len(possible):
        return False
    try:
        with np.errstate(all="ignore"):
            placed = mesh.placement.points_from(possible, DEGREES)
    except InputError:
        return False
    inside = ((mesh.points.min(axis=0) - mesh.size <= placed) & (placed <= mesh.points.max(axis=0) + mesh.size)).all(1)
    moved = np.abs(placed - possible).max(axis=1) > mesh.size / 10
    return bool(2 * (inside & moved).sum() > len(points))
