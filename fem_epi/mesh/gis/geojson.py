"""Reads a GeoJSON geometry, feature or collection, bare or wrapped in an object that names its layers."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.text import decode, is_guessed, read_bytes
from fem_epi.mesh.gis.crs import DEGREES, declared
from fem_epi.mesh.gis.layer import Feature, Layer, chosen_layer

GEOMETRIES = ("Point", "LineString", "Polygon")
# A URN or an address may have the register's version before the code, as in EPSG:6.6:27700 and EPSG/0/27700.
AUTHORITY_CODE = re.compile(r"(EPSG|ESRI)\D+(?:[\d.]+[:/](?=\d))?(\d+)", re.IGNORECASE)


def load(path: str | Path, notes: list[str], encoding: str | None) -> Any:
    return parse(read_bytes(path), str(path), notes, encoding)


def parse(raw: bytes, source: str, notes: list[str], encoding: str | None) -> Any:
    if encoding is None and is_guessed(raw):
        notes.append(
            "the outline is not UTF-8, so its names were read as Windows-1252; check them, or give its `encoding`"
        )
    text = decode(raw, encoding)
    try:
        if not text.startswith("\x1e"):
            document, end = json.JSONDecoder().raw_decode(text, len(text) - len(text.lstrip()))
            if not text[end:].strip():
                return document
        # A text sequence (RFC 8142) has a feature on each line.
        lines = text.replace("\x1e", "").strip().split("\n")
        return {"type": "FeatureCollection", "features": [json.loads(line) for line in lines if line.strip()]}
    except ValueError as error:
        where = f"{error.msg}, line {error.lineno}" if isinstance(error, json.JSONDecodeError) else "a number too long"
        raise InputError(f"{source} is not whole JSON ({where}); export it again as GeoJSON", file=source) from None
    except RecursionError:
        raise InputError(f"{source} is nested too deeply to be GeoJSON; export it again", file=source) from None


def layer_of(document: Any, layer: str | None, lines: bool, notes: list[str]) -> Layer:
    """With the polygons of each feature, and its lines too if `lines`."""
    document = _unwrapped(document, layer)
    members = document.get("features") if document["type"] == "FeatureCollection" else [document]
    members = members if isinstance(members, list | tuple) else []
    records = [_record(place, member, lines) for place, member in enumerate(members, start=1)]
    return Layer(records, _declared_crs(document, members, notes))


def _record(place: int, member: Any, lines: bool) -> Feature:
    try:
        parts = list(_parts(member["geometry"] if member["type"] == "Feature" else member))
        return Feature(
            place,
            {str(name): value for name, value in (member.get("properties") or {}).items()},
            [[_positions(ring, 3) for ring in rings] for kind, rings in parts if kind == "Polygon" and len(rings)],
            [_positions(line, 2) for kind, line in parts if lines and kind == "LineString" and len(line)],
            member.get("id"),
        )
    except InputError as error:
        raise InputError(f"feature {place}: {error.message}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError):
        shape = "line with points" if lines else "polygon with rings"
        raise InputError(f"feature {place} is not a GeoJSON {shape} of [x, y] numbers; export it again") from None


def _unwrapped(document: Any, layer: str | None) -> Mapping[str, Any]:
    def is_geojson(value: Any) -> bool:
        return isinstance(value, Mapping) and isinstance(value.get("type"), str)

    if isinstance(document, list) and document and all(map(is_geojson, document)):
        document = {"type": "FeatureCollection", "features": document}
    if is_geojson(document):
        layers = {str(document.get("name", "")): document}
    else:
        members = document.items() if isinstance(document, Mapping) else ()
        layers = {str(name): each for name, each in members if is_geojson(each) and name != "crs"}
    if not layers:
        raise InputError("this is not GeoJSON, which is an object with a 'type'; export the outline as GeoJSON")
    if layer is not None and "" in layers:
        raise InputError("the file has one layer, without a name; leave out `layer`")
    return {"crs": document.get("crs"), **layers[chosen_layer(list(layers), list(layers), layer)]}


def _declared_crs(document: Mapping[str, Any], members: Sequence[Any], notes: list[str]) -> Any:
    """What the `crs` member of older GeoJSON says, if anything. PostGIS puts it in each geometry."""
    holders = [document, *members[:1], *(each.get("geometry") for each in members[:1])]
    stated = next((each["crs"] for each in holders if isinstance(each, Mapping) and each.get("crs")), None)
    if stated is None:
        return None
    text = json.dumps(stated, default=str)
    if (crs := declared(_crs_name(stated, text))) is None:
        notes.append(f"the file's CRS, {text[:120]}, is not known, so it was set aside; give it as `crs`")
    return crs


def _crs_name(stated: Any, text: str) -> str | None:
    """In a form that pyproj reads."""
    properties = stated.get("properties") if isinstance(stated, Mapping) else None
    name = properties.get("name") if isinstance(properties, Mapping) else stated
    if isinstance(name, str) and ("[" in name or "+proj" in name):
        return name
    if "CRS84" in text.upper():
        return DEGREES
    if code := AUTHORITY_CODE.search(text):
        return f"{code[1].upper()}:{code[2]}"
    return name if isinstance(name, str) and ":" in name else None


def _parts(geometry: Any) -> Iterator[tuple[str, Any]]:
    """Each simple geometry's type and coordinates."""
    if geometry is None:
        return
    kind = geometry["type"]
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _parts(part)
    elif kind.removeprefix("Multi") not in GEOMETRIES:
        raise InputError(f"unknown geometry type {kind!r}; use Polygon or MultiPolygon")
    elif kind.startswith("Multi"):
        yield from ((kind.removeprefix("Multi"), each) for each in geometry.get("coordinates") or ())
    elif kind != "Point":
        yield kind, geometry["coordinates"]


def _positions(positions: Any, least: int) -> Array:
    if any(isinstance(position, str) for position in positions):
        raise ValueError
    points = np.array([(position[0], position[1]) for position in positions], float)
    if len(points) < least or not np.isfinite(points).all():
        needs = "a ring needs at least three" if least == 3 else "a line needs at least two"
        raise InputError(f"{needs} points, all finite; mend or remove it")
    return points
