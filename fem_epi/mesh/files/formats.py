"""Opens a mesh file by its format, and turns failures into refusals."""

import codecs
import contextlib
import io
import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.core.text import MARKS, decode, read_bytes
from fem_epi.mesh.files import gmsh_format, vtk_format, xdmf_format

FORMATS = {
    ".msh": "gmsh",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".mesh": "medit",
    ".meshb": "medit",
    **dict.fromkeys(vtk_format.SUFFIXES, "VTK"),
}
OUTLINES = (".geojson", ".json", ".topojson", ".shp", ".gpkg", ".zip")
# Other programs use our suffixes too. Each is known by how it starts.
FOREIGN = {
    rb"\$NOD\b": "in Gmsh's format 1",
    rb"\(\d+\s": "an ANSYS Fluent mesh",
    rb"MFEM ": "an MFEM mesh",
    rb"mesh3d": "a Netgen mesh",
    rb"(?i)MESH\s.*dimension.*ElemType": "a GiD mesh",
    rb"\x89HDF": "a bare HDF5 file",
    rb"CDF[\x01\x02]": "an Exodus or NetCDF file",
    rb"PK\x03\x04|\x1f\x8b": "a compressed archive",
    rb"(?i)<!doctype html|<html": "a web page",
    rb"version https://git-lfs": "a pointer of Git LFS",
}
# What each format has near its start.
SIGNATURES = {"gmsh": b"$", "vtk": b"vtk", "vtu": b"<", "xdmf": b"<"}
FREEFEM_COUNTS = re.compile(rb"\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*[\r\n]")


def open_mesh(path: Path, notes: list[str]) -> Any:
    """The file as a meshio mesh."""
    suffix = path.suffix.lower()
    kind = FORMATS.get(suffix)
    if kind is None:
        cure = "give it as an outline" if suffix in OUTLINES else "use Gmsh, FreeFEM, Medit, XDMF or VTK files"
        raise InputError(f"{path.suffix!r} is not a mesh format that is read; {cure}")
    raw = read_bytes(path)
    if kind != "VTK" and any(raw.startswith(mark) for mark, _ in MARKS):
        raw = raw[3:] if raw.startswith(codecs.BOM_UTF8) else decode(raw).encode()
    kind = "FreeFEM" if kind == "gmsh" and FREEFEM_COUNTS.match(raw) else kind
    foreign = next((name for start, name in FOREIGN.items() if re.match(start, raw[:200].lstrip())), None)
    if (foreign and suffix != ".vtkhdf") or SIGNATURES.get(kind, b"") not in raw[:2000].lower():
        what = foreign or f"in some other format than {kind}"
        raise InputError(f"this is {what}, which is not read; save it as Gmsh 4.1 or 2.2, or as .vtu")
    try:
        # meshio prints its doubts, and NumPy only warns of text that ends early.
        with contextlib.redirect_stderr(doubts := io.StringIO()), warnings.catch_warnings():
            warnings.filterwarnings("error", message="string or file could not be read")
            return _read(kind, path, raw, doubts, notes)
    except InputError:
        raise
    except Exception as error:  # The readers fail in many ways.
        detail = f" ({type(error).__name__}: {str(error)[:120]})" if str(error) else ""
        raise InputError(f"this is not a whole {kind} file, or is cut off{detail}; save or copy it again") from None


def _read(kind: str, path: Path, raw: bytes, doubts: io.StringIO, notes: list[str]) -> Any:
    import meshio

    if kind == "gmsh":
        return gmsh_format.read(raw)
    if kind == "FreeFEM":
        return _freefem(decode(raw))
    if b"<VTKFile" in raw[:2000] and b"</VTKFile>" not in raw[-2000:]:
        raise ValueError("it has no closing tag")
    if kind == "xdmf":
        return xdmf_format.read(path, decode(raw), notes)
    if kind == "VTK":
        return vtk_format.read(path, notes)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy" + path.suffix.lower())
        copy.write_bytes(_plain_medit(raw) if copy.suffix == ".mesh" else raw)
        if kind == "medit":
            return meshio.medit.read(str(copy))
        # meshio loads in a fraction of VTK's time, so it goes first, and is believed only where it has no doubts.
        with contextlib.suppress(Exception):
            mesh = None if vtk_format.has_pieces(raw) else getattr(meshio, kind).read(str(copy))
            if mesh and not doubts.getvalue() and not any(each.type.startswith(("poly", "VTK")) for each in mesh.cells):
                return mesh
        return vtk_format.read(copy, notes)


def _freefem(text: str) -> Any:
    """The counts of vertices, triangles and boundary edges, then each of those with its label."""
    import meshio

    if len(text.strip().split("\n", 2)[1].split()) == 4:
        raise InputError("this is a volume mesh; save a mesh of triangles in a plane")
    numbers = np.array(text.split(), float)
    sizes = numbers[:3].astype(int) * [3, 4, 3]
    if len(numbers) != 3 + sizes.sum():
        raise ValueError(f"it has {len(numbers) - 3} numbers, and its first line promises {sizes.sum()}")
    vertices, triangles, edges = np.split(numbers[3:], np.cumsum(sizes)[:2])
    blocks = {"triangle": triangles.reshape(-1, 4).astype(int), "line": edges.reshape(-1, 3).astype(int)}
    blocks = {name: rows for name, rows in blocks.items() if len(rows)}
    return meshio.Mesh(
        vertices.reshape(-1, 3)[:, :2],
        [(name, rows[:, :-1] - 1) for name, rows in blocks.items()],
        cell_data={"label": [rows[:, -1] for rows in blocks.values()]},
    )


def _plain_medit(raw: bytes) -> bytes:
    """Asks meshio for double precision and gives it each count on a line of its own, as it expects."""
    text = decode(raw)
    # Some programs leave out the closing word. A section that is shorter than its count fails in meshio.
    if not re.search(r"^\s*End\s*$", text, re.MULTILINE) and not text.endswith("\n"):
        raise InputError("the file stops in a line and has no closing 'End', so it may be cut off; save it again")
    text = re.sub(r"MeshVersionFormatted\s+\d", "MeshVersionFormatted 2", text)
    return re.sub(
        r"^\s*(Vertices|Edges|Triangles|Quadrilaterals)\s+(\d+)", r"\1\n\2", text, flags=re.MULTILINE
    ).encode()


def companions(path: Path) -> list[Path]:
    """The files that hold the arrays of an XDMF file."""
    if FORMATS.get(path.suffix.lower()) != "xdmf":
        return []
    names = re.findall(r"[>|]\s*([^<>:|]{1,500}\.\w+)\s*[:<]", decode(read_bytes(path)))
    # Text between tags may be an array of numbers too.
    return [path.parent / name for name in dict.fromkeys(names) if os.path.isfile(path.parent / name)]
