"""The `[data]` names: tables, series, mesh fields, region values and constants."""

import keyword
from collections.abc import Mapping
from typing import Any

from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.data.expressions.expression import CONSTANTS, FUNCTIONS, constant
from fem_epi.data.maps.map import MAP_KEYS, Map, map_from
from fem_epi.data.maps.sites import COORDINATES
from fem_epi.data.tables.age_table import TABLE_KEYS, AgeTable, table_from
from fem_epi.data.timed.axis import Timed
from fem_epi.data.timed.series import is_series, series_from
from fem_epi.data.timed.stack import raster_from

RESERVED = {"t", "a", "b", "u", "r", *COORDINATES, *CONSTANTS, *FUNCTIONS}


Datum = float | AgeTable | Map | Timed
Data = Mapping[str, Datum]


def parse_datum(given: Any, key: str) -> Datum:
    if isinstance(given, AgeTable):
        return given
    if not isinstance(given, Mapping):
        return constant(given)
    if "table" not in given and not set(given) & set(MAP_KEYS):
        refuse_unknown(given, (*TABLE_KEYS, *MAP_KEYS), key)
    if "table" in given:
        return series_from(given, key) if is_series(given) else table_from(given, key)
    return raster_from(given, key) if "raster" in given else map_from(given, key)


def parse_data(given: Any) -> Data:
    if not isinstance(given, Mapping):
        raise InputError("must be a table of names, such as { deaths = { table = ..., column = ... } }", "data")
    data = {}
    for name, datum in given.items():
        key = f"data.{name}"
        if not str(name).isidentifier() or keyword.iskeyword(name) or name in RESERVED:
            raise InputError("this name cannot stand in an expression, or means something else there; rename it", key)
        with blame(key):
            data[name] = parse_datum(datum, key)
    return data
