"""The section `[mesh]` of a case."""

from pathlib import Path
from typing import Any

from fem_epi import mesh as meshing
from fem_epi.core.errors import InputError
from fem_epi.data.settings import OptionalNumberSetting, Setting, Settings, as_given, choice, flag, positive
from fem_epi.fem.space import Space

# The keys that each source of a mesh takes.
SOURCES = {
    "file": ("flatten",),
    "outline": ("size", "projected"),
    "interval": ("length", "size"),
    "rectangle": ("width", "height", "size"),
    "disc": ("radius", "size"),
}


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

    def space(self) -> Space:
        given = [name for name in ("file", "outline", "shape") if name in self.given]
        if len(given) != 1:
            raise InputError(f"has {' and '.join(given) or 'no source'}; give one of file, outline or shape", "mesh")
        source = self.shape or given[0]
        for name in sorted(set(self.given) - {*given, *SOURCES[source], "boundary", "repair"}):
            raise InputError(
                f"has no meaning for this {source}, which takes {', '.join(SOURCES[source])}; remove it", f"mesh.{name}"
            )
        if self.file:
            mesh = meshing.read(self.file, repair=self.repair, flatten=self.flatten)
        elif source == "outline":
            mesh = meshing.from_outline(
                self.outline, self.required("size", "give the edge length"), projected=self.projected
            )
        else:
            mesh = getattr(meshing, source)(
                *(self.required(name, f"this {source} needs it") for name in SOURCES[source])
            )
        return Space(mesh, self.boundary)
