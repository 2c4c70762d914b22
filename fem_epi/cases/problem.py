"""A task with all that it needs, checked; and solving it, in memory or into a folder."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.analysis.tasks.catalogue import solve
from fem_epi.cases.recording import record_of
from fem_epi.cases.result import Result, load
from fem_epi.cases.saving import solve_in_folder
from fem_epi.cases.usage import names_used
from fem_epi.core.checks import as_path, described
from fem_epi.core.errors import InputError, blame, suggest
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.core.version import __version__
from fem_epi.engines.catalogue import scheme_for
from fem_epi.engines.interface import Scheme
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.operators.transport.operator import SingularMatrix
from fem_epi.results import store
from fem_epi.results.landmarks import landmarks_of
from fem_epi.results.progress import Progress
from fem_epi.results.record import Record
from fem_epi.results.recorder import Keeper
from fem_epi.results.vtk import Frame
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
            if not isinstance(value, int | np.bool_ | None):
                raise InputError(f"must be true or false, not {described(value)}", name)
        if out is None:
            if resume or overwrite:
                raise InputError("resume and overwrite need a folder; give `out`")
            keeper = Keeper(bar, keep_frames)
            result = self.result(self.solution(keeper, bar), started)
            result.frames, result._checkpoint = keeper.frames or result.frames, lambda: keeper.checkpoint
            return result
        return solve_in_folder(self, out, resume, overwrite, bar, started)

    def solution(self, observer: Observer, bar: Progress) -> Solution:
        from threadpoolctl import threadpool_limits

        try:
            # Idle BLAS threads spin, and would slow down ours.
            with threadpool_limits(1, "blas"):
                return solve(self.scheme(observer))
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

    def landmarks(self) -> dict[str, Any]:
        return landmarks_of(self.space if self.mesh else None)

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
        return Result(
            store.plain(summary),
            solution.tables,
            mesh,
            frames,
            lambda: solution.state,
            lambda: self.record,
            _landmarks=self.landmarks,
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
    def record(self) -> Record:
        return record_of(self)
