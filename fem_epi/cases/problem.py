"""Solves a task: in memory, or into a folder, afresh or from where an earlier run got to."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.analysis.regions import FEATURES
from fem_epi.analysis.tasks.catalogue import solve
from fem_epi.cases.mesh_recipe import MeshRecipe
from fem_epi.cases.recording import FOLLOWS_ACCURACY, as_document, defaults_of, files_named, record_of, settings_of
from fem_epi.cases.result import RESERVED, Result, load
from fem_epi.cases.specification import Specification
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, SingularMatrix, suggest
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.core.version import __version__
from fem_epi.mesh.mesh import Mesh
from fem_epi.plots.painter import Painter, painter_if_useful
from fem_epi.results import store
from fem_epi.results.dates import with_dates
from fem_epi.results.folder import Folder
from fem_epi.results.landmarks import landmarks_of
from fem_epi.results.progress import Progress
from fem_epi.results.record import REPORTED, Record, known_by_code_alone, require_same, saved_stamp
from fem_epi.results.recorder import (
    CHECKPOINT,
    Keeper,
    Recorder,
    earlier_settings,
    missing_parts,
    require_earlier_frames,
)
from fem_epi.results.region_map import region_map
from fem_epi.results.vtk import Collection, Frame, SavedFrames
from fem_epi.solvers.options import RegionOutput


class Problem(Specification):
    """A specification that can be solved and saved."""

    def solve(
        self,
        out: str | Path | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        progress: bool | None = None,
        keep_frames: bool = True,
    ) -> Result:
        started, bar = time.perf_counter(), Progress(progress)
        for name, value in (("resume", resume), ("overwrite", overwrite)):
            if not isinstance(value, int | np.bool_ | None):
                raise InputError(f"must be true or false, not {described(value)}", name)
        if out is None:
            if resume or overwrite:
                raise InputError("resume and overwrite need a folder; give `out`")
            keeper = Keeper(bar, keep_frames and self.space is not None)
            result = self.result(self.solution(keeper, bar), started)
            result.frames, result._checkpoint = keeper.frames or result.frames, lambda: keeper.checkpoint
            return result
        return _solve_in_folder(self, out, resume, overwrite, bar, started)

    def solution(self, observer: Observer, bar: Progress) -> Solution:
        from threadpoolctl import threadpool_limits

        try:
            # Idle BLAS threads spin, and would slow down ours.
            with threadpool_limits(1, "blas"):
                return solve(self.task, self.scheme(observer))
        except SingularMatrix as error:
            raise InputError(error.message, error.key or self._fastest_diffusion()) from None
        except ArithmeticError as error:
            solution = Solution()
            solution.give_up(f"{str(error) or 'a solve did not settle'}; check the rates' units, or try a smaller dt")
            return solution
        finally:
            bar.close()

    def _fastest_diffusion(self) -> str:
        rates = [rate for rate in self.model.coefficients() if "diffusion" in rate.key]
        sizes = {rate.key: np.inf if rate.constant is None else rate.constant for rate in rates}
        return max(sizes, key=sizes.__getitem__, default="parameters")

    def heading(self, status: str, started: float) -> dict[str, Any]:
        mesh, calendar = self.space.mesh if self.space else None, self.model.calendar
        units = ({"time": f"{calendar.unit}s"} if calendar else {}) | (self.output.units or {})
        return {
            "format": store.FORMAT,
            "version": __version__,
            "model": self.model.name,
            "task": self.task,
            "status": status,
            "seconds": time.perf_counter() - started,
            "warnings": [
                *(mesh.notes if mesh else ()),
                *(self.space.notes if self.space else ()),
                *self.model.notes(),
                *self._unused(),
            ],
            "nodes": len(mesh.points) if mesh else None,
            "area": mesh.area if mesh else None,
            **({"units": units} if units else {}),
            **({"calendar": calendar.entry} if calendar else {}),
        }

    def landmarks(self) -> dict[str, Any]:
        end = getattr(self.model, "period", None) or self.numerics.end_time or 0.0
        return landmarks_of(self.space if self.mesh else None, self.model._all_movements, end)

    def _unused(self) -> list[str]:
        used = self.data_in_use()
        hints = {
            name: f"; {suggest(name, sorted(used))}" if used else "" for name in self.model.data if name not in used
        }
        return [f"data.{name} is used by no rate, so it has no effect{hint}" for name, hint in hints.items()]

    def result(self, solution: Solution, started: float) -> Result:
        summary = self.heading(solution.status, started) | solution.figures
        summary["warnings"] += solution.warnings
        mesh, frames = self.mesh, []
        if profile := solution.tables.get("profile"):
            nodes = np.arange(len(profile["z"]))
            mesh = Mesh(profile["z"][:, None], np.column_stack([nodes[:-1], nodes[1:]]))
            frames = [Frame(0, 0.0, {name: values for name, values in profile.items() if name != "z"})]
        tables = with_dates(solution.tables, self.model.calendar)
        by_feature, asked = tables.pop(FEATURES, None), self.output.regions or RegionOutput()
        features = mesh._features if mesh and by_feature else None
        return Result(
            store.plain(summary),
            tables,
            mesh,
            frames,
            lambda: solution.state,
            lambda: self.record,
            _landmarks=self.landmarks,
            _region_maps=partial(region_map, features, by_feature, asked.format) if features and by_feature else dict,
        )

    @cached_property
    def record(self) -> Record:
        return record_of(self)


def _solve_in_folder(
    problem: Problem, out: str | Path, resume: bool, overwrite: bool, bar: Progress, started: float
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


def _on_saved_mesh(problem: Problem, saved: Mapping[str, Any]) -> Problem:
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


def _resume(problem: Problem, folder: Folder, saved: Mapping[str, Any], bar: Progress, started: float) -> Result:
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


def _earlier_run(problem: Problem, folder: Folder, saved: Mapping[str, Any]) -> Result | None:
    """Refuses to go on from another problem. Returns the saved result if nothing is left to do."""
    saved, now = {**defaults_of(problem), **saved}, problem.record.settings
    if now["numerics.tolerance"] == FOLLOWS_ACCURACY and saved["numerics.tolerance"] == problem.numerics.tolerance:
        # Earlier releases recorded the default, which is the tighter.
        saved["numerics.tolerance"] = FOLLOWS_ACCURACY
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
    problem: Problem, folder: Folder, record: Record, resume: bool, bar: Progress, started: float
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
def _painter_for(problem: Problem) -> Iterator[Painter | None]:
    has_maps = problem.output.pictures and problem.mesh and problem.mesh.dimension == 2
    with (painter_if_useful() if has_maps else None) or contextlib.nullcontext() as painter:
        if painter:
            # The mesh can be drawn before anything is solved.
            painter.order(problem.result(Solution(), 0.0))
        yield painter


def _recorded(problem: Problem, folder: Folder, recorder: Recorder, bar: Progress, started: float) -> Result:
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
