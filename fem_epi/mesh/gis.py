"""Opens a file of features: GeoJSON by ourselves, and Shapefile, GeoPackage and TopoJSON through pyogrio."""

import importlib
import json
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.mesh import geojson
from fem_epi.mesh.crs import declared
from fem_epi.mesh.formats import FORMATS
from fem_epi.mesh.layer import Layer, Record, chosen_layer

JSON_SUFFIXES = (".geojson", ".json", ".topojson", ".geojsonl", ".geojsons")
GDAL_FORMATS = {".shp": "Shapefile", ".gpkg": "GeoPackage", ".fgb": "FlatGeobuf file"}
SUFFIXES = (*JSON_SUFFIXES, *GDAL_FORMATS, ".zip")
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
NOT_READ = {".kml": "KML", ".kmz": "KML", ".gml": "GML", ".parquet": "GeoParquet", ".gdb": "an ESRI geodatabase"}
NOT_READ |= {".svg": "SVG", ".dxf": "DXF", ".rds": "R data", ".tif": "a raster", ".tiff": "a raster", ".csv": "a table"}
# Features are held whole in memory, at some ten times the size of their text.
LARGEST_JSON_BYTES = 1e9
MOST_FEATURES = 200_000


def gis_package(name: str, what: str) -> Any:
    """A package of the extra `gis`."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f'reading {what} needs {name}; install it with pip install "fem-epi[gis]"') from None


def require_file(path: Path) -> int:
    """Its size in bytes. GDAL would also open addresses and its own virtual paths, which a case must not reach."""
    try:
        with path.open("rb") as file:
            size = file.seek(0, 2)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}; check the path") from None
    if not size:
        raise InputError(f"{path} is empty; save it again")
    return size


def shapefile_parts(path: Path) -> list[Path]:
    """The files beside a `.shp` that belong to it."""
    spellings = [(path.with_suffix(each), path.with_suffix(each.upper())) for each in SHAPEFILE_PARTS]
    return [lower if lower.is_file() else upper for lower, upper in spellings if lower.is_file() or upper.is_file()]


def read_layer(source: str | Path | Mapping[str, Any], layer: str | None, lines: bool, notes: list[str]) -> Layer:
    """The named layer, or the only one that has polygons (or lines, if `lines`)."""
    if not isinstance(source, str | Path):
        return _from_json(source, layer, lines)
    path = Path(source)
    suffix, size = path.suffix.lower(), require_file(path)
    if suffix == ".zip":
        return _from_zip(path, layer, lines, notes)
    if suffix in SHAPEFILE_PARTS:
        raise InputError(f"{path.name} is one part of a Shapefile; name its .shp, and keep the other parts beside it")
    if suffix in FORMATS:
        raise InputError(f"{path.name} is a mesh already; give it as `file`")
    if suffix in NOT_READ:
        raise InputError(f"{path.name} is {NOT_READ[suffix]}, which is not read; export it as GeoPackage or GeoJSON")
    if suffix not in GDAL_FORMATS:
        _require_json_fits(size)
        return _from_json(geojson.load(path, notes), layer, lines)
    if suffix == ".shp":
        with path.open("rb") as file:
            # GDAL takes the features that are cut off for empty ones. The header has the length, in pairs of bytes.
            if size < 2 * int.from_bytes(file.read(28)[24:], "big"):
                raise InputError(f"{path.name} is not a whole Shapefile, or is cut off; copy it again")
        _check_shapefile(path.name, {part.suffix.lower() for part in shapefile_parts(path)}, notes)
    return _from_gdal(str(path.absolute()), GDAL_FORMATS[suffix], layer, lines)


def _require_json_fits(size: int) -> None:
    if size > LARGEST_JSON_BYTES:
        raise InputError(
            f"the file has {size / 1e9:.1f} GB of JSON, and the limit is {LARGEST_JSON_BYTES / 1e9:g} GB; "
            "simplify it, or export the part that you need"
        )


def _check_shapefile(name: str, beside: set[str], notes: list[str]) -> None:
    if ".shx" not in beside:
        raise InputError(f"{name} lacks its .shx; copy the .shx, .dbf and .prj of the same name with it")
    if ".dbf" not in beside:
        notes.append(f"{name} has no .dbf beside it, so its features have no names or numbers")


def _from_json(document: Any, layer: str | None, lines: bool) -> Layer:
    if isinstance(document, Mapping) and document.get("type") == "Topology":
        return _from_gdal(json.dumps(document).encode(), "TopoJSON file", layer, lines)
    return geojson.layer_of(document, layer, lines)


def _from_zip(path: Path, layer: str | None, lines: bool, notes: list[str]) -> Layer:
    """The archive's files, in any folder of it, are its layers; a lone file may have layers of its own."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist() if not PurePosixPath(name).match("._*")]
            found = [each for each in members if each.suffix.lower() in GDAL_FORMATS]
            found = found or [each for each in members if each.suffix.lower() in JSON_SUFFIXES]
            if not found:
                raise InputError(f"{path.name} holds no Shapefile, GeoPackage or GeoJSON; check the download")
            distinct = len({each.stem for each in found}) == len(found)
            by_name = {each.stem if distinct else str(each): each for each in found}
            member = found[0]
            if len(found) > 1:
                member, layer = by_name[chosen_layer(list(by_name), list(by_name), layer)], None
            suffix = member.suffix.lower()
            if suffix in JSON_SUFFIXES:
                _require_json_fits(archive.getinfo(str(member)).file_size)
                return _from_json(geojson.parse(archive.read(str(member)), str(path), notes), layer, lines)
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise InputError(f"{path} is not a whole, open zip archive ({error}); download it again") from None
    if suffix == ".shp":
        beside = {each.suffix.lower() for each in members if each.with_suffix("") == member.with_suffix("")}
        _check_shapefile(member.name, beside, notes)
    return _from_gdal(f"/vsizip/{{{path.absolute()}}}/{member}", GDAL_FORMATS[suffix], layer, lines)


def _from_gdal(source: str | bytes, kind: str, layer: str | None, lines: bool) -> Layer:
    import shapely

    pyogrio = gis_package("pyogrio", f"a {kind}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            kinds = {name: shape for name, shape in pyogrio.list_layers(source) if shape}
            wanted = [name for name, shape in kinds.items() if ("Line" if lines else "Polygon") in shape]
            mixed = [name for name, shape in kinds.items() if shape.startswith(("Unknown", "Geometry"))]
            name = chosen_layer(list(kinds), wanted + mixed, layer)
            about = pyogrio.read_info(source, layer=name)
            if about["features"] > MOST_FEATURES:
                raise InputError(
                    f"the layer has {about['features']:,} features, and the limit is {MOST_FEATURES:,}; "
                    "export the part that you need, or dissolve it into larger units"
                )
            meta, _, binary, columns = pyogrio.raw.read(source, layer=name, force_2d=True, datetime_as_string=True)
            shapes = shapely.from_wkb(binary, on_invalid="fix")
    except InputError:
        raise
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"this is not a whole {kind} ({str(error)[:160]}); save or copy it again") from None
    rows = zip(*(column.tolist() for column in columns), strict=True) if len(columns) else [()] * len(shapes)
    records = []
    for place, (shape, row) in enumerate(zip(shapes, rows, strict=True), start=1):
        values = map(_as_meant, row) if kind == "Shapefile" else row
        properties = dict(zip(meta["fields"].tolist(), values, strict=True))
        records.append(_record(place, properties, shape))
    return Layer(records, declared(meta["crs"]))


def _record(place: int, properties: dict[str, Any], shape: Any) -> Record:
    import shapely

    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise InputError(f"feature {place} has a coordinate that is not finite; mend or remove it")
    # A collection may hold multi-part shapes.
    parts = [part for part in shapely.get_parts(shapely.get_parts(shape)) if not part.is_empty]
    polygons = [shapely.get_rings(part) for part in parts if part.geom_type == "Polygon"]
    lines = [shapely.get_coordinates(part) for part in parts if part.geom_type == "LineString"]
    return Record(place, properties, [list(map(shapely.get_coordinates, rings)) for rings in polygons], lines)


def _as_meant(value: Any) -> Any:
    """A Shapefile that does not name its encoding comes as Latin-1, and is UTF-8 or Windows-1252."""
    if not isinstance(value, str) or value.isascii() or max(value) > "\xff":
        return value
    raw = value.encode("latin-1")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")
