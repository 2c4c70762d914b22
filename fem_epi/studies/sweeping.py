"""Runs a case over a grid of values."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from fem_epi.cases.case import Case
from fem_epi.cases.portable import packed
from fem_epi.cases.result import Result, load
from fem_epi.cases.tasks import Initial, Options
from fem_epi.core.errors import InputError, blame
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.results.folder import Folder
from fem_epi.results.progress import Progress
from fem_epi.studies.cluster import ClusterError
from fem_epi.studies.journal import JOURNAL, TABLE, Journal
from fem_epi.studies.points import Parcel, checked_axes, failure
from fem_epi.studies.subject import as_case
from fem_epi.studies.sweep_table import Sweep
from fem_epi.studies.workers import Workers

Vary = Mapping[str, Iterable[Any]]


class Running(TypedDict, total=False):
    out: str | Path | None
    resume: bool
    overwrite: bool
    workers: int | None
    scheduler: str | None
    progress: bool | None


class SweepKeywords(Running, Options, total=False):
    initial: Initial | None


@overload
def sweep(
    subject: str | Path,
    *,
    vary: Vary,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep: ...


@overload
def sweep(
    subject: Callable[..., Result] | str,
    model: Model,
    space: Space | Mesh | None = None,
    *,
    vary: Vary,
    **options: Unpack[SweepKeywords],
) -> Sweep: ...


def sweep(
    subject: Any,
    model: Any = None,
    space: Any = None,
    *,
    vary: Vary,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Runs every combination of the values in `vary`, and tabulates the figures.

    Args:
        subject: A case file, or a task such as `fem_epi.threshold`.
        model: For a task, its model.
        space: For a task, its space, if it needs one.
        vary: The values of each key, in the model's units. A key is dotted, or a bare parameter, constant or option,
            or `"space"`.
        out: A folder for `sweep.csv`, the plot and the finished points.
        resume: Whether to skip the points that are finished in `out`.
        overwrite: Whether to replace the sweep in `out`.
        workers: The local processes; by default one for each core.
        scheduler: The address of a Dask scheduler to use instead.
        progress: Whether to show a bar; by default, in a terminal or a notebook.
        options: A task's options and `initial`, or changes to the case file by key.

    Example:
        >>> sir = fe.InfectionAge(max_age="inf", susceptible_diffusion=0, infected_diffusion=1, transmission=2,
        ...                       recovery=1)
        >>> table = fe.sweep(fe.threshold, sir, vary={"recovery": [0.5, 1, 4]}, workers=1)
        >>> table["r0"].round(6).tolist()
        [4.0, 2.0, 0.5]
    """
    case = as_case(subject, model, space, options)
    return run_sweep(case, vary, Workers(workers, scheduler), out, resume, overwrite, progress)


def run_sweep(
    case: Case,
    vary: Vary,
    workers: Workers,
    out: str | Path | None,
    resume: bool,
    overwrite: bool,
    progress: bool | None,
) -> Sweep:
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need a folder; give `out`")
    axes, inputs = checked_axes(case, vary), case.inputs()
    case_at = partial(_case_at, _with_initial_in_hand(case.without_studies()), axes)
    parcels, outcomes = _packed(case_at, math.prod(map(len, axes.values())), inputs)
    handling: Any = {"resume": resume, "overwrite": overwrite, "inputs": inputs}
    with nullcontext() if out is None else Folder(out, (JOURNAL, TABLE), **handling) as folder:
        journal = Journal(folder, parcels, case_at, [case.full_key(key) for key in axes], resume) if folder else None
        outcomes |= journal.finished() if journal else {}
        try:
            _solve(parcels, outcomes, axes, workers, journal, Progress(progress))
        except ClusterError as error:
            kept = f", and go on with --out {out} --resume" if out else "; with `out`, `resume` could go on from there"
            raise InputError(f"{error.message}{kept} ({len(outcomes)} points are finished)", error.key) from None
        result = Sweep.of(axes, outcomes)
        if folder and len(axes) in (1, 2) and case.section("output").get("pictures", True) and result.shown():
            from fem_epi.plots.pictures import to_file

            result.warnings.extend(to_file(folder, "sweep.png", result.draw))
    return result


def _case_at(case: Case, axes: Mapping[str, list[Any]], number: int) -> Case:
    """The last key changes fastest."""
    places = np.unravel_index(number, [len(values) for values in axes.values()])
    return case.changed({key: values[place] for (key, values), place in zip(axes.items(), places, strict=True)})


def _packed(
    case_at: Callable[[int], Case], size: int, inputs: list[Path]
) -> tuple[dict[int, Parcel], dict[int, dict[str, Any]]]:
    """The points with their files, and the failures of those that have none. Adds the files to `inputs`."""
    contents: dict[bytes, bytes] = {}
    parcels: dict[int, Parcel] = {}
    failures, seen = {}, set()
    for number in range(size):
        try:
            case = case_at(number)
            document, files = packed(case.document)
        except InputError as error:
            failures[number] = failure(error)
            continue
        # Points share one copy of each file.
        parcels[number] = document, {name: contents.setdefault(data, data) for name, data in files.items()}
        if (these := tuple(parcels[number][1].items())) not in seen:
            seen.add(these)
            inputs += case.inputs()
    return parcels, failures


def _solve(
    parcels: Mapping[int, Parcel],
    outcomes: dict[int, dict[str, Any]],
    axes: dict[str, list[Any]],
    workers: Workers,
    journal: Journal | None,
    bar: Progress,
) -> None:
    """Adds the missing outcomes. Those that are finished are saved, whatever stops it."""
    waiting = {number: parcel for number, parcel in parcels.items() if number not in outcomes}
    size, saved_at = len(waiting) + len(outcomes), 0.0

    def save() -> None:
        if journal:
            journal.save(outcomes, Sweep.of(axes, outcomes))

    try:
        with closing(workers.run(waiting)) as finishing:
            for number, outcome in finishing:
                outcomes[number] = outcome
                bar("points", len(outcomes), size)
                # Rewriting the files takes longer as they grow, so a large sweep does it less often.
                if time.monotonic() > saved_at + 1e-3 * max(len(outcomes) - 100, 0):
                    save()
                    saved_at = time.monotonic()
    except (KeyboardInterrupt, ClusterError):
        if len(outcomes) > size - len(waiting):
            save()
        raise
    finally:
        bar.close()
    save()


def _with_initial_in_hand(case: Case) -> Case:
    """A worker cannot open an earlier result, so its state is sent along."""
    given = case.section("initial").get("result")
    if given is None:
        return case
    with blame("initial.result"):
        earlier = given if isinstance(given, Result) else load(given)
    bare = replace(earlier, frames=[], _state=partial(dict, earlier.state), _record=dict, _checkpoint=dict)  # type: ignore[arg-type]
    return case.changed({"initial.result": bare})
