"""Finds the files that a case names, so that it can travel with them."""

import io
import re
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fem_epi.cases.mesh_recipe import COMMON, MeshRecipe
from fem_epi.core.arrays import Array
from fem_epi.core.errors import blame
from fem_epi.core.text import read_bytes
from fem_epi.data.maps.map import STACK_KEYS, Raster, map_from, version_of
from fem_epi.data.maps.raster_file import open_raster, sidecars
from fem_epi.data.timed.stack import files_of
from fem_epi.mesh.dual import walls
from fem_epi.mesh.files import vtk_format
from fem_epi.mesh.files.formats import companions, open_mesh
from fem_epi.mesh.files.writer import write_vtu
from fem_epi.mesh.gis import geopackage
from fem_epi.mesh.gis.crs import Placement
from fem_epi.mesh.gis.reader import require_file, shapefile_parts
from fem_epi.mesh.mesh import fingerprint
from fem_epi.operators.space import Space

PATH_KEYS = re.compile(
    r"(baseline\.|scenarios\..+?\.)?(mesh\.(file|outline|barriers(\.\d+|\[\d+\])?\.line)|initial\.result"
    r"|(data|parameters|initial)\..+\.(table|raster(\.\d+)?))|observations(\.\d+|\[\d+\])?\.table"
)
RASTER_KEY = re.compile(r"\.raster(?:\.\d+)?$")
SMALL_RASTER_BYTES, LARGEST_COPY_PIXELS = 2e6, 2.5e7
# A share of the window's width, for edges that bend in the raster's CRS.
MARGIN = 0.1
REMEMBERED_FILES = 8


def with_paths(value: Any, change: Callable[[str, Any], Any], key: str = "") -> Any:
    """A copy of a case's tables, with `change(key, path)` in place of each path."""
    if isinstance(value, str | Path):
        return change(key, value) if PATH_KEYS.fullmatch(key) else value
    if isinstance(value, Mapping):
        return {name: with_paths(each, change, f"{key}.{name}" if key else name) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [with_paths(each, change, f"{key}.{number}") for number, each in enumerate(value)]
    return value


def listed(key: str, path: str | Path) -> Any:
    """The files that a pattern of rasters stands for, and any other path as it is."""
    return [str(each) for each in files_of(path, key)] if key.endswith(".raster") and "*" in str(path) else path


def packed(document: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The case with its files renamed into `inputs/`, and their contents.

    A Shapefile becomes a zip, a mesh in scattered parts one grid, and a large raster just the window that the mesh
    needs. An earlier result stays where it is, and so does a window that is itself too large to copy.
    """
    files: dict[str, bytes] = {}

    def pack(key: str, given: str | Path) -> str:
        path = Path(given)
        if key == "initial.result":
            return str(path)
        with blame(key):
            title, contents = _raster(document, key, path) if RASTER_KEY.search(key) else _whole(path)
            if contents is None:
                return str(path.absolute())
            beside = {each.name: read_bytes(each) for each in companions(path) if title == path.name}
        safe = re.sub(r"[^\w.-]", "_", title).lstrip(".")
        names = (f"inputs/{number or ''}{'-' * bool(number)}{safe}" for number in range(len(files) + 1))
        name = next(name for name in names if files.get(name, contents) == contents)
        files.update({name: contents, **{f"inputs/{each}": data for each, data in beside.items()}})
        return name

    document = with_paths(document, listed)
    return with_paths(document, pack), files


def unpacked(document: Mapping[str, Any], files: Mapping[str, bytes], folder: Path) -> dict[str, Any]:
    for name, contents in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(contents)
    return with_paths(document, lambda key, name: folder / name)


def _whole(path: Path) -> tuple[str, bytes | None]:
    if path.suffix.lower() in vtk_format.SCATTERED or any(each.parent != path.parent for each in companions(path)):
        return f"{path.stem}.vtu", _remembered(_versions(path), lambda: _one_grid(path))
    if geopackage.journals(path):
        return path.name, _remembered(_versions(path), lambda: geopackage.snapshot(path))
    if path.suffix.lower() != ".shp":
        return path.name, read_bytes(path)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for part in (path, *shapefile_parts(path)):
            # A ZipInfo has a fixed date, so the same files give the same bytes.
            archive.writestr(zipfile.ZipInfo(part.name), read_bytes(part) if part == path else part.read_bytes())
    return f"{path.stem}.zip", buffer.getvalue()


def _raster(document: Mapping[str, Any], key: str, path: Path) -> tuple[str, bytes | None]:
    if require_file(path) <= SMALL_RASTER_BYTES and path.suffix.lower() != ".adf" and not sidecars(path):
        return _whole(path)
    entry: Any = document
    for name in (key := RASTER_KEY.sub("", key)).split("."):
        entry = entry[name if isinstance(entry, Mapping) else int(name)]
    own = {name: value for name, value in entry.items() if name not in STACK_KEYS}
    raster, mesh = map_from(own | {"raster": path}, key), document.get("mesh")
    if not isinstance(raster, Raster) or not mesh or not isinstance(mesh, Mapping | Space):
        return path.name, None
    identity = (raster.path, raster.version, raster.keys.band, raster.keys.crs, raster.keys.variable, _domain(mesh))
    return f"{path.stem}.tif", _remembered(identity, lambda: _window(raster, *_extent(mesh)))


_made: dict[object, bytes | None] = {}


def _remembered(identity: object, make: Callable[[], bytes | None]) -> bytes | None:
    """The points of a sweep mostly ask for the same few files."""
    if identity not in _made:
        while len(_made) >= REMEMBERED_FILES:
            del _made[next(iter(_made))]
        _made[identity] = make()
    return _made[identity]


def _versions(path: Path) -> object:
    """Of a file and the parts that it points to."""
    parts = [*geopackage.journals(path), *companions(path)]
    if path.suffix.lower() in vtk_format.SCATTERED:
        named = re.findall(rb'(?:Source|file)="([^"]+)"', read_bytes(path))
        parts += [path.parent / name.decode(errors="replace") for name in named]
    return path.absolute(), *(version_of(each) for each in (path, *parts) if each.is_file())


def _one_grid(path: Path) -> bytes:
    grid = open_mesh(path, [])
    with tempfile.TemporaryDirectory() as scratch:
        write_vtu(Path(scratch, "whole.vtu"), grid.points, grid.cells, grid.point_data, grid.cell_data)
        return Path(scratch, "whole.vtu").read_bytes()


def _domain(mesh: Mapping[str, Any] | Space) -> object:
    """Equal for meshes that cover the same ground."""
    if isinstance(mesh, Space):
        return fingerprint(mesh.mesh), mesh.mesh.placement
    recipe = MeshRecipe(**mesh)
    source = recipe.outline or recipe.file
    shown = {name: value for name, value in mesh.items() if name not in ("size", *COMMON)}
    return repr(shown), source and _versions(source)


def _extent(mesh: Mapping[str, Any] | Space) -> tuple[Array, Placement]:
    if not isinstance(mesh, Space):
        return MeshRecipe(**mesh).extent()
    return walls(mesh.mesh).points if mesh.mesh.dimension == 2 else mesh.mesh.points, mesh.mesh.placement


def _window(raster: Raster, points: Array, placement: Placement) -> bytes | None:
    if points.shape[1] != 2:
        return None
    band, crs = raster.keys.band, raster.keys.crs
    with (
        open_raster(raster.path, band or 1, crs, placement, raster.keys.variable) as file,
        tempfile.TemporaryDirectory() as scratch,
    ):
        windows = file.windows(file.pixel_coordinates(points), MARGIN)
        if file.is_copy:
            return raster.path.read_bytes()
        if sum(each.pixels for each in windows) * (1 if band else file.dataset.count) > LARGEST_COPY_PIXELS:
            return None
        file.copy_windows(windows, Path(scratch, "window.tif"), is_stack=band is None)
        return Path(scratch, "window.tif").read_bytes()
