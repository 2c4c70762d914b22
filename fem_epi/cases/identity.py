"""Turns settings into plain values that are equal when, as far as can be told, the settings are."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from functools import partial
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np

from fem_epi.cases.probing import Probe
from fem_epi.core.arrays import digest
from fem_epi.core.calendar import ISO_DATE, as_moment
from fem_epi.core.errors import InputError
from fem_epi.data.dating import are_dates
from fem_epi.data.expressions.expression import constant
from fem_epi.data.maps.map import Map
from fem_epi.data.named import parse_datum
from fem_epi.data.settings import Settings
from fem_epi.data.tables.age_table import AgeTable, table_from
from fem_epi.data.timed.axis import Timed
from fem_epi.data.timed.series import is_series
from fem_epi.operators.coupling.visits import commuter_table
from fem_epi.operators.space import Space


def hashed(contents: bytes | str) -> str:
    return "#" + hashlib.sha256(contents.encode() if isinstance(contents, str) else contents).hexdigest()[:16]


def identity(value: Any, probe: Probe | None = None) -> Any:
    """What is too large to show is a hash that starts with `#`. `probe` gives averages of a function's values."""
    if isinstance(value, Mapping) and {"table", "share"} <= set(value):
        keys = {name: each for name, each in value.items() if name != "table"}
        return identity(keys, probe) | {"table": hashed(commuter_table(value, "parameters.visits").text)}
    if isinstance(value, Mapping) and probe and ("raster" in value or ("table" in value and is_series(value))):
        return of_datum(parse_datum(probe.model._dated(value, "data.entry"), "data"), probe.space, probe.end_time)
    if isinstance(value, Mapping) and "table" in value and not is_series(value):
        if unit := value.get("age_unit"):
            return [identity({**value, "age_unit": None}), unit]
        value = table_from(value, "data")
    if isinstance(value, AgeTable):
        return "#" + digest(value.values, value.axes[0].lowers)
    if isinstance(value, Space):
        return value.fingerprint()
    if isinstance(value, Mapping):
        return {str(name): identity(each, probe) for name, each in value.items()}
    if isinstance(value, np.ndarray) and value.size > 100 and value.dtype.kind in "fiub":
        return "#" + digest(value)
    if isinstance(value, list | tuple | range | np.ndarray) or are_dates(value):
        return [identity(each, probe) for each in (np.atleast_1d(value) if isinstance(value, np.ndarray) else value)]
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, date | np.datetime64) or (isinstance(value, str) and ISO_DATE.fullmatch(value)):
        with suppress(InputError):
            return as_moment(value).isoformat()
    if isinstance(value, str | Real):
        try:
            number = constant(value)
        except InputError:
            return "".join(str(value).split())
        return number if np.isfinite(number) else str(number)
    code = hashed(repr(_function_parts(value, 3)))
    return {"code": code, "averages": probe(value)} if probe and callable(value) else code


def _function_parts(value: Any, depth: int) -> Any:
    """A function's code and the numbers and arrays that it refers to, but no address, so that a new process agrees."""
    if isinstance(value, partial):
        return [_function_parts(each, depth) for each in (value.func, *value.args, *value.keywords.values())]
    if isinstance(value, CodeType):
        return [
            value.co_code,
            value.co_names,
            value.co_varnames,
            [_function_parts(each, depth) for each in value.co_consts],
        ]
    if isinstance(value, str | Real | AgeTable) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiub"):
        return identity(value)
    if depth and isinstance(value, list | tuple | dict):
        return [_function_parts(each, depth - 1) for each in (value.values() if isinstance(value, dict) else value)]
    if not (depth and hasattr(value, "__code__")):
        return getattr(value, "__name__", type(value).__name__)
    used = [value.__globals__[name] for name in value.__code__.co_names if name in value.__globals__]
    used += [cell.cell_contents for cell in value.__closure__ or ()] + list(value.__defaults__ or ())
    return [_function_parts(value.__code__, depth), [_function_parts(each, depth - 1) for each in used]]


def of_settings(settings: Settings, probe: Probe) -> dict[str, Any]:
    """By dotted key, with the defaults filled in."""
    declared = settings.declared.items()
    return {
        f"{settings.section}.{name}": identity(settings.given.get(name, each.default), probe) for name, each in declared
    }


def of_datum(datum: Any, space: Space | None, end_time: float | None = None) -> Any:
    """One that follows time is known by its values up to the `end_time` of a run."""
    if isinstance(datum, Map | Timed):
        try:
            if isinstance(datum, Timed):
                sites = space._pointwise.sites if space else None
                return None if datum.follows_place and not sites else "#" + datum.fingerprint(sites, end_time)
            return space and "#" + digest(datum.on(space._pointwise.sites))
        except InputError:
            return None  # It is refused if a rate uses it.
    return identity(datum)
