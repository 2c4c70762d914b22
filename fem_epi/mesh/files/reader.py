"""From a mesh file to a clean, weakly acute mesh with its tags and data."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from fem_epi.core.errors import InputError, file_prefix
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.building import repairing
from fem_epi.mesh.building.sizing import require_flags
from fem_epi.mesh.features import PER_AREA
from fem_epi.mesh.files.cleaning import clean
from fem_epi.mesh.files.conversion import read_as_saved
from fem_epi.mesh.gis.crs import Placement, centre_of, parse_crs, text_of
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.quality import describe_bad_edges


def read(
    path: str | PathLike[str],
    *,
    repair: bool = True,
    flatten: bool = False,
    crs: str | int | None = None,
    reproject: bool = False,
) -> Mesh:
    """A mesh file, with its tags as boundaries and regions, and its scalar data.

    Args:
        path: A Gmsh, FreeFEM, Medit, XDMF or VTK file.
        repair: Whether to repair a mesh that is not weakly acute, or else refuse it.
        flatten: Whether to take the shadow of a mesh that is not flat, or else refuse it.
        crs: The CRS of its coordinates, such as "EPSG:4326". Degrees are projected to equal-area km.
        reproject: Whether to turn a projected `crs` into equal-area km too.

    Example:
        >>> fe.mesh.write(fe.mesh.rectangle(2, 1, size=0.5), "plot.msh")
        >>> fe.mesh.read("plot.msh")
        Mesh(2D, 15 nodes, 16 cells, area 2)
    """
    require_flags(repair=repair, flatten=flatten, reproject=reproject)
    if not isinstance(path, str | PathLike):
        raise InputError(f"must be the path of a mesh file, not a {type(path).__name__}", "mesh.file")
    try:
        return made_acute(placed(read_as_saved(Path(path), flatten), crs, reproject), repair)
    except InputError as error:
        key = error.key if error.key in ("mesh.crs", "mesh.reproject") else "mesh.file"
        raise InputError(file_prefix(error, Path(path)) + error.message, key, file=Path(path)) from None


def placed(mesh: Mesh, crs: str | int | None, reproject: bool) -> Mesh:
    """On the globe, if it has a CRS. One that was saved with its `lon` and `lat` is in equal-area km already."""
    if crs is None and reproject and mesh.centre is None:
        raise InputError("needs to know the projected CRS of the mesh; give `crs` too", "mesh.reproject")
    if crs is None:
        return mesh
    given = parse_crs(crs)
    source = text_of(given)
    if mesh.dimension != 2:
        raise InputError("a 1D mesh has no place on the globe; remove `crs`", "mesh.crs")
    if mesh.centre is not None:
        note = f"the mesh is in equal-area km already, as its lon and lat show, and was not taken to be in {given.name}"
        return replace(mesh, crs=source if given.is_projected else None, notes=(*mesh.notes, note))
    centre = centre_of(mesh.points, source) if reproject or given.is_geographic else None
    placement = Placement(centre, source if given.is_projected else None)
    points = placement.points_from(mesh.points, source)
    if not np.isfinite(points).all():
        raise InputError("the mesh spans too much of the globe for one projection; project it first", "mesh.crs")
    notes = (*mesh.notes, *placement.notes(points, "mesh"))
    moved = replace(mesh, points=points, centre=centre, crs=placement.crs, notes=notes)
    if centre is None:
        return moved
    # A density that was saved in the old unit of area must keep its total.
    growth = assemble(mesh).mass / assemble(moved).mass
    rescaled = {name: each * growth for name, each in mesh.point_data.items() if name.endswith(PER_AREA)}
    # Cleaning joins a seam along the antimeridian, and finds any sliver that the projection has turned over.
    return clean(replace(moved, point_data=mesh.point_data | rescaled))


def made_acute(mesh: Mesh, repair: bool) -> Mesh:
    if not repair and len(assemble(mesh).bad_edges):
        raise InputError(f"the mesh is not weakly acute: it has {describe_bad_edges(mesh)}; allow repair = true")
    return repairing.repair(mesh)
