"""A task with all that it needs, checked; and solving it, in memory or into a folder."""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.analysis.tasks import solve
from fem_epi.cases.mesh_recipe import MeshRecipe
from fem_epi.cases.recording import as_document, defaults_of, files_named, record_of, settings_of
from fem_epi.cases.result import RESERVED, Result, load
from fem_epi.cases.usage import names_used
from fem_epi.core.checks import as_path
from fem_epi.core.errors import InputError, blame, suggest
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.core.version import __version__
from fem_epi.data.settings import flag
from fem_epi.fem.space import Space
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.plots.rendering import start_trial
from fem_epi.results import store
from fem_epi.results.continuation import earlier_settings, missing_parts, require_earlier_frames
from fem_epi.results.folder import Folder
from fem_epi.results.landmarks import landmarks_of
from fem_epi.results.progress import Progress
from fem_epi.results.record import REPORTED, Record, known_by_code_alone, require_same, saved_stamp
from fem_epi.results.recorder import CHECKPOINT, Keeper, Recorder
from fem_epi.results.vtk import Collection, Frame, SavedFrames
from fem_epi.schemes.catalogue import scheme_for
from fem_epi.schemes.interface import Scheme
from fem_epi.solvers.options import Job, Numerics, Output, Wave

# The tasks that start from a state, and end in one.
STATEFUL = ("evolve", "steady", "periodic")


@dataclass(frozen=True)
class Problem:
    """`recipe` is the `[mesh]` section that made the space, and `source` the case file, if there was one."""

    task: str
    model: Model
    space: Space | None
    initial: Mapping[str, Any]
    numerics: Numerics
    output: Output
    wave: Wave
    recipe: Mapping[str, Any] = field(default_factory=dict)
    source: Path | None = None

    def __post_init__(self) -> None:
        if self.task not in scheme_for(type(self.model), self.task).tasks_without_mesh and self.space is None:
            raise InputError(f"is missing; {self.model.name} needs a space for {self.task}", "mesh")
        name = self.scheme(Observer()).name
        if self.task not in ("threshold", "profile") and self.numerics.scheme not in (None, name):
            raise InputError(f"{self.model.name} has only the {name} scheme, so leave it out", "numerics.scheme")

    @property
    def mesh(self) -> Mesh | None:
        """The one that the fields are on."""
        return self.space.mesh if self.space and self.task != "profile" else None

    def data_in_use(self) -> set[str]:
        """The names of `[data]` that a parameter or an initial value reads."""
        return names_used([self.model.given, self.initial], self.model.given_data)

    def scheme(self, observer: Observer) -> Scheme:
        initial = {} if self.carried else self.initial
        job = Job(self.task, self.numerics, self.output, self.wave, initial, self.carried)
        return scheme_for(type(self.model), self.task)(self.model, self.space, job, observer)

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
            with blame(name):
                flag(bool(value) if value in (None, 0, 1) else value, name, {})
        if out is None:
            if resume or overwrite:
                raise InputError("resume and overwrite need a folder; give `out`")
            keeper = Keeper(bar, keep_frames)
            result = self._result(self._solution(keeper, bar), started)
            result.frames, result._checkpoint = keeper.frames or result.frames, lambda: keeper.checkpoint
            return result
        reserved = [*RESERVED, "series.csv", *self._record.inputs]
        inputs = [*files_named(as_document(self)), *([self.source] if self.source else [])]
        with Folder(out, reserved, resume=resume, overwrite=overwrite, inputs=inputs) as folder:
            saved = earlier_settings(folder.path) if resume else None
            if saved is None:
                return self._solve_into(folder, self._record, False, bar, started)
            result = self._on_saved_mesh(saved)._resume(folder, saved, bar, started)
        result.summary["warnings"] += known_by_code_alone(saved, self._record.settings)
        return result

    def _on_saved_mesh(self, saved: Mapping[str, Any]) -> "Problem":
        """The first release followed every border of an outline, so its runs go on with the mesh that it made."""
        if (
            "outline" not in self.recipe
            or "all_borders" in self.recipe
            or saved["mesh"] == self._record.settings["mesh"]
        ):
            return self
        recipe = {**self.recipe, "all_borders": True}
        with contextlib.suppress(InputError):
            other = replace(self, space=MeshRecipe(**recipe).space(), recipe=recipe)
            if other._record.settings["mesh"] == saved["mesh"]:
                return other
        return self

    def _resume(self, folder: Folder, saved: Mapping[str, Any], bar: Progress, started: float) -> Result:
        folder.stamp = saved_stamp(folder.path)
        if finished := self._earlier_run(folder, saved):
            finished._finish(folder, self.output.pictures, self.output.age_grid)
            return finished
        unstamped = store.is_unstamped(folder.path / CHECKPOINT)
        try:
            return self._solve_into(folder, replace(self._record, stamp=folder.stamp), True, bar, started)
        except (LookupError, ValueError) as error:
            # Only a stamp tells beforehand that a checkpoint is this run's, and the first release made none.
            if isinstance(error, InputError) or not unstamped:
                raise
            raise store.from_another_run(folder.path / CHECKPOINT) from error

    def _earlier_run(self, folder: Folder, saved: Mapping[str, Any]) -> Result | None:
        """Refuses to go on from another problem. Returns the saved result if nothing is left to do."""
        saved, now = {**defaults_of(self), **saved}, self._record.settings
        # A function of time may differ after the saved run's end, as it does when its data have grown.
        end = saved["numerics.end_time"]
        require_same(saved, settings_of(self, end) if isinstance(end, float) else now, folder.path)
        store.read_arrays(folder.path / CHECKPOINT, folder.stamp)
        if self.task == "evolve":
            require_earlier_frames(folder)
        if not (folder.path / "summary.json").exists() or any(saved[key] != now[key] for key in REPORTED):
            return None
        earlier = load(folder.path)
        return earlier if earlier.status == DONE and not missing_parts(folder, self.task) else None

    def _solve_into(self, folder: Folder, record: Record, resume: bool, bar: Progress, started: float) -> Result:
        mesh = self.mesh
        if self.output.pictures and mesh and mesh.dimension == 2:
            start_trial()
        interval = self.output.checkpoint_seconds
        recorder = Recorder(
            folder,
            record,
            mesh,
            lambda status: self._heading(status, started),
            bar,
            interval,
            resume,
            self._landmarks(),
        )
        with recorder.catching_signals():
            result = self._result(self._solution(recorder, bar), started)
            recorder.begin()
            recorder.list_frames()
            if result.mesh and result.frames:
                store.write_arrays(folder, "mesh.npz", store.mesh_arrays(result.mesh, self._landmarks()))
                Collection.on(result.mesh, folder).extend(result.frames)
        result.folder = path = folder.path.absolute()
        result.frames, result._checkpoint = SavedFrames(path), partial(store.read_arrays, path / CHECKPOINT)
        result._record = lambda: record
        result._finish(folder, self.output.pictures and not recorder.stopping, self.output.age_grid)
        if result.status == DONE and self.task != "evolve":
            folder.remove([CHECKPOINT])
        return result

    def _solution(self, observer: Observer, bar: Progress) -> Solution:
        from threadpoolctl import threadpool_limits

        try:
            # Idle BLAS threads spin, and would slow down ours.
            with threadpool_limits(1, "blas"):
                return solve(self.scheme(observer))
        finally:
            bar.close()

    def _heading(self, status: str, started: float) -> dict[str, Any]:
        mesh = self.space.mesh if self.space else None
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
            **({"units": self.output.units} if self.output.units else {}),
        }

    def _landmarks(self) -> dict[str, Any]:
        return landmarks_of(self.space if self.mesh else None)

    def _unused(self) -> list[str]:
        used = self.data_in_use()
        hints = {
            name: f"; {suggest(name, sorted(used))}" if used else "" for name in self.model.data if name not in used
        }
        return [f"data.{name} is used by no rate, so it has no effect{hint}" for name, hint in hints.items()]

    def _result(self, solution: Solution, started: float) -> Result:
        summary = self._heading(solution.status, started) | solution.figures
        summary["warnings"] += solution.warnings
        mesh, frames = self.mesh, []
        if profile := solution.tables.get("profile"):
            nodes = np.arange(len(profile["z"]))
            mesh = Mesh(profile["z"][:, None], np.column_stack([nodes[:-1], nodes[1:]]))
            frames = [Frame(0, 0.0, {name: values for name, values in profile.items() if name != "z"})]
        return Result(
            store.plain(summary),
            solution.tables,
            mesh,
            frames,
            lambda: solution.state,
            lambda: self._record,
            _landmarks=self._landmarks,
        )

    @cached_property
    def carried(self) -> dict[str, Any] | None:
        """The state of the earlier result that this starts from."""
        if "result" not in self.initial or self.task not in STATEFUL:
            return None
        with blame("initial.result"):
            if len(self.initial) > 1:
                raise InputError("gives the whole initial state; remove the other initial values")
            given = self.initial["result"]
            earlier = given if isinstance(given, Result) else load(as_path(given, "initial.result"))
            if earlier.model != self.model.name or earlier.task not in STATEFUL:
                raise InputError(f"is the {earlier.task} of {earlier.model}; start from a state of {self.model.name}")
            if not earlier.state:
                raise InputError("has not finished; resume it first")
            assert self.space is not None
            if earlier.mesh is None or not np.array_equal(earlier.mesh.points, self.space.mesh.points):
                raise InputError("is on another mesh; use the same one")
        return earlier.state

    @cached_property
    def _record(self) -> Record:
        return record_of(self)
