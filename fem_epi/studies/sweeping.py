"""Runs a case over a grid of values."""

import json
import math
import time
from collections.abc import Iterable, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from fem_epi.cases.case import Case
from fem_epi.cases.identity import hashed, identity
from fem_epi.cases.portable import packed, with_paths
from fem_epi.cases.result import Result, load
from fem_epi.core.arrays import digest
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.progress import Progress
from fem_epi.results.record import require_known_format, require_same
from fem_epi.studies.subject import as_case
from fem_epi.studies.sweep_table import Sweep
from fem_epi.studies.workers import FAILED, Parcel, Workers, failure

JOURNAL = "sweep.json"


def sweep(
    subject: Any,
    model: Any = None,
    space: Any = None,
    *,
    vary: Mapping[str, Iterable[Any]],
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Runs every combination of the values in `vary`, in `workers` local processes or on a Dask `scheduler`.

    `subject` is a case file, or a task such as `fem_epi.threshold` with its model, space and options. A key is dotted,
    or a bare parameter or option, or `"space"`.
    """
    case = as_case(subject, model, space, options)
    return run_sweep(case, vary, Workers(workers, scheduler), out, resume, overwrite, progress)


def run_sweep(
    case: Case,
    vary: Mapping[str, Iterable[Any]],
    workers: Workers,
    out: str | Path | None,
    resume: bool,
    overwrite: bool,
    progress: bool | None,
) -> Sweep:
    axes = {key: _listed(key, values) for key, values in vary.items()}
    size, varied = math.prod(map(len, axes.values())), [case.full_key(key) for key in axes]
    require_memory(2e4 * size, f"a sweep of {size:.3g} points", "vary fewer values", "vary")
    case = _with_initial_in_hand(case)
    contents: dict[bytes, bytes] = {}
    parcels, outcomes = {}, {}
    for number, values in enumerate(product(*axes.values())):
        try:
            document, files = packed(case.changed(dict(zip(axes, values, strict=True))).document)
            # Points share one copy of each file.
            parcels[number] = document, {name: contents.setdefault(data, data) for name, data in files.items()}
        except InputError as error:
            outcomes[number] = failure(error)
    with (
        nullcontext()
        if out is None
        else Folder(out, (JOURNAL, "sweep.csv"), resume=resume, overwrite=overwrite) as folder
    ):
        journal = _Journal(folder, parcels, varied, resume)
        outcomes |= journal.finished()
        study, bar, saved_at = partial(Sweep.of, axes, outcomes), Progress(progress), 0.0
        try:
            with closing(workers.run({k: parcel for k, parcel in parcels.items() if k not in outcomes})) as finishing:
                for number, outcome in finishing:
                    outcomes[number] = outcome
                    bar("points", len(outcomes), size)
                    # Rewriting the files takes longer as they grow, so a large sweep does it less often.
                    if time.monotonic() > saved_at + 1e-3 * max(len(outcomes) - 100, 0):
                        journal.save(outcomes, study())
                        saved_at = time.monotonic()
        except KeyboardInterrupt:
            journal.save(outcomes, study())
            raise
        finally:
            bar.close()
        result = study()
        journal.save(outcomes, result)
        if folder and len(axes) <= 2 and (case.document.get("output") or {}).get("pictures", True) and result.shown():
            from fem_epi.plots.pictures import to_file

            result.warnings.extend(to_file(folder, "sweep.png", result.draw))
    return result


def _listed(key: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or not (listed := list(values)):
        raise InputError("needs a list of values to vary over", key)
    return [value.item() if getattr(value, "ndim", None) == 0 else value for value in listed]


def _with_initial_in_hand(case: Case) -> Case:
    """A worker cannot open an earlier result, so its state is sent along."""
    given = (case.document.get("initial") or {}).get("result")
    if given is None:
        return case
    earlier = given if isinstance(given, Result) else load(given)
    bare = replace(earlier, frames=[], _state=partial(dict, earlier.state), _record=dict, _checkpoint=dict)  # type: ignore[arg-type]
    return case.changed({"initial.result": bare})


def _settings(parcel: Parcel) -> dict[str, Any]:
    """By dotted key, with the contents of files in place of their names."""
    document, files = parcel
    flat: dict[str, Any] = {}
    for name, part in with_paths(document, lambda key, path: hashed(files.get(path, b""))).items():
        flat |= {f"{name}.{key}": value for key, value in part.items()} if isinstance(part, Mapping) else {name: part}
    if isinstance(flat.get("initial.result"), Result):
        flat["initial.result"] = "#" + digest(*flat["initial.result"].state.values())
    return {key: identity(_untabled(value)) for key, value in flat.items() if not key.startswith("output.")}


def _untabled(value: Any) -> Any:
    """Its table is a hash by now, and not a file to read."""
    if isinstance(value, Mapping):
        return [[name, _untabled(each)] for name, each in sorted(value.items())]
    return [_untabled(each) for each in value] if isinstance(value, list) else value


class _Journal:
    """Finished points are known by their settings, so a resumed sweep may have more values than the first."""

    def __init__(self, folder: Folder | None, parcels: Mapping[int, Parcel], varied: list[str], resume: bool) -> None:
        self._folder = folder
        settings = {number: _settings(parcel) for number, parcel in parcels.items()} if folder else {}
        self._names = {number: hashed(json.dumps(each, sort_keys=True)) for number, each in settings.items()}
        first = next(iter(settings.values()), {})
        self._fixed = {key: value for key, value in first.items() if not any(each.startswith(key) for each in varied)}
        self._points: dict[str, Any] = {}
        if folder and resume and (path := folder.path / JOURNAL).exists():
            saved = store.read_json(path)
            require_known_format(saved, path)
            require_same(saved["settings"], self._fixed, folder.path)
            self._points = saved["points"]

    def finished(self) -> dict[int, dict[str, Any]]:
        return {number: self._points[name] for number, name in self._names.items() if name in self._points}

    def save(self, outcomes: Mapping[int, dict[str, Any]], study: Sweep) -> None:
        if self._folder:
            self._points |= {self._names[number]: each for number, each in outcomes.items() if each["status"] != FAILED}
            store.write_json(
                self._folder, JOURNAL, {"format": store.FORMAT, "settings": self._fixed, "points": self._points}
            )
            store.write_rows(
                self._folder, "sweep.csv", study.columns, (map(row.get, study.columns) for row in study.rows)
            )
