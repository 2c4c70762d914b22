"""The keys that a fit may change, and the variables in which it changes them."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

from fem_epi.cases.case import STUDY_SECTIONS, Case
from fem_epi.cases.keys import key_parts, split_assignment
from fem_epi.cases.problem import Problem
from fem_epi.core.calendar import ISO_DATE
from fem_epi.core.errors import InputError, blame, suggest
from fem_epi.data.dating import with_times
from fem_epi.data.expressions.expression import constant

Free = str | Iterable[str] | Mapping[str, tuple[Any, Any] | None]
# The steps divide these, or these do not describe the disease.
FIXED = (
    "parameters.max_age",
    "parameters.period",
    "numerics.",
    "output.",
    "wave.",
    "mesh.size",
    "model",
    "task",
    "calendar",
    *STUDY_SECTIONS,
)


@dataclass(frozen=True)
class FreeKey:
    """`name` is as the user gave it, and `key` dotted in full. A positive one is fitted by its logarithm,
    unless it `is_date`.
    """

    name: str
    key: str
    start: float
    low: float
    high: float
    is_date: bool = False

    @property
    def is_logarithmic(self) -> bool:
        return self.low >= 0 and self.start > 0 and not self.is_date

    def variable(self, value: float) -> float:
        """0 at the start, and of order 1 for a large change."""
        if self.is_logarithmic:
            return math.log(value / self.start) if value > 0 else -math.inf
        return (value - self.start) / self._unit

    def value(self, variable: float) -> float:
        value = self.start * math.exp(min(variable, 700)) if self.is_logarithmic else self.start + variable * self._unit
        return min(max(value, self.low), self.high)

    def slope(self, variable: float) -> float:
        return self.value(variable) if self.is_logarithmic else self._unit

    @property
    def _unit(self) -> float:
        return abs(self.start) or min(1.0, (self.high - self.low) / 2)


def free_keys(free: Free, case: Case, problem: Problem) -> list[FreeKey]:
    if not isinstance(free, Iterable) or not (entries := [free] if isinstance(free, str) else list(free)):
        raise InputError('must name the keys to fit, as in ["data.beta", "data.gamma=0.1:10"]', "free")
    pairs = free.items() if isinstance(free, Mapping) else map(_split, entries)
    keys = [key for name, bounds in pairs for key in _free_keys(name, bounds, case, problem)]
    if len({each.key for each in keys}) < len(keys):
        raise InputError("names a key twice; give each once", "free")
    return keys


def _split(text: Any) -> tuple[str, Any]:
    if not isinstance(text, str):
        raise InputError(f'{text!r} is not a key; write "data.beta", or with bounds "data.beta=0.1:10"', "free")
    name, bounds = split_assignment(text)
    return name, None if bounds is None else [end.strip() or None for end in bounds.split(":")]


def _free_keys(name: str, bounds: Any, case: Case, problem: Problem) -> list[FreeKey]:
    """A key that ends in `.regions` stands for one in each region of the mesh. A constant is the start of them all."""
    key = case.full_key(name)
    whole, _, last = key.rpartition(".")
    if last != "regions" or len(key_parts(key)) < 3:
        return [_free_key(name, key, None, bounds, case, problem)]
    with blame(key):
        if not problem.mesh or not problem.mesh.regions:
            raise InputError(f"needs a mesh with regions; give one, or free {whole} alone")
        given = _given(case, problem, whole)
        values = given.get("regions") if isinstance(given, Mapping) else {"default": given}
        if not isinstance(values, Mapping):
            raise InputError(f"cannot be fitted by region; give {whole} as a number, or as {{ regions = {{ ... }} }}")
        starts = {region: values.get(region, values.get("default")) for region in problem.mesh.regions}
        if lacking := [region for region, start in starts.items() if start is None]:
            raise InputError(f"has no value to start from in {lacking[0]}; give one, or a default")
    parts = {region: f'"{region}"' if re.search(r"[.\[]|^'", region) else region for region in starts}
    return [
        _free_key(f"{name}.{parts[region]}", f"{key}.{parts[region]}", start, bounds, case, problem)
        for region, start in starts.items()
    ]


def _free_key(name: str, key: str, given: Any, bounds: Any, case: Case, problem: Problem) -> FreeKey:
    def number(value: Any) -> float:
        return constant(with_times(value, "data.time", problem.model.calendar), problem.model.data)

    with blame(key):
        if key.startswith(FIXED):
            raise InputError(
                "cannot be fitted or drawn, since it sets how the problem is solved; name a rate or a constant"
            )
        if key.startswith("data.") and key_parts(key)[1] in problem.model.data.keys() - problem.data_in_use():
            raise InputError("is used by no rate, so it has no effect; check its name")
        try:
            start = number(given := _given(case, problem, key) if given is None else given)
        except InputError as error:
            cure = f"Free {key}.regions" if isinstance(given, Mapping) and "regions" in given else None
            raise InputError(
                f"cannot be fitted or drawn: {error.message}. {cure or 'Free a number, such as a constant in [data]'}"
            ) from None
        is_date = isinstance(given, date) or (isinstance(given, str) and bool(ISO_DATE.fullmatch(given)))
        if bounds is None:
            return FreeKey(name, key, start, 0.0 if start >= 0 and not is_date else -math.inf, math.inf, is_date)
        if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise InputError("has bounds that are not a pair; write them as LOW:HIGH, as in 0.1:10")
        low, high = (
            far if end is None else number(end) for end, far in zip(bounds, (-math.inf, math.inf), strict=True)
        )
        if not low <= start <= high or low == high:
            raise InputError(f"starts at {start:g}, which must lie within its bounds {low:g} to {high:g}; change one")
    return FreeKey(name, key, start, low, high, is_date)


def _given(case: Case, problem: Problem, key: str) -> Any:
    value: Any = case.document
    parts = key_parts(key)
    for part in parts:
        if isinstance(value, list | tuple) and part.isdecimal() and int(part) < len(value):
            value = value[int(part)]
        elif isinstance(value, Mapping) and part in value:
            value = value[part]
        elif parts[0] == "parameters" and len(parts) == 2:
            return problem.model.declared[parts[1]].default
        elif parts[-2:-1] == ["regions"] and part is parts[-1] and isinstance(value, Mapping) and "default" in value:
            return value["default"]
        else:
            raise InputError(f"the case has no such key; {suggest(part, value if isinstance(value, Mapping) else ())}")
    return value
