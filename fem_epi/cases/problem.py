"""A task with all that it needs, checked; and solving it, in memory or into a folder."""

import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.analysis.tasks import solve
from fem_epi.cases.identity import identity, of_datum, of_settings
from fem_epi.cases.portable import packed
from fem_epi.cases.result import RESERVED, Result, load
from fem_epi.core.arrays import digest
from fem_epi.core.errors import InputError, blame
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.core.version import __version__
from fem_epi.data.tables import AgeTable
from fem_epi.fem.space import Space
from fem_epi.mesh.mesh import Mesh, fingerprint
from fem_epi.mesh.writer import write
from fem_epi.models.model import Model
from fem_epi.plots.rendering import start_trial
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.progress import Progress
from fem_epi.results.record import Record, require_same, saved_settings
from fem_epi.results.recorder import CHECKPOINT, Keeper, Recorder
from fem_epi.results.vtk import Collection, Frame, SavedFrames
from fem_epi.schemes.catalogue import scheme_for
from fem_epi.schemes.interface import Scheme
from fem_epi.solvers.options import Job, Numerics, Output, Wave


@dataclass(frozen=True)
class Problem:
    """`recipe` is the `[mesh]` section that made the space, if one did."""

    task: str
    model: Model
    space: Space | None
    initial: Mapping[str, Any]
    numerics: Numerics
    output: Output
    wave: Wave
    recipe: Mapping[str, Any] = field(default_factory=dict)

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

    def scheme(self, observer: Observer) -> Scheme:
        initial = {} if self._carried else self.initial
        job = Job(self.task, self.numerics, self.output, self.wave, initial, self._carried)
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
        if out is None:
            if resume or overwrite:
                raise InputError("resume and overwrite need a folder; give `out`")
            keeper = Keeper(bar, keep_frames)
            result = self._result(self._solution(keeper, bar), started)
            result.frames, result._checkpoint = keeper.frames or result.frames, lambda: keeper.checkpoint
            return result
        record = self._record
        with Folder(out, [*RESERVED, "series.csv", *record.inputs], resume=resume, overwrite=overwrite) as folder:
            if resume and (finished := self._earlier_run(folder)):
                finished._finish(folder, self.output.pictures, self.output.age_grid)
                return finished
            return self._solve_into(folder, resume, bar, started)

    def _earlier_run(self, folder: Folder) -> Result | None:
        """Refuses to go on from another problem. Returns the saved result if nothing is left to do."""
        saved, now = saved_settings(folder.path), self._record.settings
        if saved is None:
            return None
        require_same(saved, now, folder.path)
        if not (folder.path / "summary.json").exists() or saved["numerics.end_time"] != now["numerics.end_time"]:
            return None
        earlier = load(folder.path)
        return earlier if earlier.status == DONE else None

    def _solve_into(self, folder: Folder, resume: bool, bar: Progress, started: float) -> Result:
        mesh = self.mesh
        if self.output.pictures and mesh and mesh.dimension == 2:
            start_trial()
        interval = self.output.checkpoint_seconds
        recorder = Recorder(
            folder, self._record, mesh, lambda status: self._heading(status, started), bar, interval, resume
        )
        with recorder.catching_signals():
            result = self._result(self._solution(recorder, bar), started)
            recorder.begin()
            recorder.list_frames()
            if result.mesh and result.frames:
                store.write_arrays(folder, "mesh.npz", store.mesh_arrays(result.mesh))
                Collection.on(result.mesh, folder).extend(result.frames)
        result.folder = path = folder.path.absolute()
        result.frames, result._checkpoint = SavedFrames(path), lambda: store.read_arrays(path / CHECKPOINT)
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
            "warnings": [*(mesh.notes if mesh else ()), *self.model.notes()],
            "nodes": len(mesh.points) if mesh else None,
            "area": mesh.area if mesh else None,
        }

    def _result(self, solution: Solution, started: float) -> Result:
        summary = self._heading(solution.status, started) | solution.figures
        summary["warnings"] += solution.warnings
        mesh, frames = self.mesh, []
        if profile := solution.tables.get("profile"):
            nodes = np.arange(len(profile["z"]))
            mesh = Mesh(profile["z"][:, None], np.column_stack([nodes[:-1], nodes[1:]]))
            frames = [Frame(0, 0.0, {name: values for name, values in profile.items() if name != "z"})]
        return Result(store.plain(summary), solution.tables, mesh, frames, lambda: solution.state, lambda: self._record)

    @cached_property
    def _carried(self) -> dict[str, Any] | None:
        if "result" not in self.initial or self.task not in ("evolve", "steady", "periodic"):
            return None
        with blame("initial.result"):
            if len(self.initial) > 1:
                raise InputError("gives the whole initial state; remove the other initial values")
            given = self.initial["result"]
            earlier = given if isinstance(given, Result) else load(str(given))
            if earlier.model != self.model.name or earlier.task in ("threshold", "profile"):
                raise InputError(f"is the {earlier.task} of {earlier.model}; start from a state of {self.model.name}")
            if not earlier.state:
                raise InputError("has not finished; resume it first")
            assert self.space is not None
            if earlier.mesh is None or not np.array_equal(earlier.mesh.points, self.space.mesh.points):
                raise InputError("is on another mesh; use the same one")
        return earlier.state

    @cached_property
    def _record(self) -> Record:
        import tomli_w

        sections = {each.section: each.given for each in (self.model, self.numerics, self.output, self.wave)}
        document = {"model": self.model.name, "task": self.task, "mesh": self.recipe, "data": self.model.given_data}
        with tempfile.TemporaryDirectory() as scratch:
            if self.space and (not self.recipe or isinstance(self.recipe.get("outline", ""), Mapping)):
                write(self.space.mesh, Path(scratch, "mesh.vtu"))
                document["mesh"] = {"file": Path(scratch, "mesh.vtu"), "boundary": self.space.boundary}
            document, inputs = packed(_as_toml({**document, **sections, "initial": self.initial}))
        return Record(tomli_w.dumps({name: part for name, part in document.items() if part}), inputs, self._settings())

    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"model": self.model.name, "task": self.task}
        settings |= {
            f"mesh.{name}": identity(value) for name, value in self.recipe.items() if name not in ("file", "outline")
        }
        source = next((f"mesh.{name}" for name in ("file", "outline") if name in self.recipe), "mesh")
        settings |= dict.fromkeys((source, "mesh"), self.space and "#" + fingerprint(self.space.mesh))
        settings["mesh.boundary"] = self.space and "#" + digest(self.space.fixed, self.space.outflow)
        for each in (self.model, self.numerics, self.output, self.wave):
            settings |= of_settings(each)
        settings["numerics.scheme"] = self.numerics.scheme or self.scheme(Observer()).name
        settings |= {f"data.{name}": of_datum(datum, self.space) for name, datum in self.model.data.items()}
        initial = {name: identity(value) for name, value in self.initial.items() if name != "result"}
        initial |= {"result": "#" + digest(*self._carried.values())} if self._carried else {}
        return settings | {f"initial.{name}": value for name, value in initial.items()} | {"initial": sorted(initial)}


def _as_toml(value: Any) -> Any:
    """What TOML cannot hold is described in words."""
    if isinstance(value, AgeTable):
        value = value.entry
    if isinstance(value, Mapping):
        return {str(name): _as_toml(each) for name, each in value.items() if each is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_as_toml(each) for each in value]
    if isinstance(value, Result):
        return str(value.folder or "<a result in memory>")
    if isinstance(value, str | int | float | Path):
        return str(value) if isinstance(value, Path) else value
    return f"<the Python object {getattr(value, '__name__', type(value).__name__)}>"
