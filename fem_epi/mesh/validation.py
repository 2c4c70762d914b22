"""Checks the arrays of a mesh as it is made."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.mesh.gis.crs import crs_called


def checked_parts(mesh: Any) -> dict[str, Any]:
    """Its parts as arrays of the right type and shape. An array that is right already is not copied."""
    points = _numbers(mesh.points, "points")
    if points.ndim != 2 or points.shape[1] not in (1, 2):
        raise InputError(f"has the shape {points.shape}; give a row of x, or of x and y, for each node", "mesh.points")
    nodes, dimension = points.shape
    cells = _indices(mesh.cells, (dimension + 1,), nodes, "cells")
    if not len(cells):
        raise InputError("the mesh has no triangles, quadrilaterals or lines; mesh the geometry first", "mesh.cells")
    if not np.isfinite(points).all() and not np.isfinite(points[cells]).all():
        raise InputError("a node has a coordinate that is not finite; mend it, or save the mesh again", "mesh.points")
    parts: dict[str, Any] = {"points": points, "cells": cells}
    for part, row, limit in (("boundaries", (dimension,), nodes), ("regions", (), len(cells))):
        parts[part] = {name: _indices(each, row, limit, f"{part}.{name}") for name, each in _named(mesh, part)}
    for part, count in (("point_data", nodes), ("cell_data", len(cells))):
        parts[part] = {name: _numbers(each, f"{part}.{name}") for name, each in _named(mesh, part)}
        for name, values in parts[part].items():
            if values.shape != (count,):
                raise InputError(f"has the shape {values.shape}; give {count} values", f"mesh.{part}.{name}")
    if mesh.centre is not None:
        centre = _numbers(mesh.centre, "centre")
        if centre.shape != (2,) or not (np.abs(centre) <= [360, 90]).all():
            raise InputError("must be a longitude and a latitude, in degrees", "mesh.centre")
        parts["centre"] = tuple(centre.tolist())
    if mesh.crs is not None and not (isinstance(mesh.crs, str) and crs_called(mesh.crs).is_projected):
        raise InputError('must name a projected CRS, such as "EPSG:27700"', "mesh.crs")
    return parts


def _named(mesh: Any, part: str) -> list[tuple[str, Any]]:
    given = getattr(mesh, part)
    if not isinstance(given, Mapping):
        raise InputError(f"must map names to arrays, and is a {type(given).__name__}", f"mesh.{part}")
    return [(str(name), each) for name, each in given.items()]


def _array(given: Any, key: str) -> Array:
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise InputError("must be an array of numbers, with rows of one length", f"mesh.{key}")
    return array


def _numbers(given: Any, key: str) -> Array:
    return _array(given, key).astype(float, copy=False)


def _indices(given: Any, row: tuple[int, ...], limit: int, key: str) -> Array:
    array = _array(given, key)
    if not array.size:
        return np.empty((0, *row), np.int64)
    if array.dtype.kind == "b" and not row and array.shape == (limit,):
        return np.flatnonzero(array)
    whole = array.dtype.kind in "iu" or (array.dtype.kind == "f" and (array == np.round(array)).all())
    if not whole or not array.ndim or array.shape[1:] != row:
        wanted = f"rows of {row[0]} node numbers" if row else "a list of cell numbers"
        raise InputError(f"is {array.dtype} of shape {array.shape}; give {wanted}", f"mesh.{key}")
    if array.min() < 0 or array.max() >= limit:
        worst = array.min() if array.min() < 0 else array.max()
        raise InputError(f"refers to {'node' if row else 'cell'} {worst}; number them 0 to {limit - 1}", f"mesh.{key}")
    return array.astype(np.int64, copy=False)
