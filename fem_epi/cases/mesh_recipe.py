"""The section `[mesh]` of a case."""

from pathlib import Path
from typing import Any

from fem_epi import mesh as meshing
from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.settings import OptionalNumberSetting, Setting, Settings, as_given, choice, flag, positive
from fem_epi.mesh.building.outline import read_outline
from fem_epi.mesh.gis.crs import Placement
from fem_epi.operators.space import Space

# The keys that each source of a mesh takes.
SOURCES = {
    "file": ("flatten", "crs", "reproject"),
    "outline": ("size", "projected", "name", "layer", "where", "crs", "reproject", "all_borders", "encoding"),
    "interval": ("length", "size"),
    "rectangle": ("width", "height", "size"),
    "disc": ("radius", "size"),
}
COMMON = ("boundary", "repair", "barriers")


def _path(value: Any, key: str, data: object) -> Path:
    if not isinstance(value, str | Path):
        raise InputError(f"must be a path in quotes, not {value!r}")
    return Path(value)


class MeshRecipe(Settings):
    section = "mesh"
    file: Setting[Any, Path | None] = Setting(_path, "A mesh file.", default=None)
    outline: Setting[Any, Any] = Setting(_path, "A file of boundaries to be meshed.", default=None)
    shape: Setting[Any, str | None] = Setting(
        choice("interval", "rectangle", "disc"), "Or a simple shape.", default=None
    )
    size: OptionalNumberSetting = Setting(positive, "The typical edge length.", "L", default=None)
    length: OptionalNumberSetting = Setting(positive, "Of an interval.", "L", default=None)
    width: OptionalNumberSetting = Setting(positive, "Of a rectangle.", "L", default=None)
    height: OptionalNumberSetting = Setting(positive, "Of a rectangle.", "L", default=None)
    radius: OptionalNumberSetting = Setting(positive, "Of a disc.", "L", default=None)
    boundary: Setting[Any, Any] = Setting(
        as_given, "A condition for all boundaries, or one by name.", default="no-flux"
    )
    repair: Setting[bool, bool] = Setting(flag, "Whether to repair a mesh that is not weakly acute.", default=True)
    flatten: Setting[bool, bool] = Setting(flag, "Whether to use the shadow of a mesh that is not flat.", default=False)
    projected: Setting[Any, bool | None] = Setting(flag, "Whether an outline is planar already.", default=None)
    name: Setting[Any, Any] = Setting(as_given, "The property that names regions, or a list of them.", default=None)
    layer: Setting[Any, Any] = Setting(as_given, "The layer of an outline that has several.", default=None)
    where: Setting[Any, Any] = Setting(as_given, "Only the features with these properties.", default=None)
    crs: Setting[Any, Any] = Setting(as_given, "The CRS of an outline or mesh file that has none.", default=None)
    reproject: Setting[bool, bool] = Setting(flag, "Whether to turn a projected CRS into equal-area km.", default=False)
    all_borders: Setting[bool, bool] = Setting(flag, "Whether to follow borders however fine.", default=False)
    encoding: Setting[Any, Any] = Setting(as_given, "Of an outline's names, if the file does not say.", default=None)
    barriers: Setting[Any, Any] = Setting(as_given, "Lines that slow or stop movement.", default=None)

    def space(self) -> Space:
        return Space(self.mesh(), self.boundary, barriers=self.barriers)

    def extent(self) -> tuple[Array, Placement]:
        """Points that span the domain at any size, and where on the globe they are."""
        import shapely

        if self._source() != "outline":
            mesh = self.mesh()
            return mesh.points, mesh.placement
        outline = read_outline(self.outline, **self._options("size", "all_borders"))
        return shapely.get_coordinates(outline.features.shapes), outline.placement

    def mesh(self) -> meshing.Mesh:
        source = self._source()
        if self.file:
            return meshing.read(self.file, repair=self.repair, **self._options())
        if source == "outline":
            size = self.required("size", "give the edge length")
            return meshing.from_outline(self.outline, size, **self._options("size"))
        return getattr(meshing, source)(*(self.required(name, f"this {source} needs it") for name in SOURCES[source]))

    def _options(self, *but: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SOURCES[self._source()] if name not in but}

    def _source(self) -> str:
        given = [name for name in ("file", "outline", "shape") if name in self.given]
        if len(given) != 1:
            raise InputError(f"has {' and '.join(given) or 'no source'}; give one of file, outline or shape", "mesh")
        source = self.shape or given[0]
        for name in sorted(set(self.given) - {*given, *SOURCES[source], *COMMON}):
            raise InputError(
                f"has no meaning for this {source}, which takes {', '.join(SOURCES[source])}; remove it", f"mesh.{name}"
            )
        return source
