"""The table by region on the outline's own features, as GeoJSON or as a GeoPackage, for a GIS."""

import json
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.solution import Table
from fem_epi.mesh.features import Features
from fem_epi.mesh.gis.crs import DEGREES, transformed
from fem_epi.mesh.gis.reader import gis_package
from fem_epi.results.store import plain

FILES = ("regions.geojson", "regions.gpkg")


def region_map(features: Features, table: Table, format: str) -> dict[str, bytes]:
    """By its file's name. `table` has a row for each feature."""
    return {f"regions.{format}": (_geopackage if format == "gpkg" else _geojson)(features, _columns(features, table))}


def _columns(features: Features, table: Table) -> dict[str, list[Any]]:
    """The outline's properties, and then ours. A GIS takes `S` and `s` for one name, so the later gets an ending."""
    own = dict.fromkeys(name for record in features.records for name in record.properties)
    columns = [(name, [record.properties.get(name) for record in features.records]) for name in own]
    taken, named = {"fid", "geom"}, {}
    for name, values in [*columns, *table.items()]:
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        named[name] = plain(values)
    return named


def _shapes(features: Features, target: str | None) -> Any:
    """As they were drawn, with their rings turned as GeoJSON asks."""
    import shapely

    drawn = [[(rings[0], rings[1:]) for rings in record.polygons] for record in features.records]
    shapes = np.array([shapely.MultiPolygon(each) for each in drawn])
    if (source := features.crs) and target and target != source:
        shapes = shapely.transform(shapes, lambda points: transformed(points, source, target).round(8))
    return shapely.orient_polygons(shapes)


def _geojson(features: Features, columns: dict[str, list[Any]]) -> bytes:
    """In degrees, as the format prescribes, if it is known where on Earth the outline lies."""
    import shapely

    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    lines = (
        f'{{"type": "Feature", "properties": {json.dumps(row, ensure_ascii=False, default=str)}, "geometry": {shape}}}'
        for row, shape in zip(rows, shapely.to_geojson(_shapes(features, DEGREES)), strict=True)
    )
    text = '{"type": "FeatureCollection", "name": "regions", "features": [\n' + ",\n".join(lines) + "\n]}\n"
    return text.encode(errors="replace")


def _geopackage(features: Features, columns: dict[str, list[Any]]) -> bytes:
    """In the outline's own CRS."""
    import shapely

    gis_package("pyogrio", "a GeoPackage")
    from pyogrio.raw import write

    def column(values: list[Any]) -> Any:
        kinds = {type(each) for each in values}
        if kinds in ({int}, {bool}):
            return np.array(values)
        if kinds <= {int, float, type(None)}:
            return np.array(values, float)
        return np.array([each if each is None else str(each) for each in values], object)

    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        path, shapes = Path(scratch, "regions.gpkg"), shapely.to_wkb(_shapes(features, None))
        layout = {"layer": "regions", "driver": "GPKG", "geometry_type": "MultiPolygon", "crs": features.crs}
        write(str(path), shapes, [*map(column, columns.values())], list(columns), **layout)
        return path.read_bytes()
