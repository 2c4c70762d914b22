"""The finished points of a sweep or of scenarios, kept in its folder so that it can be resumed."""

import json
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from fem_epi.cases.case import Case
from fem_epi.cases.identity import hashed, identity
from fem_epi.cases.portable import with_paths
from fem_epi.cases.recording import settings_of, state_digest
from fem_epi.cases.result import Result
from fem_epi.core.errors import InputError
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.progress import Progress
from fem_epi.results.record import require_known_format, require_same, same
from fem_epi.studies.cluster import ClusterError
from fem_epi.studies.points import FAILED, Parcel, Solver
from fem_epi.studies.workers import Workers


class Journal:
    """Finished points are known by their settings, so a resumed sweep may have more values than the first.

    `case_at` gives the case of a point by its number, and `varied` are the dotted keys. The arrays among a point's
    outcome are kept in files of their own.
    """

    def __init__(
        self,
        folder: Folder,
        name: str,
        parcels: Mapping[int, Parcel],
        case_at: Callable[[int], Case],
        varied: list[str],
        resume: bool,
    ) -> None:
        self._folder, self._name, self._case_at = folder, name, case_at
        self._names = {number: hashed(json.dumps(_settings(each), sort_keys=True)) for number, each in parcels.items()}
        first = _settings(next(iter(parcels.values()))) if parcels else {}
        self._fixed = {key: value for key, value in first.items() if not any(each.startswith(key) for each in varied)}
        self._points: dict[str, Any] = {}
        self._noted: set[int] = set()
        if resume and (path := folder.path / name).exists():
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
        for number, outcome in list(kept.items()):
            try:
                outcome |= {
                    name: np.load(self._folder.path / self._file(number, name)) for name in outcome.pop("arrays", ())
                }
            except (OSError, ValueError, EOFError):
                del kept[number]
        self._noted |= set(kept)
        return kept

    def save(self, outcomes: Mapping[int, dict[str, Any]]) -> None:
        for number in [number for number in outcomes if number not in self._noted]:
            if (outcome := outcomes[number])["status"] != FAILED:
                arrays = [name for name, value in outcome.items() if isinstance(value, np.ndarray)]
                for name in arrays:
                    with self._folder.writing(self._file(number, name)) as path, path.open("wb") as file:
                        np.save(file, outcome[name])
                rest = {name: value for name, value in outcome.items() if name not in arrays}
                rest |= {"arrays": arrays} if arrays else {}
                self._points[self._names[number]] = rest | {"functions": self._functions(number)}
            self._noted.add(number)
        store.write_json(
            self._folder, self._name, {"format": store.FORMAT, "settings": self._fixed, "points": self._points}
        )

    def _file(self, number: int, name: str) -> str:
        return f"runs/{self._names[number][1:]}-{name}.npy"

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


def solve_all(
    parcels: Mapping[int, Parcel],
    outcomes: dict[int, dict[str, Any]],
    workers: Workers,
    solve: Solver,
    bar: Progress,
    save: Callable[[], object],
    folder: Folder | None,
) -> None:
    """Adds the missing outcomes. Those that are finished are saved, whatever stops it."""
    waiting = {number: parcel for number, parcel in parcels.items() if number not in outcomes}
    size, saved_at = len(waiting) + len(outcomes), 0.0
    try:
        with closing(workers.run(waiting, solve)) as finishing:
            for number, outcome in finishing:
                outcomes[number] = outcome
                bar("points", len(outcomes), size)
                # Rewriting the files takes longer as they grow, so a large study does it less often.
                if time.monotonic() > saved_at + 1e-3 * max(len(outcomes) - 100, 0):
                    save()
                    saved_at = time.monotonic()
    except (KeyboardInterrupt, ClusterError) as error:
        if len(outcomes) > size - len(waiting):
            save()
        if isinstance(error, KeyboardInterrupt):
            raise
        kept = (
            f", and go on with --out {folder.path} --resume"
            if folder
            else "; with `out`, `resume` could go on from there"
        )
        raise InputError(f"{error.message}{kept} ({len(outcomes)} points are finished)", error.key) from None
    finally:
        bar.close()
    save()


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
