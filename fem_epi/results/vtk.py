"""Fields for ParaView: a VTU file for each time, and a PVD file that lists them."""

import html
import re
import time
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.text import printable
from fem_epi.mesh.files.writer import CELL_TYPES, in_space
from fem_epi.mesh.mesh import Mesh
from fem_epi.results.folder import Folder, is_inside

# The list is rewritten no more often than this, in seconds.
RELIST = 1.0
VTK_CELLS = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10}
HEAD = b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian">\n'
FOOT = b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


@dataclass(frozen=True)
class Frame:
    """Values at the nodes, by name, at one time. `step` counts steps or phases."""

    step: int
    time: float
    fields: dict[str, Array]


def listed(folder: Path, name: str = "fields") -> dict[int, tuple[float, str]]:
    """The time and file of each step in a PVD file."""
    if not (folder / f"{name}.pvd").exists():
        return {}
    try:
        entries = [
            (float(each.attrib["timestep"]), each.attrib["file"])
            for each in ElementTree.parse(folder / f"{name}.pvd").iter("DataSet")
        ]
        return {int(re.findall(r"\d+", file)[-1]): (at, file) for at, file in entries if is_inside(folder, file)}
    except (ElementTree.ParseError, KeyError, ValueError, IndexError):
        raise InputError(f"{folder / name}.pvd is damaged; run the case again") from None


class SavedFrames(Sequence[Frame]):
    """Read from disk one at a time."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._entries = folder, sorted(listed(folder).items())

    @property
    def times(self) -> list[float]:
        return [at for _, (at, _) in self._entries]

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: Any) -> Any:
        import meshio

        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        step, (at, file) = self._entries[index]
        try:
            return Frame(step, at, dict(meshio.vtu.read(str(self._folder / file)).point_data))
        except Exception:  # meshio's readers fail in many ways
            raise InputError(f"{self._folder / file} is missing or damaged; copy the folder again") from None


def _data_array(name: str, values: Array, dtype: str = "<f8", components: str = "") -> bytes:
    """In VTK's binary form: the count of its bytes and then those, in base64."""
    kind = {"<f8": "Float64", "<i4": "Int32"}[dtype]
    tag = f'<DataArray type="{kind}" Name="{html.escape(printable(name))}" {components}format="binary">\n'
    content = np.asarray(values, dtype).tobytes()
    encoded = b64encode(len(content).to_bytes(4, "little") + content)
    return b"".join([tag.encode("ascii", "xmlcharrefreplace"), encoded, b"\n</DataArray>\n"])


def _grid(points: Array, kind: str, cells: Array) -> bytes:
    """The start of a VTU file, up to its point data. All frames share it."""
    parts = [
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n<Points>\n'.encode(),
        _data_array("Points", in_space(points), components='NumberOfComponents="3" '),
        b"</Points>\n<Cells>\n",
        _data_array("connectivity", cells, "<i4"),
        _data_array("offsets", cells.shape[1] * np.arange(1, len(cells) + 1), "<i4"),
        _data_array("types", np.full(len(cells), VTK_CELLS[kind]), "<i4"),
        b"</Cells>\n<PointData>\n",
    ]
    return HEAD + b"".join(parts)


class Collection:
    """Writes `name.pvd` and `name/*.vtu`. The list never names a file that is not whole."""

    def __init__(self, folder: Folder, name: str, points: Array, kind: str, cells: Array, resume: bool = False) -> None:
        self._folder, self._name, self._grid = folder, name, _grid(points, kind, cells)
        self._entries, self._listed_at = listed(folder.path, name) if resume else {}, 0.0

    @classmethod
    def on(cls, mesh: Mesh, folder: Folder, resume: bool = False) -> "Collection":
        return cls(folder, "fields", mesh.points, CELL_TYPES[mesh.dimension], mesh.cells, resume)

    def add(self, frame: Frame) -> None:
        file = f"{self._name}/step_{frame.step:08d}.vtu"
        with self._folder.writing(file) as path, path.open("wb") as written:
            written.write(self._grid)
            written.writelines(_data_array(name, values) for name, values in frame.fields.items())
            written.write(FOOT)
        self._entries[frame.step] = frame.time, file
        if time.monotonic() > self._listed_at + RELIST:
            self.list()

    def extend(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            self.add(frame)
        self.list()

    def retain(self, keep: Callable[[int], bool]) -> None:
        self._entries = {step: entry for step, entry in self._entries.items() if keep(step)}
        self.list()
        kept = {file for _, file in self._entries.values()}
        self._folder.remove(
            [name for name in self._folder.ours if name.startswith(f"{self._name}/") and name not in kept]
        )

    def list(self) -> None:
        if not self._entries:
            self._folder.remove([f"{self._name}.pvd"])
            return
        rows = [
            f'    <DataSet timestep="{at:.15g}" file="{file}"/>\n' for _, (at, file) in sorted(self._entries.items())
        ]
        head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
        self._folder.write_text(f"{self._name}.pvd", head + "".join(rows) + "  </Collection>\n</VTKFile>\n")
        self._listed_at = time.monotonic()
