"""Gmsh files. meshio reads the nodes and elements; groups and data are read here, since it loses or misplaces some."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.text import decode

SECTION = re.compile(rb"^\$(\w+)[ \t]*\r?\n", re.MULTILINE)


class _Numbers:
    """The numbers of one section in turn, from text or binary."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self.source: Any = body if binary else np.array(body.split(), float)
        self.binary, self.position = binary, 0

    def take(self, kind: str, count: int = 1) -> Array:
        if self.binary:
            values = np.frombuffer(self.source, kind, int(count), self.position)
            self.position += values.nbytes
            return values
        self.position += int(count)
        return self.source[self.position - int(count) : self.position].astype(kind)


def read(raw: bytes) -> Any:
    """A meshio mesh whose cell sets are the physical groups, by name and by number."""
    import meshio

    sections = _sections(raw)
    single = dict(sections)
    version, kind, width = single["MeshFormat"].split()[:3]
    binary, modern, size = kind == b"1", version.startswith(b"4"), f"u{int(width)}"
    if version not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1") or "PartitionedEntities" in single:
        raise InputError(
            f"Gmsh format {version.decode()} is not read in this form; save it unpartitioned as 4.1 or 2.2"
        )
    if "Nodes" not in single or "Elements" not in single:
        raise InputError("the file has no nodes or no elements, so it may be cut off; save the mesh again")
    with tempfile.TemporaryDirectory() as folder:
        bare = Path(folder, "bare.msh")
        names = (b"MeshFormat", b"Nodes", b"Elements")
        bare.write_bytes(b"".join(b"$%b\n%b$End%b\n" % (name, single[name.decode()], name) for name in names))
        mesh = meshio.gmsh.read(bare)
    groups = _entity_groups(_Numbers(single["Entities"], binary), size) if modern and "Entities" in single else {}
    mesh.cell_sets = _group_cells(mesh, groups if modern else None, _group_names(single.get("PhysicalNames", b"")))
    mesh.point_data, mesh.cell_data = {}, {}
    for section, body in sections:
        if section == "NodeData":
            mesh.point_data |= _field(body, binary, _node_ids(single["Nodes"], binary, modern, size))
        elif section == "ElementData":
            fields = _field(body, binary, _element_ids(single["Elements"], binary, modern, size, mesh))
            cuts = np.cumsum([len(block) for block in mesh.cells])[:-1]
            mesh.cell_data |= {name: np.split(values, cuts) for name, values in fields.items()}
    return mesh


def _sections(raw: bytes) -> list[tuple[str, bytes]]:
    sections, position = [], 0
    while opening := SECTION.search(raw, position):
        end = raw.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise InputError(f"the file is cut off in its {opening[1].decode()} section; save or copy it again")
        sections.append((opening[1].decode(), raw[opening.end() : end]))
        position = end + len(opening[1]) + 4
    return sections


def _group_names(body: bytes) -> dict[tuple[int, int], str]:
    lines = re.findall(r'^[ \t]*(\d+)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t]*$', decode(body), re.MULTILINE)
    return {(int(dimension), int(tag)): name for dimension, tag, name in lines}


def _entity_groups(numbers: _Numbers, size: str) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dimension, count in enumerate(numbers.take(size, 4)):
        for _ in range(count):
            entity = int(numbers.take("i4")[0])
            numbers.take("f8", 6 if dimension else 3)
            groups[dimension, entity] = np.abs(numbers.take("i4", numbers.take(size)[0])).tolist()
            if dimension:
                numbers.take("i4", numbers.take(size)[0])
    return groups


def _group_cells(
    mesh: Any, groups: dict[tuple[int, int], list[int]] | None, names: dict[tuple[int, int], str]
) -> dict[str, list[Array]]:
    """Version 2 tags each element with one group; version 4 tags it with an entity, which may be in several."""
    tags = mesh.cell_data.get("gmsh:physical" if groups is None else "gmsh:geometrical", [])
    sets: dict[str, list[Array]] = {}
    for place, (block, values) in enumerate(zip(mesh.cells, tags, strict=False)):
        for value in np.unique(values).tolist():
            for group in [value] if groups is None else groups.get((block.dim, value), []):
                for name in dict.fromkeys([names.get((block.dim, group), str(group)), str(group)] if group else []):
                    members = sets.setdefault(name, [np.empty(0, int) for _ in mesh.cells])
                    members[place] = np.union1d(members[place], np.flatnonzero(values == value))
    return sets


def _node_ids(body: bytes, binary: bool, modern: bool, size: str) -> Array:
    if not modern:
        count, rest = body.split(b"\n", 1)
        return np.arange(1, int(count) + 1) if binary else np.array(rest.split()[::4], int)
    numbers, ids = _Numbers(body, binary), []
    for _ in range(numbers.take(size, 4)[0]):
        numbers.take("i4", 3)
        ids.append(numbers.take(size, numbers.take(size)[0]))
        numbers.take("f8", 3 * len(ids[-1]))
    return np.concatenate(ids)


def _element_ids(body: bytes, binary: bool, modern: bool, size: str, mesh: Any) -> Array:
    if not modern and not binary:
        return np.array([line.split()[0] for line in body.strip().splitlines()[1:]], int)
    numbers, ids = _Numbers(body if modern else body.split(b"\n", 1)[1], binary), []
    if modern:
        numbers.take(size, 4)
    for block in mesh.cells:
        remaining = len(block)
        while True:
            _, count, tags = numbers.take("i4", 3)
            count, tags = (int(numbers.take(size)[0]), 0) if modern else (count, tags)
            row = 1 + tags + block.data.shape[1]
            ids.append(numbers.take(size if modern else "i4", count * row)[::row])
            remaining -= count
            if remaining <= 0:
                break
    return np.concatenate(ids)


def _field(body: bytes, binary: bool, ids: Array) -> dict[str, Array]:
    """One scalar view, in the order of `ids`; not a number where the view has no value."""
    headers = []
    for _ in range(3):
        count, body = body.split(b"\n", 1)
        *lines, body = body.split(b"\n", int(count))
        headers.append(lines)
    width, count = int(headers[2][1]), int(headers[2][2])  # type: ignore[assignment]
    if width != 1 or not headers[0]:
        return {}
    layout = np.dtype([("id", "i4"), ("value", "f8")])
    rows = np.frombuffer(body, layout, int(count)) if binary else np.array(body.split(), float).reshape(-1, 2).T
    given = dict(zip(*((rows["id"], rows["value"]) if binary else rows), strict=True))
    return {decode(headers[0][0]).strip().strip('"'): np.array([given.get(each, np.nan) for each in ids.tolist()])}
