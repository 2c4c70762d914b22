"""The features of an outline as they were drawn, which a mesh keeps so that their numbers reach it whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.gis.layer import Feature, Layer, as_label

# A mesh file has no features, so each of their numbers is also saved as a density, under its name and this.
PER_AREA = "_per_area"
# Text such as 12.000 has two readings. Both are kept, so that a mesh file has them too.
THOUSANDS = {".": "_dot_thousands", ",": "_comma_thousands"}


def with_thousands(name: str, mark: str) -> str:
    """The name of a property's numbers as they are if this mark parts their thousands."""
    return name + THOUSANDS[mark]


@dataclass(frozen=True, eq=False)
class Features:
    """For each feature: its region, its place in the file, its shape in the mesh's coordinates, and its numbers.

    `numbers` has NaN for a blank. `words` gives, for each other property, a value that is no number, and
    `decimal_marks` the mark of those whose text shows it. `followed` is whether the mesh has an edge along every
    border, as simplified. `records` are the features as the file has them, in its `crs` if that is known.
    """

    names: list[str]
    places: list[int]
    shapes: Array
    numbers: dict[str, Array]
    words: dict[str, str]
    decimal_marks: dict[str, str]
    records: Sequence[Feature] = ()
    crs: str | None = None
    followed: bool = True

    def labels(self, name: str) -> list[str]:
        """Each feature's value of that property, as text."""
        name = Layer(list(self.records)).property_called(name, "")
        return [as_label(record.properties.get(name)) for record in self.records]

    def regions(self) -> dict[str, Any]:
        """Features of one name make one region."""
        import shapely

        members: dict[str, list[Any]] = {}
        for name, shape in zip(self.names, self.shapes, strict=True):
            members.setdefault(name, []).append(shape)
        return {name: each[0] if len(each) == 1 else shapely.union_all(each) for name, each in members.items()}

    @cached_property
    def land(self) -> Any:
        import shapely

        return shapely.union_all(self.shapes)

    @cached_property
    def areas(self) -> Array:
        import shapely

        return np.asarray(shapely.area(self.shapes))
