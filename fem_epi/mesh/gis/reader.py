"""Opens a file of features: GeoJSON by ourselves, and Shapefile, GeoPackage and TopoJSON through pyogrio."""

import importlib
import json
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.core.text import require_encoding
from fem_epi.mesh.files.formats import FORMATS
from fem_epi.mesh.gis import geojson, geopackage
from fem_epi.mesh.gis.crs import declared
from fem_epi.mesh.gis.layer import Feature, Layer, chosen_layer
from fem_epi.mesh.gis.shapefile_text import AS_BYTES, as_meant

JSON_SUFFIXES = (".geojson", ".json", ".topojson", ".geojsonl", ".geojsons")
GDAL_FORMATS = {".shp": "Shapefile", ".gpkg": "GeoPackage", ".fgb": "FlatGeobuf file"}
SUFFIXES = (*JSON_SUFFIXES, *GDAL_FORMATS, ".zip")
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
NOT_READ = {".kml": "KML", ".kmz": "KML", ".gml": "GML", ".parquet": "GeoParquet", ".gdb": "an ESRI geodatabase"}
NOT_READ |= {".svg": "SVG", ".dxf": "DXF", ".rds": "R data", ".tif": "a raster", ".tiff": "a raster", ".csv": "a table"}
# Features are held whole in memory, at some ten times the size of their text.
LARGEST_JSON_BYTES = 1e9
MOST_FEATURES = 200_000
# pyogrio takes these for parts of a URI, and GDAL braces for the ends of an archive's name.
SPECIAL_IN_PATHS = re.compile(r"[!;?{}\t\n\r]")


@dataclass(frozen=True)
class _Request:
    """What is wanted of a file, and where the notes on it go."""

    layer: str | None
    lines: bool
    encoding: str | None
    notes: list[str]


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
        raise InputError(
            f"cannot read {path}: {getattr(error, 'strerror', error)}; check the path", file=path
        ) from None
    if not size:
        raise InputError(f"{path} is empty; save it again", file=path)
    return size


def shapefile_parts(path: Path) -> list[Path]:
    """The files beside a `.shp` that belong to it."""
    spellings = [(path.with_suffix(each), path.with_suffix(each.upper())) for each in SHAPEFILE_PARTS]
    return [lower if lower.is_file() else upper for lower, upper in spellings if lower.is_file() or upper.is_file()]


def read_layer(
    source: str | Path | Mapping[str, Any],
    layer: str | None,
    lines: bool,
    notes: list[str],
    encoding: str | None = None,
) -> Layer:
    """The named layer, or the only one that has polygons (or lines, if `lines`)."""
    request = _Request(layer, lines, encoding, notes)
    if encoding is not None:
        require_encoding(encoding)
    if not isinstance(source, str | Path):
        if encoding is not None:
            raise InputError("`encoding` is for a file, and these features are in memory; leave it out")
        return _from_json(source, request)
    path = Path(source)
    suffix, size = path.suffix.lower(), require_file(path)
    if suffix == ".zip":
        return _from_zip(path, request)
    if suffix in SHAPEFILE_PARTS:
        raise InputError(
            f"{path.name} is one part of a Shapefile; name its .shp, and keep the other parts beside it", file=path.name
        )
    if suffix in FORMATS:
        raise InputError(f"{path.name} is a mesh already; give it as `file`", file=path.name)
    if suffix in NOT_READ:
        raise InputError(
            f"{path.name} is {NOT_READ[suffix]}, which is not read; export it as GeoPackage or GeoJSON", file=path.name
        )
    if suffix not in GDAL_FORMATS:
        _require_json_fits(size)
        return _from_json(geojson.load(path, notes, encoding), request)
    if suffix == ".shp":
        with path.open("rb") as file:
            # GDAL takes the features that are cut off for empty ones. The header has the length, in pairs of bytes.
            if size < 2 * int.from_bytes(file.read(28)[24:], "big"):
                raise InputError(f"{path.name} is not a whole Shapefile, or is cut off; copy it again", file=path.name)
        _check_shapefile(path.name, {part.suffix.lower() for part in shapefile_parts(path)}, notes)
    with _plainly_named(path) as plain:
        if suffix == ".shp" and layer is not None:
            chosen_layer([path.stem], [path.stem], layer)
            request = replace(request, layer=None)
        return _from_gdal(str(plain), GDAL_FORMATS[suffix], request)


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """The file, or a copy of it and its parts whose path pyogrio and GDAL take as it stands."""
    if not SPECIAL_IN_PATHS.search(str(path.absolute())):
        yield path.absolute()
        return
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, SPECIAL_IN_PATHS.sub("_", path.name))
        if geopackage.journals(path):
            copy.write_bytes(geopackage.snapshot(path))
        else:
            for part in (path, *(shapefile_parts(path) if path.suffix.lower() == ".shp" else ())):
                shutil.copyfile(part, copy.with_suffix(part.suffix))
        yield copy


def _require_json_fits(size: int) -> None:
    if size > LARGEST_JSON_BYTES:
        raise InputError(
            f"the file has {size / 1e9:.1f} GB of JSON, and the limit is {LARGEST_JSON_BYTES / 1e9:g} GB; "
            "simplify it, or export the part that you need"
        )


def _check_shapefile(name: str, beside: set[str], notes: list[str]) -> None:
    if ".shx" not in beside:
        raise InputError(f"{name} lacks its .shx; copy the .shx, .dbf and .prj of the same name with it", file=name)
    if ".dbf" not in beside:
        notes.append(f"{name} has no .dbf beside it, so its features have no names or numbers")


def _from_json(document: Any, request: _Request) -> Layer:
    if isinstance(document, Mapping) and document.get("type") == "Topology":
        return _from_gdal(json.dumps(document).encode(), "TopoJSON file", replace(request, encoding=None))
    return geojson.layer_of(document, request.layer, request.lines, request.notes)


def _from_zip(path: Path, request: _Request) -> Layer:
    """The archive's files, in any folder of it, are its layers; a lone file may have layers of its own."""
    try:
        with zipfile.ZipFile(path) as archive:
            # Some programs on Windows write backslashes, which GDAL turns round as we do.
            entries = {PurePosixPath(each.filename.replace("\\", "/")): each for each in archive.infolist()}
            members = [each for each in entries if not each.match("._*")]
            found = [each for each in members if each.suffix.lower() in GDAL_FORMATS]
            found = found or [each for each in members if each.suffix.lower() in JSON_SUFFIXES]
            if not found:
                raise InputError(
                    f"{path.name} holds no Shapefile, GeoPackage or GeoJSON; check the download", file=path.name
                )
            distinct = len({each.stem for each in found}) == len(found)
            by_name = {each.stem if distinct else str(each): each for each in found}
            member = found[0]
            if len(found) > 1:
                member = by_name[chosen_layer(list(by_name), list(by_name), request.layer)]
                request = replace(request, layer=None)
            suffix = member.suffix.lower()
            if suffix in JSON_SUFFIXES:
                _require_json_fits(entries[member].file_size)
                raw = archive.read(entries[member])
                return _from_json(geojson.parse(raw, str(path), request.notes, request.encoding), request)
    except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise InputError(f"{path} is not a whole, open zip archive ({error}); download it again", file=path) from None
    if suffix == ".shp":
        beside = {each.suffix.lower() for each in members if each.with_suffix("") == member.with_suffix("")}
        _check_shapefile(member.name, beside, request.notes)
    with _plainly_named(path) as plain:
        return _from_gdal(f"/vsizip/{{{plain}}}/{member}", GDAL_FORMATS[suffix], request)


def _from_gdal(source: str | bytes, kind: str, request: _Request) -> Layer:
    import shapely

    is_shapefile, as_bytes = kind == "Shapefile", request.encoding is not None
    if as_bytes and not is_shapefile:
        raise InputError(f"a {kind} is always in UTF-8; leave out `encoding`")
    try:
        with warnings.catch_warnings(action="ignore"):
            try:
                meta, binary, columns = _gdal_table(source, kind, request, as_bytes)
            except UnicodeDecodeError:
                if not is_shapefile:
                    raise
                # Its .cpg says UTF-8, and a field's end has cut a character in two.
                meta, binary, columns = _gdal_table(source, kind, request, as_bytes := True)
            shapes = shapely.from_wkb(binary, on_invalid="fix")
    except InputError:
        raise
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"this is not a whole {kind} ({str(error)[:160]}); save or copy it again") from None
    table = [meta["fields"].tolist(), *zip(*(column.tolist() for column in columns), strict=True)]
    if is_shapefile:
        texts = dict.fromkeys(cell for row in table for cell in row if isinstance(cell, str))
        meant = as_meant(texts, request.encoding, as_bytes, request.notes)
        table = [[meant.get(cell, cell) if isinstance(cell, str) else cell for cell in row] for row in table]
    rows = [dict(zip(table[0], row, strict=True)) for row in table[1:] or [()] * len(shapes)]
    records = [_record(place, *each) for place, each in enumerate(zip(rows, shapes, strict=True), start=1)]
    return Layer(records, declared(meta["crs"]))


def _gdal_table(source: str | bytes, kind: str, request: _Request, as_bytes: bool) -> tuple[Any, Any, Any]:
    """The layer's description, its shapes in well-known binary, and its columns."""
    pyogrio = gis_package("pyogrio", f"a {kind}")
    kinds = {name: shape for name, shape in pyogrio.list_layers(source) if shape}
    wanted = [name for name, shape in kinds.items() if ("Line" if request.lines else "Polygon") in shape]
    mixed = [name for name, shape in kinds.items() if shape.startswith(("Unknown", "Geometry"))]
    choice = {
        "layer": chosen_layer(list(kinds), wanted + mixed, request.layer),
        "encoding": AS_BYTES if as_bytes else None,
    }
    if (count := pyogrio.read_info(source, **choice)["features"]) > MOST_FEATURES:
        raise InputError(
            f"the layer has {count:,} features, and the limit is {MOST_FEATURES:,}; "
            "export the part that you need, or dissolve it into larger units"
        )
    meta, _, binary, columns = pyogrio.raw.read(source, force_2d=True, datetime_as_string=True, **choice)
    return meta, binary, columns


def _record(place: int, properties: dict[str, Any], shape: Any) -> Feature:
    import shapely

    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise InputError(f"feature {place} has a coordinate that is not finite; mend or remove it")
    # A collection may hold multi-part shapes.
    parts = [part for part in shapely.get_parts(shapely.get_parts(shape)) if not part.is_empty]
    polygons = [shapely.get_rings(part) for part in parts if part.geom_type == "Polygon"]
    lines = [shapely.get_coordinates(part) for part in parts if part.geom_type == "LineString"]
    return Feature(place, properties, [list(map(shapely.get_coordinates, rings)) for rings in polygons], lines)
