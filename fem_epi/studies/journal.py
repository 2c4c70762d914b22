"""The finished points of a sweep, kept in its folder so that it can be resumed."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from fem_epi.cases.case import Case
from fem_epi.cases.identity import hashed, identity
from fem_epi.cases.portable import with_paths
from fem_epi.cases.recording import settings_of, state_digest
from fem_epi.cases.result import Result
from fem_epi.core.errors import InputError
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.record import require_known_format, require_same, same
from fem_epi.studies.points import FAILED, Parcel
from fem_epi.studies.sweep_table import Sweep

JOURNAL, TABLE = "sweep.json", "sweep.csv"


class Journal:
    """Finished points are known by their settings, so a resumed sweep may have more values than the first.

    `case_at` gives the case of a point by its number, and `varied` are the dotted keys.
    """

    def __init__(
        self,
        folder: Folder,
        parcels: Mapping[int, Parcel],
        case_at: Callable[[int], Case],
        varied: list[str],
        resume: bool,
    ) -> None:
        self._folder, self._case_at = folder, case_at
        self._names = {number: hashed(json.dumps(_settings(each), sort_keys=True)) for number, each in parcels.items()}
        first = _settings(next(iter(parcels.values()))) if parcels else {}
        self._fixed = {key: value for key, value in first.items() if not any(each.startswith(key) for each in varied)}
        self._points: dict[str, Any] = {}
        self._noted: set[int] = set()
        if resume and (path := folder.path / JOURNAL).exists():
            saved = store.read_json(path)
            require_known_format(saved, path, settings=dict, points=dict)
            if not all(isinstance(each, dict) and "status" in each for each in saved["points"].values()):
                raise store.damaged(path)
            require_same(saved["settings"], self._fixed, folder.path)
            self._points = saved["points"]

    def finished(self) -> dict[int, dict[str, Any]]:
        """A point whose functions now have other values is not among them, and so is solved again."""
        found = {number: dict(self._points[name]) for number, name in self._names.items() if name in self._points}
        kept = {
            number: each for number, each in found.items() if same(each.pop("functions", {}), self._functions(number))
        }
        self._noted |= set(kept)
        return kept

    def save(self, outcomes: Mapping[int, dict[str, Any]], study: Sweep) -> None:
        for number in [number for number in outcomes if number not in self._noted]:
            if outcomes[number]["status"] != FAILED:
                self._points[self._names[number]] = outcomes[number] | {"functions": self._functions(number)}
            self._noted.add(number)
        store.write_json(
            self._folder, JOURNAL, {"format": store.FORMAT, "settings": self._fixed, "points": self._points}
        )
        columns = study.columns
        store.write_rows(self._folder, TABLE, columns, (map(row.get, columns) for row in study.rows))

    def _functions(self, number: int) -> dict[str, Any]:
        """The settings that hold Python functions, by their values; a point's name has only their code."""
        case = self._case_at(number)
        keys = [
            f"{section}.{name}"
            for section in ("parameters", "initial")
            for name, value in case.section(section).items()
            if _holds_function(value)
        ]
        try:
            problem = case.problem() if keys else None
            settings = settings_of(problem, problem.numerics.end_time) if problem else {}
        except InputError as error:  # One of its files has gone since it was packed.
            return {"unknown": str(error)}
        return {key: settings.get(key) for key in keys}


def _holds_function(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return any(map(_holds_function, value.values() if isinstance(value, Mapping) else value))
    return callable(value)


def _settings(parcel: Parcel) -> dict[str, Any]:
    """By dotted key, with the contents of files in place of their names."""
    document, files = parcel
    flat: dict[str, Any] = {}
    for name, part in with_paths(document, lambda key, path: hashed(files.get(path, b""))).items():
        flat |= {f"{name}.{key}": value for key, value in part.items()} if isinstance(part, Mapping) else {name: part}
    if isinstance(flat.get("initial.result"), Result):
        flat["initial.result"] = state_digest(flat["initial.result"].state)
    return {key: identity(_untabled(value)) for key, value in flat.items() if not key.startswith("output.")}


def _untabled(value: Any) -> Any:
    """Its table is a hash by now, and not a file to read."""
    if isinstance(value, Mapping):
        return [[name, _untabled(each)] for name, each in sorted(value.items(), key=lambda item: str(item[0]))]
    return [_untabled(each) for each in value] if isinstance(value, list) else value
