"""Reads the polygons of a GeoJSON geometry, feature or collection."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.text import decode, is_guessed, read_bytes

NAME_PROPERTIES = ("name", "name_en", "region", "admin", "title", "label", "id")
NO_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")


@dataclass(frozen=True)
class Feature:
    """Polygons, each a list of rings with the shell first."""

    name: str
    polygons: list[list[Array]]


def load(path: str | Path, notes: list[str]) -> Mapping[str, Any]:
    raw = read_bytes(path)
    if is_guessed(raw):
        notes.append("the outline is not UTF-8, so its names were read as Windows-1252; check its regions")
    try:
        document = json.loads(decode(raw))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not whole JSON ({error.msg}, line {error.lineno}); export it again as GeoJSON"
        ) from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be GeoJSON; export it again") from None
    return document


def features(document: Any) -> list[Feature]:
    """Those that have an area. A feature without a name is known by its place in the file, from 1."""
    if not isinstance(document, Mapping) or "type" not in document:
        raise InputError("this is not GeoJSON, which is an object with a 'type'; export the outline as GeoJSON")
    members = document.get("features") if document["type"] == "FeatureCollection" else [document]
    found = []
    for place, member in enumerate(members if isinstance(members, list | tuple) else [], start=1):
        try:
            geometry = member["geometry"] if member["type"] == "Feature" else member
            polygons = [[_ring(ring) for ring in rings] for rings in _polygons(geometry) if len(rings)]
            name = _name(member) or str(place)
        except InputError as error:
            raise InputError(f"feature {place}: {error.message}") from None
        except (KeyError, TypeError, ValueError, AttributeError, IndexError):
            raise InputError(
                f"feature {place} is not a GeoJSON polygon with rings of [x, y] numbers; export it again"
            ) from None
        if polygons:
            found.append(Feature(name, polygons))
    if not found:
        raise InputError("the outline holds no polygon; points and lines have no area, so convert them to polygons")
    return found


def declares_degrees(document: Mapping[str, Any]) -> bool | None:
    """What the `crs` member of older GeoJSON says, if anything."""
    import pyproj

    named = re.search(r"CRS84|EPSG\D+(?:[\d.]+:)?(\d+)", json.dumps(document.get("crs")), re.IGNORECASE)
    if not named:
        return None
    try:
        return not named[1] or pyproj.CRS.from_epsg(named[1]).is_geographic
    except pyproj.exceptions.CRSError:
        return None


def _name(member: Mapping[str, Any]) -> str:
    properties = {str(key).lower(): value for key, value in (member.get("properties") or {}).items()}
    candidates = [properties.get(key) for key in NAME_PROPERTIES[:-1]]
    candidates += [value for key, value in properties.items() if "name" in key and isinstance(value, str)]
    candidates += [properties.get("id"), member.get("id")]
    return next((str(value).strip() for value in candidates if value not in (None, "")), "")


def _polygons(geometry: Any) -> Iterator[Any]:
    if geometry is None or geometry["type"] in NO_AREA:
        return
    if geometry["type"] == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _polygons(part)
    elif geometry["type"] == "Polygon":
        yield geometry["coordinates"]
    elif geometry["type"] == "MultiPolygon":
        yield from geometry["coordinates"]
    else:
        raise InputError(f"unknown geometry type {geometry['type']!r}; use Polygon or MultiPolygon")


def _ring(positions: Any) -> Array:
    if any(isinstance(position, str) for position in positions):
        raise ValueError
    ring = np.array([(position[0], position[1]) for position in positions], float)
    if len(ring) < 3 or not np.isfinite(ring).all():
        raise InputError("a ring needs at least three points, all finite; mend or remove it")
    return ring
