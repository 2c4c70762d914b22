"""The keys that say how a table is read, checked and made plain."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from os import PathLike
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.core.text import OTHER_MARK
from fem_epi.data.expressions.expression import constant, shown


@dataclass(frozen=True)
class TableKeys:
    column: str | None = None
    where: dict[str, str | float] | None = None
    ages: str | list[str] | None = None
    outside: float | None = None
    bands: float | list[float] | None = None
    encoding: str | None = None
    thousands: str | None = None
    sheet: str | int | None = None
    age_unit: str | None = None


def parse_keys(
    path: Any, column: Any, where: Any, ages: Any, outside: Any, bands: Any, encoding: Any, thousands: Any, sheet: Any
) -> TableKeys:
    if not isinstance(path, str | PathLike):
        raise InputError(f"table must be a path in quotes, not {shown(path)}")
    if encoding is not None and not (isinstance(encoding, str) and encoding.isprintable()):
        raise InputError(f'encoding must be a name such as "cp1250", not {shown(encoding)}')
    return TableKeys(
        None if column is None else _heading(column, "column"),
        None if where is None else parse_where(where),
        None if ages is None else _ages(ages),
        None if outside is None else _finite(outside, "outside must be a number, such as 0"),
        None if bands is None else _bands(bands),
        encoding,
        parse_thousands(thousands),
        parse_sheet(sheet),
    )


def parse_sheet(sheet: Any) -> str | int | None:
    if isinstance(sheet, bool) or not isinstance(sheet, str | int | None):
        raise InputError(f"sheet must be a sheet's name in quotes, or its number from 1, not {shown(sheet)}")
    return sheet


def parse_thousands(mark: Any) -> str | None:
    if mark is not None and not (isinstance(mark, str) and mark in OTHER_MARK):
        raise InputError(f'thousands must be "." or ",", not {shown(mark)}; spaces and apostrophes need no key')
    return mark


def parse_where(where: Any) -> dict[str, str | float]:
    rule = 'where must give one value for each heading, as in { Sex = "Female", Year = 2019 }'
    if not isinstance(where, Mapping):
        raise InputError(f"{rule}, not {shown(where)}")
    values = {
        _heading(name, "a key of where"): str(value) if isinstance(value, str | bool | date) else _finite(value, rule)
        for name, value in where.items()
    }
    return {
        name: int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value
        for name, value in values.items()
    }


def _finite(value: Any, rule: str) -> float:
    try:
        if math.isfinite(number := constant(value)):
            return number
    except InputError:
        pass
    raise InputError(f"{rule}, not {shown(value)}")


def _heading(value: Any, key: str) -> str:
    """A year that heads a column may be given as a number."""
    return value if isinstance(value, str) else f"{_finite(value, f'{key} must be a heading in quotes'):.15g}"


def _ages(ages: Any) -> str | list[str]:
    if isinstance(ages, list | tuple) and len(ages) == 2:
        return [_heading(each, "each of ages") for each in ages]
    return _heading(ages, "ages")


def _bands(bands: Any) -> float | list[float]:
    rule = "bands must be one positive width, such as 5, or rising lower ends, such as [0, 20, 60]"
    if isinstance(bands, list | tuple | range) or (isinstance(bands, np.ndarray) and bands.ndim):
        lowers = [_finite(each, rule) for each in bands[:100_000]]
        if lowers and lowers[0] >= 0 and all(low < high for low, high in pairwise(lowers)):
            return lowers
    elif 0 < (width := _finite(bands, rule)) < 1e100:
        return width
    raise InputError(f"{rule}, not {shown(bands)}")
