"""The `[data]` names: tables, mesh fields, region values and constants."""

import keyword
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fem_epi.coefficients.expression import CONSTANTS, FUNCTIONS, Expression
from fem_epi.coefficients.sites import COORDINATES
from fem_epi.coefficients.tables import AgeTable, read_table
from fem_epi.core.errors import InputError, blame, refuse_unknown, suggest

RESERVED = {"t", "a", "b", "u", "r", *COORDINATES, *CONSTANTS, *FUNCTIONS}


@dataclass(frozen=True)
class MeshField:
    name: str


@dataclass(frozen=True)
class RegionValues:
    values: dict[str, float]


Datum = float | AgeTable | MeshField | RegionValues
Data = Mapping[str, Datum]


def constant(value: Any, data: Data | None = None) -> float:
    """A number, or an expression in numbers and named constants."""
    if isinstance(value, str):
        known = {name: datum for name, datum in (data or {}).items() if isinstance(datum, float)}
        expression = Expression(value)
        for name in sorted(expression.names - set(known)):
            hint = f"; {suggest(name, known)}" if known else ', such as 0.5 or "1/12"'
            raise InputError(f"must be a number and cannot depend on {name!r}{hint}")
        value = float(expression(known))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise InputError(f'must be a number, such as 0.5 or "1/12", not {value!r}')
    try:
        return float(value)
    except OverflowError:
        raise InputError("the number is too large; check it") from None


def parse_datum(given: Any, key: str) -> Datum:
    if isinstance(given, AgeTable):
        return given
    if not isinstance(given, Mapping):
        return constant(given)
    refuse_unknown(given, ("table", "column", "encoding", "field", "regions"), key)
    if "table" in given and not {"field", "regions"} & set(given):
        return read_table(given["table"], given.get("column"), encoding=given.get("encoding"))
    if set(given) == {"field"}:
        return MeshField(str(given["field"]))
    if set(given) == {"regions"} and isinstance(given["regions"], Mapping):
        return RegionValues({str(name): constant(value) for name, value in given["regions"].items()})
    raise InputError('give one of { table = "f.csv", column = "c" }, { field = "name" } or { regions = { name = 1 } }')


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
