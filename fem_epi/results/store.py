"""The plain files of a result, written and read: strict JSON, CSV, and arrays without pickles."""

import csv
import io
import json
import math
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.solution import NODE_FACTORS, OF_ONE_PLACE, Table
from fem_epi.core.text import printable, read_text
from fem_epi.mesh.mesh import Mesh
from fem_epi.results.folder import Folder

FORMAT = 1
FORMULA_SIGNS = ("=", "+", "-", "@")
LANDMARKS = "landmarks_"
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
    except (json.JSONDecodeError, RecursionError):
        value = None
    if not isinstance(value, dict):
        raise damaged(path)
    return value


def damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged; copy it again, or run the case again with --overwrite")


def _cell(value: Any) -> Any:
    """A leading quote keeps a spreadsheet from running text as a formula."""
    if not isinstance(value, str):
        return value
    return "'" + printable(value) if value.lstrip().startswith(FORMULA_SIGNS) else printable(value)


def write_rows(folder: Folder, name: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    with folder.writing(name) as path, path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def text_columns(table: Table) -> list[str]:
    return [name for name, values in table.items() if _is_text(np.asarray(values))]


def _is_text(values: Array) -> bool:
    return values.dtype.kind == "U" or (values.dtype.kind == "O" and any(isinstance(each, str) for each in values))


def write_table(folder: Folder, name: str, table: Table) -> None:
    texts = text_columns(table)
    columns = [np.asarray(values, str if title in texts else float).tolist() for title, values in table.items()]
    write_rows(folder, f"{name}.csv", table, zip(*columns, strict=True))
    if "region" in texts:
        # By this file GDAL, and so QGIS, knows that a code such as 001 is text.
        folder.write_text(f"{name}.csvt", ",".join("String" if title in texts else "Real" for title in table) + "\n")


def _text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip().startswith(FORMULA_SIGNS) else cell


def read_table(path: Path, texts: Iterable[str] = ()) -> Table:
    """`texts` are the columns that hold text, even if it looks like numbers."""
    try:
        header, *rows = csv.reader(io.StringIO(read_text(path)))
        columns = list(zip(*rows, strict=True)) or [()] * len(header)
        return {
            name: np.array([_text(cell) for cell in cells], str) if name in texts else np.array(cells, float)
            for name, cells in zip(map(_text, header), columns, strict=True)
        }
    except (ValueError, csv.Error):
        raise damaged(path) from None


def write_arrays(folder: Folder, name: str, arrays: Mapping[str, Any], durable: bool = False) -> None:
    """The run's stamp is the archive's comment, so it is no entry. One place's densities are written for all nodes."""
    with folder.writing(name, durable) as path, zipfile.ZipFile(path, "w") as archive:
        archive.comment = folder.stamp.encode()
        for entry, values in arrays.items():
            if entry != NODE_FACTORS:
                with archive.open(f"{entry.removesuffix(OF_ONE_PLACE)}.npy", "w", force_zip64=True) as file:
                    if entry.endswith(OF_ONE_PLACE):
                        _write_product(file, values, arrays[NODE_FACTORS])
                    else:
                        np.lib.format.write_array(file, np.asanyarray(values), allow_pickle=False)


def _write_product(file: IO[bytes], values: Array, factors: Array) -> None:
    """One time after another, so that the whole is never in memory."""
    part = np.empty((*values.shape[1:-1], len(factors)))
    header = {"descr": part.dtype.str, "fortran_order": False, "shape": (len(values), *part.shape)}
    np.lib.format.write_array_header_1_0(file, header)
    for each in values:
        file.write(np.multiply(each, factors, out=part).data.cast("B"))


def read_arrays(path: Path, stamp: str = "") -> dict[str, Array]:
    """Refuses a file with another stamp than this one, where both have one."""
    if not path.exists():
        return {}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays, found = dict(archive), archive.zip.comment.decode()
    except (ValueError, TypeError, OSError, EOFError, zipfile.BadZipFile):
        raise damaged(path) from None
    if stamp and found and found != stamp:
        raise from_another_run(path)
    return arrays


def is_unstamped(path: Path) -> bool:
    if not path.exists():
        return False
    with zipfile.ZipFile(path) as archive:
        return not archive.comment


def from_another_run(path: Path) -> InputError:
    return InputError(f"{path} is from another run; copy the folder again, or run the case again with --overwrite")


def mesh_arrays(mesh: Mesh, landmarks: Mapping[str, Array] | None = None) -> dict[str, Array]:
    """Users' names are kept as data, and never become the names of entries."""
    arrays = {"points": mesh.points, "cells": mesh.cells, "centre": np.array(mesh.centre or ())}
    arrays |= {"crs": np.array(mesh.crs)} if mesh.crs else {}
    arrays |= {LANDMARKS + name: values for name, values in (landmarks or {}).items()}
    for part in NAMED_PARTS:
        arrays[part] = np.array(list(getattr(mesh, part)), dtype=str)
        arrays |= {f"{part}_{number}": values for number, values in enumerate(getattr(mesh, part).values())}
    return arrays


def read_mesh(path: Path, stamp: str = "") -> Mesh | None:
    arrays = read_arrays(path, stamp)
    try:
        return mesh_from(arrays) if arrays else None
    except (LookupError, TypeError, InputError):
        raise damaged(path) from None


def read_landmarks(path: Path) -> dict[str, Array]:
    """From the file of the mesh."""
    return landmarks_in(read_arrays(path))


def landmarks_in(arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(LANDMARKS): each for name, each in arrays.items() if name.startswith(LANDMARKS)}


def mesh_from(arrays: Mapping[str, Array]) -> Mesh:
    named: Any = [{str(name): arrays[f"{part}_{k}"] for k, name in enumerate(arrays[part])} for part in NAMED_PARTS]
    centre = (float(arrays["centre"][0]), float(arrays["centre"][1])) if len(arrays["centre"]) else None
    crs = str(arrays["crs"]) if "crs" in arrays else None
    return Mesh(arrays["points"], arrays["cells"], named[0], named[1], named[2], named[3], centre, crs=crs)
