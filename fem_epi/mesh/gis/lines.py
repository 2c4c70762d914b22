"""Reads rivers, roads and fences from a GIS file into a mesh's coordinates."""

from pathlib import Path

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.mesh.gis.crs import DEGREES, agreed, could_be_degrees, text_of
from fem_epi.mesh.gis.layer import Where
from fem_epi.mesh.gis.reader import read_layer
from fem_epi.mesh.mesh import Mesh


def read_lines(
    path: str | Path,
    mesh: Mesh,
    layer: str | None = None,
    where: Where | None = None,
    crs: str | int | None = None,
    encoding: str | None = None,
) -> list[Array]:
    """Each line of the file as rows of x and y. A polygon gives its rings, closed.

    A file that names no CRS is in `crs`; failing that in degrees, if it can be and the mesh is on the globe; and
    failing that in the coordinates of the file that the mesh was made from. Refusals name no key.
    """
    if mesh.dimension != 2:
        raise InputError("a file of lines needs a 2D mesh; on an interval, give a point")
    found = read_layer(path, layer, True, [], encoding).chosen(where, "")
    lines = [line for record in found.records for line in record.lines]
    rings = [ring for record in found.records for polygon in record.polygons for ring in polygon]
    lines += [ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]]) for ring in rings]
    if not lines:
        raise InputError(f"{path} holds no line or polygon; check the file and its `layer`")
    stated, placement = agreed(found.crs, crs, ""), mesh.placement
    if placement.known:
        unstated = DEGREES if could_be_degrees(np.vstack(lines)) else placement.crs
        source = unstated if stated is None else text_of(stated)
        if source is None:
            raise InputError(f"{path} is not in degrees and names no CRS; give its `crs`")
        lines = [placement.line_from(line, source) for line in lines]
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    lines = [line for line in lines if np.isfinite(line).all() and np.ptp(line, axis=0).any()]
    if not any((line.min(axis=0) <= high).all() and (line.max(axis=0) >= low).all() for line in lines):
        cure = "check its `crs`" if placement.known else "give the mesh a `crs`, or the lines in the mesh's coordinates"
        raise InputError(f"no line of {path} comes near the mesh; {cure}")
    return lines
