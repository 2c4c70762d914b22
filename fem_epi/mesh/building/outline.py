"""From an outline, as a GIS file or a shapely polygon, to clean features in the plane, and on to a mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, blame
from fem_epi.mesh.building.sizing import positive_length, require_flags, require_outline_fits
from fem_epi.mesh.features import Features
from fem_epi.mesh.gis.crs import DEGREES, Placement, agreed, centre_of, could_be_degrees, declared, densified, text_of
from fem_epi.mesh.gis.layer import Feature, Layer, Where
from fem_epi.mesh.gis.properties import numbers_and_words, region_names
from fem_epi.mesh.gis.reader import read_layer
from fem_epi.mesh.mesh import Mesh, with_origin

# A crossing is slight if mending it changes the polygon's area by less than this share.
SLIGHT = 0.02


class GeoInterface(Protocol):
    """A shapely geometry, a GeoDataFrame, or the like."""

    @property
    def __geo_interface__(self) -> Any: ...


Source = str | PathLike[str] | Mapping[str, Any] | GeoInterface


@dataclass(frozen=True)
class Outline:
    """Features in the plane, ready to be meshed at any size."""

    features: Features
    placement: Placement
    notes: tuple[str, ...]


def from_outline(
    outline: Source,
    size: float,
    *,
    projected: bool | None = None,
    name: str | Sequence[str] | None = None,
    layer: str | None = None,
    where: Where | None = None,
    crs: str | int | None = None,
    reproject: bool = False,
    all_borders: bool = False,
    encoding: str | None = None,
) -> Mesh:
    """A weakly acute mesh of an outline, with the boundaries `coast` and, if it has holes, `holes`.

    Features become named regions, and their numeric properties serve as `{"field": ...}` data. Degrees are projected to
    equal-area km. A file that names no CRS is in degrees, unless a coordinate cannot be a longitude or a latitude.

    Args:
        outline: A GeoJSON, TopoJSON, Shapefile (or its zip) or GeoPackage file; a GeoJSON mapping or a GeoDataFrame;
            or a shapely polygon, which is planar.
        size: The typical edge length: in km for degrees and with `reproject`, and else in the outline's unit.
        projected: True takes the coordinates as planar, and False as degrees, whatever they look like.
        name: The property that names regions, or several to be joined.
        layer: The layer of a file that has several.
        where: Keeps the features whose properties have these values, or one of a list of values.
        crs: The CRS of an outline that names none, such as "EPSG:27700".
        reproject: Whether to turn a projected CRS into equal-area km.
        all_borders: Whether to follow every border with edges, however short they come out.
        encoding: Of the names in a Shapefile or a JSON file that does not say it, such as "cp1251".

    Example:
        >>> box = {"type": "Polygon", "coordinates": [[[10, 60], [11, 60], [11, 61], [10, 61]]]}
        >>> round(fe.mesh.from_outline(box, size=10).area, -1)  # km²
        6120.0
    """
    size = positive_length(size, "size")
    require_flags(all_borders=all_borders)
    options = {"projected": projected, "name": name, "layer": layer, "where": where, "crs": crs, "reproject": reproject}
    return _meshed(read_outline(outline, encoding=encoding, **options), size, all_borders)  # type: ignore[arg-type]


def _meshed(outline: Outline, size: float, all_borders: bool) -> Mesh:
    from fem_epi.mesh.building.borders import mesh_regions

    notes, (centre, crs) = list(outline.notes), (outline.placement.centre, outline.placement.crs)
    with blame("mesh.outline"):
        regions = outline.features.regions()
        require_outline_fits(list(regions.values()), size)
        mesh, followed = mesh_regions(regions, size, all_borders, notes)
    if len(mesh.cells) < 10:
        unit = "km, since the outline is in degrees" if centre else "the outline's own units"
        notes.append(f"the mesh has only {len(mesh.cells)} triangles; size = {size:g} is in {unit}")
    features = outline.features if followed else replace(outline.features, followed=False)
    mesh = replace(mesh, centre=centre, crs=crs, notes=tuple(notes), _features=features)
    scaled = partial(_scaled, outline, size, all_borders)
    return with_origin(mesh, partial(scaled, 2), scaled=scaled)


def _scaled(outline: Outline, size: float, all_borders: bool, factor: float) -> Mesh:
    return _meshed(outline, factor * size, all_borders)


def read_outline(
    outline: Source,
    *,
    projected: bool | None = None,
    name: str | Sequence[str] | None = None,
    layer: str | None = None,
    where: Where | None = None,
    crs: str | int | None = None,
    reproject: bool = False,
    encoding: str | None = None,
) -> Outline:
    import shapely

    require_flags(reproject=reproject, projected=False if projected is None else projected)
    notes: list[str] = []
    with blame("mesh.outline"):
        whole, is_bare_shape = _layer(outline, layer, encoding, notes)
        found = whole.chosen(where)
        if others := sum(not record.polygons for record in found.records):
            notes.append(f"passed over {others} features that are points, lines or without a shape, with their numbers")
        found = replace(found, records=[record for record in found.records if record.polygons])
        if not found.records:
            raise InputError("the outline holds no polygon; points and lines have no area, so convert them to polygons")
        if is_bare_shape and projected is None and crs is None:
            projected = True
        placement, source = _placement(found, agreed(found.crs, crs), projected, reproject, notes)
        names = region_names(found, name, notes)
        shapes = np.array([_shape(*each, placement, source, notes) for each in zip(found.records, names, strict=True)])
        solid = np.flatnonzero(shapely.area(shapes) > 0)
        if not len(solid):
            raise InputError("the outline has no area; check its coordinates")
        if len(solid) < len(shapes):
            notes.append(f"left out {len(shapes) - len(solid)} features that have no area, with their numbers")
        found = replace(found, records=[found.records[k] for k in solid])
        places = [record.place for record in found.records]
        as_drawn = found.records, source if placement.known else None
        features = Features(
            [names[k] for k in solid], places, shapes[solid], *numbers_and_words(found, whole), *as_drawn
        )
        notes += placement.notes(shapely.get_coordinates(features.shapes), "outline")
    return Outline(features, placement, tuple(notes))


def _layer(outline: Any, layer: str | None, encoding: str | None, notes: list[str]) -> tuple[Layer, bool]:
    """And whether it is a bare shapely geometry."""
    if isinstance(outline, str | PathLike | Mapping):
        source = outline if isinstance(outline, Mapping) else Path(outline)
        return read_layer(source, layer, False, notes, encoding), False
    document = getattr(outline, "__geo_interface__", None)
    if not isinstance(document, Mapping):
        raise InputError(f"must be a file, a GeoJSON mapping or a shapely polygon, not a {type(outline).__name__}")
    found = read_layer(document, layer, False, notes, encoding)
    return replace(found, crs=declared(getattr(outline, "crs", None))), not isinstance(document.get("features"), list)


def _placement(
    layer: Layer, crs: Any, projected: bool | None, reproject: bool, notes: list[str]
) -> tuple[Placement, str]:
    """Where the mesh will lie, and the CRS that the rings are in."""
    rings = [ring for record in layer.records for polygon in record.polygons for ring in polygon]
    points = np.vstack(rings)
    if projected is None:
        projected = (crs is not None and crs.is_projected) or not could_be_degrees(points)
        if projected and crs is not None and crs.is_geographic and not reproject:
            notes.append(f"the coordinates are too large for {crs.name}, so that CRS was set aside")
        if projected and not (crs is not None and crs.is_projected):
            notes.append("the outline is not in degrees, so its coordinates and `size` are taken in its own units")
    if not projected:
        if not could_be_degrees(points):
            raise InputError("the coordinates cannot be longitudes and latitudes; set projected = true")
        source = text_of(crs) if crs is not None and crs.is_geographic else DEGREES
        # Without points along a very long edge, the widest gap between longitudes might lie inside the outline.
        along = [densified(np.vstack([ring, ring[:1]]), 10) for ring in rings if np.ptp(ring[:, 0]) > 180]
        return Placement(centre_of(np.vstack([points, *along]), source), None), source
    if crs is None or crs.is_geographic:
        if reproject:
            raise InputError("needs to know the projected CRS of the outline; give `crs` too", "mesh.reproject")
        return Placement(None, None), DEGREES
    source = text_of(crs)
    return Placement(centre_of(points, source) if reproject else None, source), source


def _shape(record: Feature, name: str, placement: Placement, source: str, notes: list[str]) -> Any:
    import shapely

    def in_plane(ring: Array) -> Array:
        if placement.centre is None:
            return ring
        points = placement.line_from(np.vstack([ring, ring[:1]]), source)
        if not np.isfinite(points).all():
            raise InputError("the outline spans too much of the globe for one projection; project it first")
        return points if len(points) > 3 else points[[0, 1, -1, 0]]

    return shapely.union_all([_valid_polygon(list(map(in_plane, rings)), name, notes) for rings in record.polygons])


def _valid_polygon(rings: list[Array], name: str, notes: list[str]) -> Any:
    import shapely

    if not np.abs(rings[0]).max() < 1e30:
        raise InputError(f"the outline of {name!r} has a coordinate beyond 1e30; check the file")
    polygon = shapely.Polygon(rings[0], rings[1:])
    if polygon.is_valid:
        return polygon
    reason = shapely.is_valid_reason(polygon).split("[")[0].lower()
    mended = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    if abs(mended.area - polygon.area) > SLIGHT * mended.area:
        raise InputError(f"the outline of {name!r} is tangled ({reason}), so its inside is unclear; mend it in a GIS")
    notes.append(f"mended a slight fault ({reason}) in the outline of {name!r}")
    return mended
