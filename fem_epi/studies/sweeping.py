"""Runs a case over a grid of values."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from fem_epi.cases.case import Case
from fem_epi.cases.portable import packed
from fem_epi.cases.result import Result
from fem_epi.cases.tasks import Initial, Options
from fem_epi.core.errors import InputError
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.progress import Progress
from fem_epi.studies.journal import Journal, solve_all
from fem_epi.studies.points import Parcel, checked_axes, failure, solve_point, with_initial_in_hand
from fem_epi.studies.subject import as_case
from fem_epi.studies.sweep_table import Sweep
from fem_epi.studies.workers import Workers

Vary = Mapping[str, Iterable[Any]]
JOURNAL, TABLE = "sweep.json", "sweep.csv"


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
    case_at = partial(_case_at, with_initial_in_hand(case.without_studies()), axes)
    parcels, outcomes = _packed(case_at, math.prod(map(len, axes.values())), inputs)
    handling: Any = {"resume": resume, "overwrite": overwrite, "inputs": inputs}
    with nullcontext() if out is None else Folder(out, (JOURNAL, TABLE), **handling) as folder:
        varied = [case.full_key(key) for key in axes]
        journal = Journal(folder, JOURNAL, parcels, case_at, varied, resume) if folder else None
        outcomes |= journal.finished() if journal else {}

        def save() -> None:
            if folder and journal:
                journal.save(outcomes)
                columns = (study := Sweep.of(axes, outcomes)).columns
                store.write_rows(folder, TABLE, columns, (map(row.get, columns) for row in study.rows))

        solve_all(parcels, outcomes, workers, solve_point, Progress(progress), save, folder)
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
