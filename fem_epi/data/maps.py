"""Data that vary from place to place: fields of the mesh or its outline, values by region, and rasters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, blame, refuse_unknown, suggest
from fem_epi.data import raster
from fem_epi.data.expression import constant
from fem_epi.data.sites import Sites
from fem_epi.mesh import overlay
from fem_epi.mesh.crs import parse_crs, text_of
from fem_epi.mesh.features import PER_AREA, Features
from fem_epi.mesh.gis import require_file
from fem_epi.mesh.layer import spelt_as
from fem_epi.mesh.mesh import Mesh

# The keys that each form takes beside its own.
FORMS = {"field": ("counts", "missing"), "regions": (), "raster": ("band", "counts", "missing", "crs")}
MAP_KEYS = (*FORMS, *FORMS["raster"])


class Map:
    """A datum that has a value at each place."""

    def on(self, sites: Sites) -> Array:
        """A column, with a row for each site."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        """Doubts about it, as far as it has been used."""
        return []


@dataclass(frozen=True)
class RegionValues(Map):
    values: dict[str, float]

    def on(self, sites: Sites) -> Array:
        return sites.by_region(self.values)


@dataclass(frozen=True, eq=False)
class MeshField(Map):
    name: str
    counts: bool = False
    missing: float | None = None
    _notes: set[str] = field(default_factory=set, repr=False)

    def notes(self) -> list[str]:
        return sorted(self._notes)

    def on(self, sites: Sites) -> Array:
        mesh = sites.mesh
        own = [name for name in (*mesh.point_data, *mesh.cell_data) if not name.endswith(PER_AREA)]
        features = None if self.name in own else overlay.features_of(mesh)
        if features and (name := spelt_as(self.name, [*features.numbers, *features.words])):
            values = self._of_features(features, name)
            if self.counts:
                return sites.from_nodes(overlay.density(mesh, values))
            return sites.from_cells(overlay.on_cells(mesh, values))
        name = spelt_as(self.name, own)
        if name is None:
            known = [*own, *(features.numbers if features else ())]
            raise InputError(f"the mesh has no field {self.name!r}; {suggest(self.name, known)}")
        if self.counts and name + PER_AREA not in mesh.point_data:
            raise InputError(
                f"{name!r} is data of a mesh file, whose cells may be split on the way in; `counts` is for the "
                "features of an outline and for rasters, so save a density in the file instead"
            )
        return sites.field(name + PER_AREA * self.counts, self.missing)

    def census_weights(self, mesh: Mesh) -> sparse.csr_array | None:
        """Weights for totals by region that give back these counts, if they are counts by feature."""
        features = overlay.features_of(mesh) if self.counts else None
        name = features and spelt_as(self.name, list(features.numbers))
        if not features or not name or not set(features.names) <= set(mesh.regions):
            return None
        return overlay.census_weights(mesh, self._of_features(features, name))

    def _of_features(self, features: Features, name: str) -> Array:
        if name in features.words:
            raise InputError(f"the property {name!r} holds {features.words[name]!r}, which is not a plain number")
        values = features.numbers[name]
        blank = ~np.isfinite(values)
        if blank.all():
            raise InputError(f"the property {name!r} is blank in every feature; choose another")
        if blank.any() and self.missing is None:
            lack = f"{blank.sum()} features have no {name}, such as {features.names[blank.argmax()]!r}"
            if not self.counts:
                raise InputError(f"{lack}; give the value to use there as `missing`")
            self._notes.add(f"{lack}, and count as 0; `missing = 0` confirms that")
        values = np.where(blank, self.missing or 0, values)
        if self.counts and values.min() < 0:
            raise InputError(
                f"{features.names[values.argmin()]!r} has a {name} of {values.min():g}, and a count cannot be "
                "negative; if that stands for no-data, leave it blank"
            )
        return values


@dataclass(frozen=True, eq=False)
class Raster(Map):
    path: Path
    version: tuple[int, int]
    band: int | None = None
    crs: str | None = None
    counts: bool = False
    missing: float | None = None
    _notes: list[list[str]] = field(default_factory=list, repr=False)

    def notes(self) -> list[str]:
        """Those of the first mesh; another mesh of the same domain would repeat them with other digits."""
        return self._notes[0] if self._notes else []

    def on(self, sites: Sites) -> Array:
        # A model is made afresh for each value that a study tries, and the raster need not be read each time.
        read = _rasters.setdefault(sites.mesh, {})
        key = (self.path, self.version, self.band, self.crs, self.counts, self.missing)
        if key not in read:
            read[key] = raster.on_nodes(self.path, sites.mesh, self.band, self.crs, self.counts, self.missing)
        values, notes = read[key]
        if not self._notes:
            self._notes.append(notes)
        return sites.from_nodes(values)


_rasters: WeakKeyDictionary[Mesh, dict[object, tuple[Array, list[str]]]] = WeakKeyDictionary()


def version_of(path: Path) -> tuple[int, int]:
    """Changes when the file does."""
    return require_file(path), path.stat().st_mtime_ns


def map_from(given: Mapping[str, Any], key: str) -> Map:
    """From its entry in `[data]`."""
    refuse_unknown(given, MAP_KEYS, key)
    forms = [form for form in FORMS if form in given]
    if len(forms) != 1 or (forms == ["regions"] and not isinstance(given["regions"], Mapping)):
        raise InputError(
            'give one of { table = "f.csv", column = "c" }, { field = "name" }, { raster = "f.tif" } or '
            "{ regions = { name = 1 } }"
        )
    for name in sorted(set(given) - {*forms, *FORMS[forms[0]]}):
        raise InputError(f"has no meaning beside `{forms[0]}`; remove it", f"{key}.{name}")
    if "regions" in given:
        return RegionValues({str(name): constant(value) for name, value in given["regions"].items()})
    counts, band, crs = given.get("counts", False), given.get("band"), given.get("crs")
    if not isinstance(counts, bool):
        raise InputError(f"must be true or false, not {described(counts)}", f"{key}.counts")
    with blame(f"{key}.missing"):
        missing = None if given.get("missing") is None else constant(given["missing"])
        if missing is not None and not (math.isfinite(missing) and (missing >= 0 or not counts)):
            raise InputError(f"must be finite{' and not negative' * counts}, not {missing:g}")
    if "field" in given:
        if not isinstance(given["field"], str):
            raise InputError(f"must be a name in quotes, not {described(given['field'])}", f"{key}.field")
        return MeshField(given["field"], counts, missing)
    if not isinstance(given["raster"], str | PathLike):
        raise InputError(f"must be a path in quotes, not {described(given['raster'])}", f"{key}.raster")
    if band is not None and (isinstance(band, bool) or not isinstance(band, Integral) or not 1 <= int(band) < 1e6):
        raise InputError("must be the number of a band, from 1", f"{key}.band")
    path = Path(given["raster"]).absolute()
    crs = None if crs is None else text_of(parse_crs(crs, f"{key}.crs"))
    return Raster(path, version_of(path), None if band is None else int(band), crs, counts, missing)
