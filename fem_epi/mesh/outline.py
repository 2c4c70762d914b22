"""From an outline, as GeoJSON or shapely, to clean regions in the plane, and on to a mesh."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, blame
from fem_epi.mesh import geojson, projection
from fem_epi.mesh.mesh import Mesh, with_origin
from fem_epi.mesh.sizing import positive_length, require_mesh_fits

# A crossing is slight if mending it changes the polygon's area by less than this share.
SLIGHT = 0.02


def from_outline(outline: Any, size: float, *, projected: bool | None = None) -> Mesh:
    """A weakly acute mesh with edges of about `size`, and the boundaries `coast` and, with holes, `holes`.

    `outline` is a GeoJSON file or mapping, or a shapely polygon. Features become named regions. GeoJSON is in degrees,
    and is projected to km, unless its `crs` says otherwise or a coordinate cannot be a longitude or latitude. Shapely
    coordinates stand as they are. `projected` overrules both.
    """
    size = positive_length(size, "size")
    notes: list[str] = []
    with blame("mesh.outline"):
        if isinstance(outline, str | Path):
            outline = geojson.load(outline, notes)
        elif not isinstance(outline, Mapping) and hasattr(outline, "__geo_interface__"):
            if projected is None and not isinstance(outline.__geo_interface__.get("features"), list):
                projected = True
            outline = outline.__geo_interface__
        features = geojson.features(outline)
        centre = _centre(outline, features, projected, notes)
        regions = _regions(features, centre, notes)
        return _meshed(regions, centre, tuple(notes), size)


def _meshed(regions: dict[str, Any], centre: tuple[float, float] | None, read: tuple[str, ...], size: float) -> Mesh:
    from fem_epi.mesh.simplify import simplified
    from fem_epi.mesh.triangulate import triangulate

    notes = list(read)
    with blame("mesh.outline"):
        require_mesh_fits(sum(1.2 * shape.area / size / size + shape.length / size for shape in regions.values()))
        mesh = triangulate(simplified(regions, size, notes), size)
    if len(mesh.cells) < 10:
        unit = "km, since the outline is in degrees" if centre else "the outline's own units"
        notes.append(f"the mesh has only {len(mesh.cells)} triangles; size = {size:g} is in {unit}")
    mesh = replace(mesh, centre=centre, notes=tuple(notes))
    return with_origin(mesh, partial(_meshed, regions, centre, read, 2 * size))


def _centre(
    document: Mapping[str, Any], features: list[geojson.Feature], projected: bool | None, notes: list[str]
) -> tuple[float, float] | None:
    """The centre to project about, or None for coordinates that are already in the plane."""
    points = np.vstack([ring for feature in features for rings in feature.polygons for ring in rings])
    could_be_degrees = np.abs(points[:, 0]).max() <= 360 and np.abs(points[:, 1]).max() <= 90 + 1e-9
    if projected is None:
        projected = geojson.declares_degrees(document) is False or not could_be_degrees
        if projected:
            notes.append("the outline is not in degrees, so its coordinates and `size` are taken in its own units")
    if projected:
        return None
    if not could_be_degrees:
        raise InputError("the coordinates cannot be longitudes and latitudes; set projected = true")
    return projection.centre_of(points)


def _in_plane(ring: Array, centre: tuple[float, float] | None) -> Array:
    import shapely

    if centre is None:
        return ring
    # GeoJSON edges are straight in degrees, so long ones bend when projected.
    closed = np.vstack([ring, ring[:1]])
    jumps = np.diff(closed[:, 0], prepend=closed[0, 0])
    closed[:, 0] -= 360 * np.cumsum(np.where((np.abs(jumps) > 180) & (np.abs(jumps) < 360 + 1e-9), np.sign(jumps), 0))
    points = projection.to_kilometres(
        shapely.get_coordinates(shapely.segmentize(shapely.LineString(closed), 0.5)), centre
    )
    if not np.isfinite(points).all():
        raise InputError("the outline spans too much of the globe for one projection; project it first")
    return points


def _valid_polygon(rings: list[Array], name: str, notes: list[str]) -> Any:
    import shapely

    polygon = shapely.Polygon(rings[0], rings[1:])
    if polygon.is_valid:
        return polygon
    reason = shapely.is_valid_reason(polygon).split("[")[0].lower()
    mended = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    if abs(mended.area - polygon.area) > SLIGHT * mended.area:
        raise InputError(f"the outline of {name!r} is tangled ({reason}), so its inside is unclear; mend it in a GIS")
    notes.append(f"mended a slight fault ({reason}) in the outline of {name!r}")
    return mended


def _regions(features: list[geojson.Feature], centre: tuple[float, float] | None, notes: list[str]) -> dict[str, Any]:
    import shapely

    parts: dict[str, list[Any]] = {}
    for feature in features:
        for rings in feature.polygons:
            polygon = _valid_polygon([_in_plane(ring, centre) for ring in rings], feature.name, notes)
            parts.setdefault(feature.name, []).append(polygon)
    regions = {name: shapely.union_all(polygons) for name, polygons in parts.items()}
    regions = {name: shape for name, shape in regions.items() if shape.area > 0}
    if not regions:
        raise InputError("the outline has no area; check its coordinates")
    return regions
