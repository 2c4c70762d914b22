"""Opens a mesh file with meshio, and turns its failures into refusals."""

import codecs
import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.core.text import MARKS, decode, read_bytes
from fem_epi.mesh import gmsh_format

FORMATS = {
    ".msh": "gmsh",
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".mesh": "medit",
    ".meshb": "medit",
}


def open_mesh(path: Path) -> Any:
    """The file as a meshio mesh."""
    kind = FORMATS.get(path.suffix.lower())
    if kind is None:
        cure = "give it as an outline" if "json" in path.suffix.lower() else f"use one of {', '.join(FORMATS)}"
        raise InputError(f"{path.suffix!r} is not a mesh format that is read; {cure}")
    raw = read_bytes(path)
    if kind in ("gmsh", "vtk", "medit") and any(raw.startswith(mark) for mark, _ in MARKS):
        raw = raw[3:] if raw.startswith(codecs.BOM_UTF8) else decode(raw).encode()
    try:
        # meshio prints its doubts, and NumPy only warns of text that ends early.
        with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings():
            warnings.filterwarnings("error", message="string or file could not be read")
            return _read(kind, path, raw)
    except InputError:
        raise
    except Exception as error:  # meshio's readers fail in many ways
        detail = f" ({type(error).__name__}: {str(error)[:120]})" if str(error) else ""
        raise InputError(f"this is not a whole {kind} file, or is cut off{detail}; save or copy it again") from None


def _read(kind: str, path: Path, raw: bytes) -> Any:
    import meshio

    if kind == "gmsh":
        return gmsh_format.read(raw)
    if kind in ("vtu", "xdmf"):
        return getattr(meshio, kind).read(str(path))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy" + path.suffix.lower())
        copy.write_bytes(_plain_medit(raw) if copy.suffix == ".mesh" else raw)
        return getattr(meshio, kind).read(str(copy))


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
    """The files beside an XDMF file that hold its arrays."""
    if FORMATS.get(path.suffix.lower()) != "xdmf":
        return []
    names = re.findall(r">\s*([^<>:/\\]+\.(?:h5|hdf5?|bin))\s*[:<]", decode(read_bytes(path)))
    return [path.parent / name for name in dict.fromkeys(names) if (path.parent / name).is_file()]
