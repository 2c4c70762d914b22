"""Solves a problem into a folder: afresh, or from where an earlier run of it got to."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.cases.mesh_recipe import MeshRecipe
from fem_epi.cases.recording import as_document, defaults_of, files_named, settings_of
from fem_epi.cases.result import RESERVED, Result, load
from fem_epi.core.errors import InputError
from fem_epi.core.solution import DONE, Solution
from fem_epi.plots.painter import Painter, painter_if_useful
from fem_epi.results import store
from fem_epi.results.continuation import earlier_settings, missing_parts, require_earlier_frames
from fem_epi.results.folder import Folder
from fem_epi.results.progress import Progress
from fem_epi.results.record import REPORTED, Record, known_by_code_alone, require_same, saved_stamp
from fem_epi.results.recorder import CHECKPOINT, Recorder
from fem_epi.results.vtk import Collection, SavedFrames

if TYPE_CHECKING:
    from fem_epi.cases.problem import Problem


def solve_in_folder(
    problem: "Problem", out: str | Path, resume: bool, overwrite: bool, bar: Progress, started: float
) -> Result:
    reserved = [*RESERVED, "series.csv", *problem.record.inputs]
    inputs = [*files_named(as_document(problem)), *([problem.source] if problem.source else [])]
    with Folder(out, reserved, resume=resume, overwrite=overwrite, inputs=inputs) as folder:
        saved = earlier_settings(folder.path) if resume else None
        if saved is None:
            return _solve_into(problem, folder, problem.record, False, bar, started)
        result = _resume(_on_saved_mesh(problem, saved), folder, saved, bar, started)
    result.summary["warnings"] += known_by_code_alone(saved, problem.record.settings)
    return result


def _on_saved_mesh(problem: "Problem", saved: Mapping[str, Any]) -> "Problem":
    """The first release followed every border of an outline, so its runs go on with the mesh that it made."""
    if (
        "outline" not in problem.recipe
        or "all_borders" in problem.recipe
        or saved["mesh"] == problem.record.settings["mesh"]
    ):
        return problem
    recipe = {**problem.recipe, "all_borders": True}
    with contextlib.suppress(InputError):
        other = replace(problem, space=MeshRecipe(**recipe).space(), recipe=recipe)
        if other.record.settings["mesh"] == saved["mesh"]:
            return other
    return problem


def _resume(problem: "Problem", folder: Folder, saved: Mapping[str, Any], bar: Progress, started: float) -> Result:
    folder.stamp = saved_stamp(folder.path)
    if finished := _earlier_run(problem, folder, saved):
        finished._finish(folder, problem.output.pictures, problem.output.age_grid)
        return finished
    unstamped = store.is_unstamped(folder.path / CHECKPOINT)
    try:
        return _solve_into(problem, folder, replace(problem.record, stamp=folder.stamp), True, bar, started)
    except (LookupError, ValueError) as error:
        # Only a stamp tells beforehand that a checkpoint is this run's, and the first release made none.
        if isinstance(error, InputError) or not unstamped:
            raise
        raise store.from_another_run(folder.path / CHECKPOINT) from error


def _earlier_run(problem: "Problem", folder: Folder, saved: Mapping[str, Any]) -> Result | None:
    """Refuses to go on from another problem. Returns the saved result if nothing is left to do."""
    saved, now = {**defaults_of(problem), **saved}, problem.record.settings
    # A function of time may differ after the saved run's end, as it does when its data have grown.
    end = saved["numerics.end_time"]
    require_same(saved, settings_of(problem, end) if isinstance(end, float) else now, folder.path)
    store.read_arrays(folder.path / CHECKPOINT, folder.stamp)
    if problem.task == "evolve":
        require_earlier_frames(folder)
    if not (folder.path / "summary.json").exists() or any(saved[key] != now[key] for key in REPORTED):
        return None
    earlier = load(folder.path)
    return earlier if earlier.status == DONE and not missing_parts(folder, problem.task) else None


def _solve_into(
    problem: "Problem", folder: Folder, record: Record, resume: bool, bar: Progress, started: float
) -> Result:
    heading, interval = partial(problem.heading, started=started), problem.output.checkpoint_seconds
    recorder = Recorder(folder, record, problem.mesh, heading, bar, interval, resume, problem.landmarks())
    with _painter_for(problem) as painter:
        result = _recorded(problem, folder, recorder, bar, started)
        result._record = lambda: record
        result._finish(folder, problem.output.pictures and not recorder.stopping, problem.output.age_grid, painter)
    if result.status == DONE and problem.task != "evolve":
        folder.remove([CHECKPOINT])
    return result


@contextlib.contextmanager
def _painter_for(problem: "Problem") -> Iterator[Painter | None]:
    has_maps = problem.output.pictures and problem.mesh and problem.mesh.dimension == 2
    with (painter_if_useful() if has_maps else None) or contextlib.nullcontext() as painter:
        if painter:
            # The mesh can be drawn before anything is solved.
            painter.order(problem.result(Solution(), 0.0))
        yield painter


def _recorded(problem: "Problem", folder: Folder, recorder: Recorder, bar: Progress, started: float) -> Result:
    with recorder.catching_signals():
        result = problem.result(problem.solution(recorder, bar), started)
        recorder.begin()
        recorder.list_frames()
        if result.mesh and result.frames:
            store.write_arrays(folder, "mesh.npz", store.mesh_arrays(result.mesh, problem.landmarks()))
            Collection.on(result.mesh, folder).extend(result.frames)
    result.folder = path = folder.path.absolute()
    result.frames, result._checkpoint = SavedFrames(path), partial(store.read_arrays, path / CHECKPOINT)
    return result
