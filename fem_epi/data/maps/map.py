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

from fem_epi.core.arrays import Array
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, blame, refuse_unknown, suggest
from fem_epi.core.text import dots_warning
from fem_epi.data.expressions.expression import CONSTANTS, constant
from fem_epi.data.maps.pixel_codes import looks_like_classes
from fem_epi.data.maps.raster import NEAREST, NodeValues, RasterKeys, on_nodes
from fem_epi.data.maps.raster_file import sidecars
from fem_epi.data.maps.sites import Sites, by_known_names
from fem_epi.data.tables.table_keys import parse_thousands
from fem_epi.mesh import overlay
from fem_epi.mesh.features import PER_AREA, THOUSANDS, Features, with_thousands
from fem_epi.mesh.gis.crs import parse_crs, text_of
from fem_epi.mesh.gis.layer import spelt_as
from fem_epi.mesh.gis.reader import require_file
from fem_epi.mesh.mesh import Mesh

# The keys that each form takes beside its own.
FORMS = {
    "field": ("counts", "missing", "thousands"),
    "regions": (),
    "raster": ("band", "counts", "missing", "crs", "nodata", "classes", "variable"),
}
# Those of a raster that follows time.
STACK_KEYS = ("times", "between", "outside")
MAP_KEYS = (*FORMS, *FORMS["raster"], "thousands", *STACK_KEYS)
MOST_PIXEL_VALUES = 1000


class Map:
    """A datum that has a value at each place."""

    def on(self, sites: Sites) -> Array:
        """A column, with a row for each site."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        """Warnings about it, as far as it has been used."""
        return []

    def census(self, mesh: Mesh) -> Array | None:
        """The count of each of the outline's features, if that is what it holds."""
        return None

    def by_feature(self, mesh: Mesh) -> Array | None:
        """Its value in each of the outline's features, if it is even within them."""
        return None

    def compared_by(self, signs: set[str]) -> None:
        """Tells it that a rate tests its values, with signs such as `==`."""


@dataclass(frozen=True)
class RegionValues(Map):
    values: dict[str, float]

    def on(self, sites: Sites) -> Array:
        return sites.by_region(self.values)

    def by_feature(self, mesh: Mesh) -> Array | None:
        features, values = overlay.features_of(mesh), by_known_names(mesh, self.values)
        default = values.get("default", np.nan)
        return np.array([values.get(name, default) for name in features.names]) if features else None


@dataclass(frozen=True, eq=False)
class MeshField(Map):
    name: str
    counts: bool = False
    missing: float | None = None
    thousands: str | None = None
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
                return sites.from_counts(overlay.density(mesh, values))
            return sites.from_cells(overlay.on_cells(mesh, values))
        name = self._reading(own, None) or spelt_as(self.name, own)
        if name is None:
            known = [*own, *(features.numbers if features else ())]
            known = [each for each in known if not each.endswith(tuple(THOUSANDS.values()))]
            raise InputError(f"the mesh has no field {self.name!r}; {suggest(self.name, known)}")
        if self.counts and name + PER_AREA not in mesh.point_data:
            raise InputError(
                f"{name!r} is data of a mesh file, whose cells may be split on the way in; `counts` is for the "
                "features of an outline and for rasters, so save a density in the file instead"
            )
        if self.counts:
            nodes = Sites(mesh, np.arange(len(mesh.points)))
            return sites.from_counts(nodes.field(name + PER_AREA, self.missing)[:, 0])
        return sites.field(name, self.missing)

    def census(self, mesh: Mesh) -> Array | None:
        return self._property(mesh) if self.counts else None

    def by_feature(self, mesh: Mesh) -> Array | None:
        return None if self.counts else self._property(mesh)

    def _property(self, mesh: Mesh) -> Array | None:
        features = overlay.features_of(mesh)
        name = features and spelt_as(self.name, [*features.numbers, *features.words])
        if not features or not name or not set(features.names) <= set(mesh.regions):
            return None
        return self._of_features(features, name)

    def _reading(self, known: list[str], features: Features | None) -> str | None:
        """The name of the numbers that `thousands` asks for, if they are not the plain ones."""
        plain = spelt_as(self.name, known)
        readings = {mark: name for mark in THOUSANDS if (name := spelt_as(with_thousands(self.name, mark), known))}
        if self.thousands in readings:
            return readings[self.thousands]
        if readings and plain is None:
            raise InputError(
                f"the property {self.name!r} has commas that may be for decimals or for thousands"
                + (f", as in {features.words[spelt_as(self.name, list(features.words)) or '']!r}" if features else "")
                + '; give thousands = "," or thousands = "."'
            )
        if readings and self.thousands is None:
            self._notes.add(dots_warning(f"the property {self.name!r}", "12.000"))
        elif plain and not readings and self.thousands:
            shown = features and features.decimal_marks.get(plain)
            if shown == self.thousands:
                raise InputError(f'the property {plain!r} has "{shown}" as its decimal mark; leave out `thousands`')
            if not shown:
                self._notes.add(f"`thousands` has no effect on {plain!r}, which has no text with such marks")
        return None

    def _of_features(self, features: Features, name: str) -> Array:
        reading = self._reading(list(features.numbers), features)
        if not reading and name in features.words:
            raise InputError(f"the property {name!r} holds {features.words[name]!r}, which is not a plain number")
        values = features.numbers[reading or name]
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
    version: object
    keys: RasterKeys
    _first: list[NodeValues] = field(default_factory=list, repr=False)
    _comparisons: set[str] = field(default_factory=set, repr=False)

    def compared_by(self, signs: set[str]) -> None:
        self._comparisons.update(signs)

    def notes(self) -> list[str]:
        """Those of the first mesh; another mesh of the same domain would repeat them with other digits."""
        if not self._first:
            return []
        read, is_mean = self._first[0], self.keys.classes is None and not self.keys.counts
        if not (is_mean and looks_like_classes(read.survey, read.has_palette, self._comparisons)):
            return read.notes
        example = next(filter(None, read.survey.few_codes), 1)
        return [
            *read.notes,
            f"{self.path.name} seems to hold classes, and its values are averaged over each cell before a rate reads "
            f"them; for the share of each cell that is in some classes, give them as in classes = [{example:g}]",
        ]

    def on(self, sites: Sites) -> Array:
        # A model is made afresh for each value that a study tries, and the raster need not be read each time.
        read, key = _rasters.setdefault(sites.mesh, {}), (self.path, self.version, self.keys)
        if key not in read:
            read[key] = on_nodes(self.path, sites.mesh, self.keys)
        if not self._first:
            self._first.append(read[key])
        return (sites.from_counts if self.keys.counts else sites.from_nodes)(read[key].values)


_rasters: WeakKeyDictionary[Mesh, dict[object, NodeValues]] = WeakKeyDictionary()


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
        missing = _missing(given.get("missing"), counts)
    if "field" in given:
        if isinstance(missing, str):
            raise InputError(f'"{NEAREST}" is for rasters; give a number', f"{key}.missing")
        if not isinstance(given["field"], str):
            raise InputError(f"must be a name in quotes, not {described(given['field'])}", f"{key}.field")
        return MeshField(given["field"], counts, missing, parse_thousands(given.get("thousands")))
    if not isinstance(given["raster"], str | PathLike):
        raise InputError(f"must be a path in quotes, not {described(given['raster'])}", f"{key}.raster")
    if band is not None and (isinstance(band, bool) or not isinstance(band, Integral) or not 1 <= int(band) < 1e6):
        raise InputError("must be the number of a band, from 1", f"{key}.band")
    path = Path(given["raster"]).absolute()
    crs = None if crs is None else text_of(parse_crs(crs, f"{key}.crs"))
    nodata, classes = (_pixel_values(given.get(name), f"{key}.{name}") for name in ("nodata", "classes"))
    if classes == ():
        raise InputError("is empty; list the pixels' values that count, as in [10, 20]", f"{key}.classes")
    if classes and counts:
        raise InputError("gives the share of each cell, which is no count; leave out `counts`", f"{key}.classes")
    if classes and isinstance(missing, float) and not 0 <= missing <= 1:
        raise InputError(f"is a share beside `classes`, so it must lie in [0, 1], not {missing:g}", f"{key}.missing")
    if not isinstance(variable := given.get("variable"), str | None):
        raise InputError(f"must be a name in quotes, not {described(variable)}", f"{key}.variable")
    keys = RasterKeys(None if band is None else int(band), crs, counts, missing, nodata, classes, variable)
    return Raster(path, (version_of(path), *(each.stat().st_mtime_ns for each in sidecars(path))), keys)


def _missing(given: Any, counts: bool) -> float | str | None:
    if given is None:
        return None
    if isinstance(given, str) and given.strip().lower() == NEAREST:
        if counts:
            raise InputError(f'"{NEAREST}" would add to the counts what nobody counted; give a number, such as 0')
        return NEAREST
    if isinstance(given, str) and given.strip().isalpha() and given.strip() not in CONSTANTS:
        raise InputError(f'must be a number or, for a raster, "{NEAREST}", not {described(given)}')
    missing = constant(given)
    if not (math.isfinite(missing) and (missing >= 0 or not counts)):
        raise InputError(f"must be finite{' and not negative' * counts}, not {missing:g}")
    return missing


def _pixel_values(given: Any, key: str) -> tuple[float, ...] | None:
    """One number, or a list of them."""
    if given is None:
        return None
    several = isinstance(given, list | tuple | range) or (isinstance(given, np.ndarray) and given.ndim > 0)
    if several and len(given[: MOST_PIXEL_VALUES + 1]) > MOST_PIXEL_VALUES:
        raise InputError(f"has more than {MOST_PIXEL_VALUES} values; reclassify the raster in a GIS", key)
    with blame(key):
        return tuple(map(constant, given if several else [given]))
