"""The points of a sweep: the keys and values that it varies, and one point with all its files."""

import math
import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations, islice
from pathlib import Path
from typing import Any

from fem_epi.cases.case import SECTIONS, Case
from fem_epi.cases.keys import key_parts
from fem_epi.cases.portable import unpacked
from fem_epi.cases.result import Result, load
from fem_epi.core.checks import described, require_plain
from fem_epi.core.errors import InputError, blame, suggest
from fem_epi.core.memory import require_memory

# All points are packed before the first is solved, which takes about a minute for so many.
POINT_LIMIT = 100_000
BYTES_PER_POINT = 2e4
MESH_SOURCES = (["mesh", "file"], ["mesh", "outline"], ["mesh", "shape"])
FAILED = "failed"
Parcel = tuple[Mapping[str, Any], Mapping[str, bytes]]
Solver = Callable[[Parcel], dict[str, Any]]
Outcomes = Generator[tuple[int, dict[str, Any]], None, None]


def checked_axes(case: Case, vary: Any) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping):
        raise InputError(f'must map keys to their values, as in {{"recovery": [1, 2]}}, not {described(vary)}', "vary")
    for name in SECTIONS:
        case.section(name)
    paths = {key: key_parts(case.full_key(key)) for key in vary}
    axes = {key: _listed(key, values) for key, values in vary.items()}
    size = math.prod(map(len, axes.values()))
    if size > POINT_LIMIT:
        raise InputError(f"makes more than {POINT_LIMIT:,} points; vary fewer values, or split the sweep", "vary")
    require_memory(BYTES_PER_POINT * size, f"a sweep of {size} points", "vary fewer values", "vary")
    for (first, earlier), (second, later) in combinations(paths.items(), 2):
        if earlier[: len(later)] == later or (earlier in MESH_SOURCES and later in MESH_SOURCES):
            raise InputError(f"would replace {first}, which is varied too; list all the values under one key", second)
    _require_effect(case, axes, paths)
    return axes


def _listed(key: str, values: Any) -> list[Any]:
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping) and getattr(values, "ndim", 1) != 0
    listed = list(islice(values, POINT_LIMIT + 1)) if is_list else []
    if not listed:
        raise InputError("needs a list of values to vary over", key)
    require_plain(listed, key)
    return [value.item() if getattr(value, "ndim", None) == 0 else value for value in listed]


def _require_effect(case: Case, axes: Mapping[str, list[Any]], paths: Mapping[str, list[str]]) -> None:
    """A datum counts as used if the case, or any value that another key takes, reads it."""
    data = {key: path[1] for key, path in paths.items() if path[0] == "data" and len(path) > 1}
    if not data:
        return
    first = case.changed({key: values[0] for key, values in axes.items()})
    used = first.data_in_use()
    for key in [key for key in axes if key not in data]:
        for value in axes[key][1:]:
            used |= set() if isinstance(value, float) else first.changed({key: value}).data_in_use()
    for key, name in data.items():
        if name not in used:
            cure = suggest(name, sorted(used)) if used else "write it into a parameter"
            raise InputError(f"is used by no rate, so all points would be alike; {cure}", key)


def failure(reason: object) -> dict[str, Any]:
    return {"status": FAILED, "reason": str(reason)}


def _summary(document: dict[str, Any]) -> dict[str, Any]:
    return Case(document).problem().solve(progress=False, keep_frames=False).summary


def solve_point(parcel: Parcel, solve: Callable[[dict[str, Any]], dict[str, Any]] = _summary) -> dict[str, Any]:
    """The summary, or whatever else `solve` makes of the case; or why there is none."""
    try:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                return solve(unpacked(*parcel, Path(scratch)))
            except InputError as error:
                return failure(str(error).replace(str(Path(scratch, "inputs")) + os.sep, ""))
    except Exception as error:  # One point must not end the sweep.
        return failure(f"{type(error).__name__}: {error}")


def with_initial_in_hand(case: Case) -> Case:
    """A worker cannot open an earlier result, so its state is sent along."""
    given = case.section("initial").get("result")
    if given is None:
        return case
    with blame("initial.result"):
        earlier = given if isinstance(given, Result) else load(given)
    bare = replace(earlier, frames=[], _state=partial(dict, earlier.state), _record=dict, _checkpoint=dict)  # type: ignore[arg-type]
    return case.changed({"initial.result": bare})
