"""Data that vary from place to place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.data.expression import constant
from fem_epi.data.sites import Sites

MAP_KEYS = ("field", "regions")


class Map:
    """A datum that has a value at each place."""

    def on(self, sites: Sites) -> Array:
        """A column, with a row for each site."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        """Doubts about it, as far as it has been used."""
        return []


@dataclass(frozen=True)
class MeshField(Map):
    name: str

    def on(self, sites: Sites) -> Array:
        return sites.field(self.name)


@dataclass(frozen=True)
class RegionValues(Map):
    values: dict[str, float]

    def on(self, sites: Sites) -> Array:
        return sites.by_region(self.values)


def map_from(given: Mapping[str, Any], key: str) -> Map:
    """From its entry in `[data]`."""
    refuse_unknown(given, MAP_KEYS, key)
    if set(given) == {"field"}:
        return MeshField(str(given["field"]))
    if set(given) == {"regions"} and isinstance(given["regions"], Mapping):
        return RegionValues({str(name): constant(value) for name, value in given["regions"].items()})
    raise InputError('give one of { table = "f.csv", column = "c" }, { field = "name" } or { regions = { name = 1 } }')
