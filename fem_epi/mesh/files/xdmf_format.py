"""XDMF files, with their series, pieces and grids of tags; meshio reads only a file of one grid."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.mesh.files.merging import merged

# By XDMF's number for a topology: its name, meshio's, and its nodes, which the first two state for themselves.
TOPOLOGIES = {
    1: ("polyvertex", "vertex", 1),
    2: ("polyline", "line", 2),
    4: ("triangle", "triangle", 3),
    5: ("quadrilateral", "quad", 4),
    6: ("tetrahedron", "tetra", 4),
    7: ("pyramid", "pyramid", 5),
    8: ("wedge", "wedge", 6),
    9: ("hexahedron", "hexahedron", 8),
    34: ("edge_3", "line3", 3),
    35: ("quadrilateral_9", "quad9", 9),
    36: ("triangle_6", "triangle6", 6),
    37: ("quadrilateral_8", "quad8", 8),
    38: ("tetrahedron_10", "tetra10", 10),
}
SHORT_NAMES = {
    "tri_6": "triangle_6",
    "quad_8": "quadrilateral_8",
    "quad_9": "quadrilateral_9",
    "tet_10": "tetrahedron_10",
}
Block = tuple[str, Array]


def read(path: Path, text: str, notes: list[str]) -> Any:
    """A meshio mesh. A grid without a geometry or a topology of its own has that of the first."""
    import meshio

    file = _File(ET.fromstring(text[text.index("<Xdmf") :]), path.parent)
    grids = list(_first_time(file.root.findall("Domain/Grid"), notes))
    first = {tag: next(file.root.iter(tag)) for tag in ("Geometry", "Topology")}
    parts = []
    for grid in grids:
        geometry, topology = (next(grid.iter(tag), first[tag]) for tag in first)
        blocks = file.blocks(topology)
        on_nodes, on_cells = file.attributes(grid, "node"), file.attributes(grid, "cell")
        cuts = np.cumsum([len(cells) for _, cells in blocks])[:-1]
        cell_data = {name: np.split(values, cuts) for name, values in on_cells.items()}
        parts.append(meshio.Mesh(file.points(geometry), blocks, on_nodes, cell_data))
    return parts[0] if len(parts) == 1 else merged(parts)


def _first_time(grids: list[ET.Element], notes: list[str]) -> Iterator[ET.Element]:
    for grid in grids:
        members = grid.findall("Grid")
        if grid.get("CollectionType", "").lower() == "temporal" and len(members) > 1:
            note = f"the file is a series of {len(members)} times, and the first was read"
            notes += [note] * (note not in notes)
            members = members[:1]
        yield from _first_time(members, notes) if members else [grid]


class _File:
    def __init__(self, root: ET.Element, folder: Path) -> None:
        self.root, self.folder = root, folder

    def array(self, item: ET.Element) -> Array:
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            return self.array(self.root.findall("./" + (text if reference == "XML" else reference).split("/", 2)[2])[0])
        shape, kind = [int(each) for each in item.get("Dimensions", "-1").split()], item.get("Format", "XML")
        if item.get("ItemType", item.get("Type", "")).lower() == "hyperslab":
            slab, whole = map(self.array, item.findall("DataItem"))
            return _hyperslab(whole, *slab.astype(int).reshape(3, -1)).reshape(shape)
        if item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"XDMF data of type {item.get('ItemType')} is not read; save the mesh as .vtu")
        number = item.get("NumberType", item.get("DataType", "Float"))
        letter = {"Float": "f", "Int": "i", "Char": "i"}.get(number, "u")
        if kind == "XML":
            single = "f4" if item.get("Precision") == "4" else "f8"
            return np.array(text.split(), float).astype(single if letter == "f" else "i8").reshape(shape)
        if kind == "HDF":
            return self._from_hdf(text, shape)
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = order + letter + item.get("Precision", "1" if "Char" in number else "4")
        return np.fromfile(self._beside(text), dtype, np.prod(shape), offset=int(item.get("Seek", 0))).reshape(shape)

    def _beside(self, name: str) -> Path:
        if not (self.folder / name).is_file():
            raise InputError(f"its arrays are in {name}, which is not beside it; copy both files")
        return self.folder / name

    def _from_hdf(self, text: str, shape: list[int]) -> Array:
        """XDMF 3 may add a hyperslab, as in `f.h5:/points|start:stride:count:extent`, and chain several such."""
        import h5py

        fields, parts = text.split("|"), []
        for source, slab in zip_longest(fields[::2], fields[1::2], fillvalue=""):
            name, _, inside = source.strip().rpartition(":")
            with h5py.File(self._beside(name), "r") as arrays:
                rows = [[int(each) for each in row.split()] for row in slab.split(":")]
                parts.append(_hyperslab(arrays[inside], *rows[:3]) if len(rows) > 2 else np.asarray(arrays[inside]))
        return parts[0] if len(fields) == 1 else np.concatenate([each.ravel() for each in parts]).reshape(shape)

    def points(self, geometry: ET.Element) -> Array:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        items = [self.array(item) for item in geometry.findall("DataItem")]
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(f"XDMF geometry of type {kind} is not read; save the mesh as .vtu")
        points = np.column_stack([each.ravel() for each in items]) if "_" in kind else items[0].reshape(-1, len(kind))
        return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    def blocks(self, topology: ET.Element) -> list[Block]:
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        known = {name: (ours, nodes) for name, ours, nodes in TOPOLOGIES.values()}
        if SHORT_NAMES.get(kind, kind) not in (*known, "mixed"):
            raise InputError(f"XDMF topology of type {kind} is not read; save triangles or quadrilaterals")
        numbers = self.array(topology.findall("DataItem")[0]).astype(np.int64)
        if kind != "mixed":
            name, nodes = known[SHORT_NAMES.get(kind, kind)]
            if int(topology.get("NodesPerElement", nodes)) != nodes:
                raise InputError("XDMF polylines of more than two nodes are not read; save single lines")
            return [(name, numbers.reshape(-1, nodes) - int(topology.get("BaseOffset", 0)))]
        try:
            return _mixed(numbers.ravel().tolist(), counted=(1, 2))
        except (KeyError, ValueError, IndexError):
            # meshio leaves out the count of a vertex.
            return _mixed(numbers.ravel().tolist(), counted=(2,))

    def attributes(self, grid: ET.Element, centre: str) -> dict[str, Array]:
        plain = [each for each in grid.findall("Attribute") if len(each.findall("DataItem")) == 1]
        here = [each for each in plain if each.get("Center", "Node").lower() == centre]
        return {each.get("Name", ""): self.array(each.findall("DataItem")[0]) for each in here}


def _hyperslab(whole: Any, starts: Sequence[int], strides: Sequence[int], counts: Sequence[int]) -> Array:
    ranges = zip(starts, strides, counts, strict=True)
    return np.asarray(whole[tuple(slice(start, start + stride * count, stride) for start, stride, count in ranges)])


def _mixed(numbers: list[int], counted: tuple[int, ...]) -> list[Block]:
    blocks: list[tuple[str, list[list[int]]]] = []
    at = 0
    while at < len(numbers):
        _, name, nodes = TOPOLOGIES[numbers[at]]
        start = at + 1 + (numbers[at] in counted)
        if (numbers[at] in counted and numbers[at + 1] != nodes) or start + nodes > len(numbers):
            raise ValueError("a cell of a mixed topology has the wrong count of nodes")
        if not blocks or blocks[-1][0] != name:
            blocks.append((name, []))
        blocks[-1][1].append(numbers[start : (at := start + nodes)])
    return [(name, np.array(cells)) for name, cells in blocks]
