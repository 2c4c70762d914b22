"""Writes meshes with their names and data, in a form that `read` takes back."""

from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.files import atomic
from fem_epi.core.text import printable
from fem_epi.mesh.conversion import BOUNDARY_PREFIX, REGION_PREFIX
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.projection import to_degrees

CELL_TYPES = ("vertex", "line", "triangle")
SUFFIXES = (".msh", ".vtu", ".vtk", ".xdmf")


def in_space(points: Array) -> Array:
    """The points with three coordinates."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def write_vtu(path: Path, points: Array, cells: Any, point_data: dict[str, Array], cell_data: Any = None) -> None:
    """meshio puts names into its XML as they are, so they are escaped here."""
    import meshio

    def escaped(data: dict[str, Any]) -> dict[str, Any]:
        names = [
            escape(printable(name), {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode() for name in data
        ]
        return dict(zip(names, data.values(), strict=True))

    grid = meshio.Mesh(in_space(points), cells, escaped(point_data), escaped(cell_data or {}))
    meshio.vtu.write(str(path), grid, compression=None)


def require_writable_format(path: str | Path) -> None:
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot write {path} with its tags and data; use one of {', '.join(SUFFIXES)}")


def write(mesh: Mesh, path: str | Path) -> None:
    """As Gmsh 2.2 (`.msh`), `.vtu`, `.vtk` or `.xdmf`. A geographic mesh keeps its place through `lon` and `lat`."""
    import meshio

    require_writable_format(path)
    suffix = Path(path).suffix.lower()
    point_data = dict(mesh.point_data)
    if mesh.centre is not None:
        point_data["lon"], point_data["lat"] = to_degrees(mesh.points, mesh.centre).T.copy()
    with atomic(Path(path)) as partial:
        if suffix == ".msh":
            partial.write_text(_gmsh_text(mesh, point_data), encoding="utf-8")
            return
        cells, cell_data = _blocks(mesh)
        if suffix == ".vtu":
            write_vtu(partial, mesh.points, cells, point_data, cell_data)
        elif suffix == ".xdmf":
            named = ({printable(name): values for name, values in data.items()} for data in (point_data, cell_data))
            meshio.xdmf.write(str(partial), meshio.Mesh(in_space(mesh.points), cells, *named), data_format="XML")
        else:
            # Legacy VTK names end at a space.
            named = (
                {"_".join(name.split()): values for name, values in data.items()} for data in (point_data, cell_data)
            )
            meshio.vtk.write(str(partial), meshio.Mesh(in_space(mesh.points), cells, *named))


def _blocks(mesh: Mesh) -> tuple[list[tuple[str, Array]], dict[str, list[Array]]]:
    """The cells, then the named facets, with one array of noughts and ones for each name."""
    facets = np.vstack([np.empty((0, mesh.dimension), np.int64), *mesh.boundaries.values()])
    owner = np.repeat(np.arange(len(mesh.boundaries)), [len(named) for named in mesh.boundaries.values()])
    data = {name: [values, np.zeros(len(facets))] for name, values in mesh.cell_data.items()}
    for name, cells in mesh.regions.items():
        inside = np.isin(np.arange(len(mesh.cells)), cells)
        data[REGION_PREFIX + name] = [inside.astype(np.int32), np.zeros(len(facets), np.int32)]
    for number, name in enumerate(mesh.boundaries):
        data[BOUNDARY_PREFIX + name] = [np.zeros(len(mesh.cells), np.int32), (owner == number).astype(np.int32)]
    count = 2 if len(facets) else 1
    blocks = [(CELL_TYPES[mesh.dimension], mesh.cells), (CELL_TYPES[mesh.dimension - 1], facets)]
    return blocks[:count], {name: values[:count] for name, values in data.items()}


def _groups(named: dict[str, Array]) -> list[tuple[int, str, Array]]:
    """Gmsh groups: a set that has both a name and a number is one group, and numbers are kept."""
    numbered = {int(name): members for name, members in named.items() if name.isdecimal() and int(name) > 0}
    groups, spare = [], max(numbered, default=0)
    for name, members in named.items():
        if not (name.isdecimal() and int(name) > 0):
            tag = next((tag for tag, same in numbered.items() if np.array_equal(same, members)), None)
            if tag is None:
                tag = spare = spare + 1
            numbered.pop(tag, None)
            groups.append((tag, name, members))
    return groups + [(tag, "", members) for tag, members in numbered.items()]


def _gmsh_text(mesh: Mesh, point_data: dict[str, Array]) -> str:
    """meshio writes one group for each element at most, and spoils data in text files."""
    gmsh_types = (15, 1, 2)
    boundaries, regions = _groups(mesh.boundaries), _groups(mesh.regions)
    names = [
        f'{dimension} {tag} "{printable(name)}"'
        for dimension, groups in ((mesh.dimension - 1, boundaries), (mesh.dimension, regions))
        for tag, name, _ in groups
        if name
    ]
    untagged = np.setdiff1d(np.arange(len(mesh.cells)), np.concatenate([[], *(cells for _, _, cells in regions)]))
    regions.append((0, "", untagged))
    order = np.concatenate([cells for _, _, cells in regions])
    batches = [(tag, mesh.cells[cells]) for tag, _, cells in regions] + [(tag, facets) for tag, _, facets in boundaries]
    elements = [
        " ".join(map(str, [gmsh_types[len(corners) - 1], 2, tag, max(tag, 1), *corners]))
        for tag, batch in batches
        for corners in (batch + 1).tolist()
    ]

    def section(title: str, rows: list[str], head: str = "") -> str:
        numbered = "".join(f"{number} {row}\n" for number, row in enumerate(rows, start=1))
        return f"${title}\n{head}{len(rows)}\n{numbered}$End{title}\n"

    def view(title: str, name: str, values: Array) -> str:
        return section(title, list(map(repr, values.tolist())), f'1\n"{printable(name)}"\n1\n0\n3\n0\n1\n')

    return "".join(
        [
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n",
            "\n".join(["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames\n"]) if names else "",
            section("Nodes", [" ".join(map(repr, point)) for point in in_space(mesh.points).tolist()]),
            section("Elements", elements),
            *(view("NodeData", name, values) for name, values in point_data.items()),
            *(view("ElementData", name, values[order]) for name, values in mesh.cell_data.items()),
        ]
    )
