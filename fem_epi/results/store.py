"""The plain files of a result, written and read: strict JSON, CSV, and arrays without pickles."""

import csv
import io
import json
import math
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.solution import Table
from fem_epi.core.text import printable, read_text
from fem_epi.mesh.mesh import Mesh
from fem_epi.results.folder import Folder

FORMAT = 1
TABLES = ("series", "ages", "history", "dispersion", "profile")
NAMED_PARTS = ("boundaries", "regions", "point_data", "cell_data")


def plain(value: Any) -> Any:
    """As JSON holds it. What is not finite becomes null."""
    if isinstance(value, Mapping):
        return {str(name): plain(each) for name, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(folder: Folder, name: str, value: Any) -> None:
    folder.write_text(name, json.dumps(plain(value), indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        value = json.loads(read_text(path))
    except json.JSONDecodeError:
        value = None
    if not isinstance(value, dict):
        raise InputError(f"{path} is damaged; run the case again")
    return value


def _cell(value: Any) -> Any:
    """A leading quote keeps a spreadsheet from running text as a formula."""
    if not isinstance(value, str):
        return value
    return "'" + printable(value) if value.lstrip().startswith(("=", "+", "-", "@")) else printable(value)


def write_rows(folder: Folder, name: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with folder.writing(name) as path, path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def write_table(folder: Folder, name: str, table: Table) -> None:
    write_rows(folder, f"{name}.csv", table, (row.tolist() for row in np.column_stack(list(table.values()))))


def read_table(path: Path) -> Table:
    header, *rows = csv.reader(io.StringIO(read_text(path)))
    try:
        return dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T, strict=True))
    except ValueError:
        raise InputError(f"{path} is damaged; run the case again") from None


def write_arrays(folder: Folder, name: str, arrays: Mapping[str, Any], durable: bool = False) -> None:
    with folder.writing(name, durable) as path:
        np.savez(path, **arrays)


def read_arrays(path: Path) -> dict[str, Array]:
    if not path.exists():
        return {}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged; copy it again, or run the case again with --overwrite") from None


def mesh_arrays(mesh: Mesh) -> dict[str, Array]:
    """Users' names are kept as data, and never become the names of entries."""
    arrays = {"points": mesh.points, "cells": mesh.cells, "centre": np.array(mesh.centre or ())}
    for part in NAMED_PARTS:
        arrays[part] = np.array(list(getattr(mesh, part)), dtype=str)
        arrays |= {f"{part}_{number}": values for number, values in enumerate(getattr(mesh, part).values())}
    return arrays


def read_mesh(path: Path) -> Mesh | None:
    arrays = read_arrays(path)
    if not arrays:
        return None
    named: Any = [{str(name): arrays[f"{part}_{k}"] for k, name in enumerate(arrays[part])} for part in NAMED_PARTS]
    centre = (float(arrays["centre"][0]), float(arrays["centre"][1])) if len(arrays["centre"]) else None
    return Mesh(arrays["points"], arrays["cells"], named[0], named[1], named[2], named[3], centre)
