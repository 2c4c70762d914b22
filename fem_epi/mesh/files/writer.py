"""Writes meshes with their names and data, in a form that `read` takes back."""

import json
from dataclasses import replace
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.files import atomic
from fem_epi.core.text import printable
from fem_epi.mesh import overlay
from fem_epi.mesh.features import PER_AREA
from fem_epi.mesh.files.conversion import BOUNDARY_PREFIX, REGION_LIST_PREFIX, REGION_PREFIX
from fem_epi.mesh.files.gmsh_writer import gmsh_text
from fem_epi.mesh.gis.projection import to_degrees
from fem_epi.mesh.mesh import Mesh, require_mesh

CELL_TYPES = ("vertex", "line", "triangle")
SUFFIXES = (".msh", ".vtu", ".vtk", ".xdmf")
# Of the regions' arrays together.
MOST_ENTRIES = 2e7


def in_space(points: Array) -> Array:
    """The points with three coordinates."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def write_vtu(path: Path, points: Array, cells: Any, point_data: dict[str, Array], cell_data: Any = None) -> None:
    """meshio puts names into its XML as they are, so they are escaped here."""
    import meshio

    def escaped(data: dict[str, Any]) -> dict[str, Any]:
        names = [escape(printable(name)).encode("ascii", "xmlcharrefreplace").decode() for name in data]
        return dict(zip(names, data.values(), strict=True))

    grid = meshio.Mesh(in_space(points), cells, escaped(point_data), escaped(cell_data or {}))
    meshio.vtu.write(str(path), grid, compression=None)


def require_writable_format(path: str | PathLike[str]) -> None:
    if not isinstance(path, str | PathLike):
        raise InputError(f"must be the path of a file, not a {type(path).__name__}", "path")
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot write {path} with its tags and data; use one of {', '.join(SUFFIXES)}")


def write(mesh: Mesh, path: str | PathLike[str]) -> None:
    """Saves a mesh with its names and data, in a form that `read` takes back.

    A geographic mesh keeps its place through `lon` and `lat`. Each number of an outline's features is saved as cell
    data, and as a density at the nodes, which `counts` uses.

    Args:
        mesh: The mesh.
        path: Ends in `.msh` (Gmsh 2.2), `.vtu`, `.vtk` or `.xdmf`.

    Example:
        >>> fe.mesh.write(fe.mesh.disc(1, size=0.25), "disc.vtu")
        >>> list(fe.mesh.read("disc.vtu").boundaries)
        ['rim']
    """
    import meshio

    require_mesh(mesh)
    require_writable_format(path)
    mesh, suffix = _with_all_data(mesh), Path(path).suffix.lower()
    with atomic(Path(path)) as partial:
        if suffix == ".msh":
            partial.write_text(gmsh_text(mesh), encoding="utf-8")
            return
        cells, cell_data = _blocks(mesh)
        if suffix == ".vtu":
            write_vtu(partial, mesh.points, cells, mesh.point_data, cell_data)
        elif suffix == ".xdmf":
            partial.write_text(_xdmf_text(mesh.points, cells, mesh.point_data, cell_data), encoding="utf-8")
        elif any(name.startswith(REGION_LIST_PREFIX) for name in cell_data):
            raise InputError(f"legacy .vtk has no room for {len(mesh.regions)} regions; use .vtu or .msh")
        else:
            # Legacy names end at a space. In version 5.1 meshio gives integers a type that VTK does not know.
            named = ({"_".join(k.split()): each for k, each in data.items()} for data in (mesh.point_data, cell_data))
            meshio.vtk.write(str(partial), meshio.Mesh(in_space(mesh.points), cells, *named), fmt_version="4.2")


def _with_all_data(mesh: Mesh) -> Mesh:
    point_data, cell_data = {}, {}
    features = overlay.features_of(mesh) if mesh._features and mesh._features.numbers else None
    for name, values in features.numbers.items() if features else ():
        if name in mesh.point_data or name in mesh.cell_data or name in ("lon", "lat"):
            continue
        cell_data[name] = overlay.overlay(mesh).cell_shares @ values
        if not (values < 0).any():
            point_data[name + PER_AREA] = overlay.density(mesh, np.nan_to_num(values))
    point_data |= mesh.point_data
    if mesh.centre is not None:
        point_data["lon"], point_data["lat"] = to_degrees(mesh.points, mesh.centre).T.copy()
    return replace(mesh, point_data=point_data, cell_data=cell_data | mesh.cell_data)


def _xdmf_text(points: Array, blocks: list[tuple[str, Array]], point_data: Any, cell_data: Any) -> str:
    """meshio leaves out the count that a vertex needs in a mixed topology."""

    def item(values: Array) -> str:
        kind, shape = "Float" if values.dtype.kind == "f" else "Int", " ".join(map(str, values.shape))
        numbers = " ".join(map(repr, values.ravel().tolist()))
        return f'<DataItem DataType="{kind}" Precision="8" Dimensions="{shape}" Format="XML">{numbers}</DataItem>'

    def attribute(name: str, centre: str, values: Array) -> str:
        return f'<Attribute Name="{escape(printable(name))}" Center="{centre}">{item(values)}</Attribute>'

    heads = {"vertex": [1, 1], "line": [2, 2], "triangle": [4]}
    mixed = np.concatenate([np.hstack([np.tile(heads[kind], (len(each), 1)), each]).ravel() for kind, each in blocks])
    count = sum(len(each) for _, each in blocks)
    topology = f'<Topology TopologyType="Mixed" NumberOfElements="{count}">{item(mixed)}</Topology>'
    if [kind for kind, _ in blocks] == ["triangle"]:
        topology = f'<Topology TopologyType="Triangle" NumberOfElements="{count}">{item(blocks[0][1])}</Topology>'
    lines = [
        '<Xdmf Version="3.0"><Domain><Grid Name="Grid">',
        f'<Geometry GeometryType="XYZ">{item(in_space(points))}</Geometry>',
        topology,
        *(attribute(name, "Node", values) for name, values in point_data.items()),
        *(attribute(name, "Cell", np.concatenate(values)) for name, values in cell_data.items()),
        "</Grid></Domain></Xdmf>\n",
    ]
    return "\n".join(lines)


def _blocks(mesh: Mesh) -> tuple[list[tuple[str, Array]], dict[str, list[Array]]]:
    """The cells, then the named facets, with one array of noughts and ones for each name."""
    facets = np.vstack([np.empty((0, mesh.dimension), np.int64), *mesh.boundaries.values()])
    owner = np.repeat(np.arange(len(mesh.boundaries)), [len(named) for named in mesh.boundaries.values()])
    data = {name: [values, np.zeros(len(facets))] for name, values in mesh.cell_data.items()}
    regions, members = mesh.regions, np.concatenate([np.empty(0, int), *mesh.regions.values()])
    if len(regions) * len(mesh.cells) > MOST_ENTRIES and len(np.unique(members)) == len(members):
        numbers = np.zeros(len(mesh.cells), np.int32)
        numbers[members] = np.repeat(np.arange(len(regions)) + 1, [len(cells) for cells in regions.values()])
        data[REGION_LIST_PREFIX + json.dumps(list(regions))] = [numbers, np.zeros(len(facets), np.int32)]
        regions = {}
    for name, cells in regions.items():
        inside = np.isin(np.arange(len(mesh.cells)), cells)
        data[REGION_PREFIX + name] = [inside.astype(np.int32), np.zeros(len(facets), np.int32)]
    for number, name in enumerate(mesh.boundaries):
        data[BOUNDARY_PREFIX + name] = [np.zeros(len(mesh.cells), np.int32), (owner == number).astype(np.int32)]
    count = 2 if len(facets) else 1
    blocks = [(CELL_TYPES[mesh.dimension], mesh.cells), (CELL_TYPES[mesh.dimension - 1], facets)]
    return blocks[:count], {name: values[:count] for name, values in data.items()}
