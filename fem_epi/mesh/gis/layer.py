"""A layer of a GIS file, whatever its format: records with their properties, rings and lines."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from fem_epi.core.arrays import Array
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, suggest

Where = Mapping[str, Any]


@dataclass(frozen=True)
class Feature:
    """One feature. `place` counts from 1 in its file, and each polygon is a list of rings with the shell first."""

    place: int
    properties: Mapping[str, Any]
    polygons: list[list[Array]] = field(default_factory=list)
    lines: list[Array] = field(default_factory=list)
    identifier: Any = None


@dataclass(frozen=True)
class Layer:
    """`crs` is the pyproj CRS that the file declares, if any."""

    records: list[Feature]
    crs: Any = None

    @property
    def property_names(self) -> list[str]:
        return list(dict.fromkeys(name for record in self.records for name in record.properties))

    def property_called(self, name: object, key: str) -> str:
        found = spelt_as(name, self.property_names)
        if found is None:
            raise InputError(f"the features have no property {name!r}; {suggest(name, self.property_names)}", key)
        return found

    def chosen(self, where: Where | None, key: str = "mesh.where") -> "Layer":
        """The records whose every named property has the given value, or one of a list of values."""
        if where is None:
            return self
        if not isinstance(where, Mapping):
            raise InputError(f'must be a table such as {{ COUNTRY = "Peru" }}, not {described(where)}', key)
        records = self.records
        for given, wanted in where.items():
            name, kept = self.property_called(given, key), []
            values = [_comparable(record.properties.get(name)) for record in records]
            for each in wanted if isinstance(wanted, list | tuple | set) and wanted else [wanted]:
                if _comparable(each) not in values:
                    known = dict.fromkeys(as_text(record.properties.get(name)) for record in records)
                    raise InputError(f"no feature has {name} = {each!r}; {suggest(each, known)}", key)
                kept.append(_comparable(each))
            records = [record for record, value in zip(records, values, strict=True) if value in kept]
        return replace(self, records=records)


def spelt_as(name: object, known: Sequence[str]) -> str | None:
    """The known name that is this one, or else differs from it in letter case alone."""
    if name in known:
        return str(name)
    return next((each for each in known if each.casefold() == str(name).casefold()), None)


def chosen_layer(names: Sequence[str], useful: Sequence[str], layer: object) -> str:
    """The layer that was asked for, or the only one of the `useful` kind."""
    if layer is not None:
        if not isinstance(layer, str):
            raise InputError(f"`layer` must be a name in quotes, not {described(layer)}")
        found = spelt_as(layer, names)
        if found is None:
            raise InputError(f"the file has no layer {layer!r}; {suggest(layer, names)}")
        return found
    if len(useful) > 1:
        raise InputError(f"the file has several layers; choose one of {', '.join(useful)} with `layer`")
    if not names:
        raise InputError("the file has no layer of features; export it again")
    return (useful or names)[0]


def as_number(value: Any) -> float | None:
    """Not a number where the value is left blank, and None where it is something else than a number."""
    if value is None or (isinstance(value, str) and value.strip().lower() in ("", "na", "n/a", "null")):
        return math.nan
    try:
        return float(value) if isinstance(value, str | Real) else None
    except (ValueError, OverflowError):
        return None


def as_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return str(value).strip()


def as_label(value: object) -> str:
    """A column of codes with a blank in it comes as floats."""
    return as_text(int(value) if isinstance(value, float) and value.is_integer() else value)


def _comparable(value: Any) -> float | str:
    """So that 442 finds "442", and "peru" finds "Peru"."""
    number = as_number(value)
    return as_text(value).casefold() if number is None or math.isnan(number) else number
