"""VTK files of every kind, through pyvista: pieces, poly data, structured grids, blocks and series."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError

# Those that only point to other files.
SCATTERED = (".pvtu", ".pvtp", ".pvtr", ".pvts", ".pvti", ".vtm", ".pvd")
SUFFIXES = (".vtp", ".vts", ".vtr", ".vti", ".vtkhdf", *SCATTERED)
# VTK's number for a type of cell: meshio's name for it, and its corners, which come first.
CELL_TYPES = {1: ("vertex", 1), 3: ("line", 2), 5: ("triangle", 3), 8: ("pixel", 4), 9: ("quad", 4)}
LINEAR_TYPES = tuple(CELL_TYPES)
CELL_TYPES |= dict.fromkeys((21, 35, 68, 75), ("line", 2))
CELL_TYPES |= dict.fromkeys((22, 34, 69, 76), ("triangle", 3)) | dict.fromkeys((23, 28, 30, 70, 77), ("quad", 4))


def has_pieces(raw: bytes) -> bool:
    return len(re.findall(rb"<Piece[\s>]", raw)) > 1


def read(path: Path, notes: list[str]) -> Any:
    """A meshio mesh."""
    import meshio

    grid = _arrays(path)
    if grid["dimension"] == 3:
        raise InputError("this is a volume mesh; save a mesh of triangles or quadrilaterals in a plane")
    notes += grid["notes"].tolist()
    if not np.isin(grid["types"], (0, *LINEAR_TYPES)).all():
        notes.append("cells of higher order were replaced by straight ones on their corners")
    types, blocks, members = grid["types"], [], []
    for number in np.unique(types[types > 0]).tolist():
        if number not in CELL_TYPES:
            raise InputError(f"cells of VTK's type {number} are not read; save triangles or quadrilaterals")
        name, corners = CELL_TYPES[number]
        members.append(np.flatnonzero(types == number))
        cells = grid["nodes"][grid["starts"][members[-1], None] + np.arange(corners)]
        blocks.append(("quad", cells[:, [0, 1, 3, 2]]) if name == "pixel" else (name, cells))
    point_data = {str(name): grid[f"point_{k}"] for k, name in enumerate(grid["point"])}
    cell_data = {str(name): [grid[f"cell_{k}"][each] for each in members] for k, name in enumerate(grid["cell"])}
    return meshio.Mesh(grid["points"], blocks, point_data, cell_data)


def _arrays(path: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "grid.npz")
        command = [sys.executable, "-P", Path(__file__).with_name("vtk_child.py"), path.absolute(), out]
        child = subprocess.run(list(map(str, command)), capture_output=True, text=True, errors="replace")
        if child.returncode:
            last_line = child.stderr.strip().rpartition("\n")[2]
            raise ValueError(last_line if child.returncode == 1 else "VTK could not get to its end")
        with np.load(out) as arrays:
            return dict(arrays)
