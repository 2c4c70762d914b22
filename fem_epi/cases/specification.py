"""A task with all that it needs, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.analysis.tasks.catalogue import TASKS, require_task
from fem_epi.cases.result import Result, load
from fem_epi.cases.usage import names_used
from fem_epi.core.checks import as_path
from fem_epi.core.errors import InputError, blame
from fem_epi.core.observer import Observer
from fem_epi.engines.catalogue import scheme_for
from fem_epi.engines.interface import Scheme
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.operators.space import OnePlace, Space
from fem_epi.solvers.options import Job, Need, Numerics, Output, Wave

# The tasks that start from a state, and end in one.
STATEFUL = ("evolve", "steady", "periodic")


@dataclass(frozen=True)
class Specification:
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
        require_task(type(self.model), self.task)
        if self.needs not in scheme_for(type(self.model)).without_mesh and self.solved_on is None:
            raise InputError(f"is missing; {self.model.name} needs a space for {self.task}", "mesh")
        self._require_data()
        name = self.scheme(Observer()).name
        if self.task not in ("threshold", "profile") and self.numerics.scheme not in (None, name):
            raise InputError(f"{self.model.name} has only the {name} scheme, so leave it out", "numerics.scheme")

    def _require_data(self) -> None:
        """Refuses data that follow time and are not known at all the times that the task needs."""
        end, reads_counts = self.numerics.end_time if Need.RUN in self.needs else None, self.task in STATEFUL
        for rate in self.model.coefficients() if end or Need.RUN not in self.needs else ():
            for name, datum in rate.timed_data.items() if reads_counts or ".counts." not in rate.key else ():
                with blame(f"data.{name}" if name in self.model.data else rate.key):
                    datum.require_known(end)

    @property
    def needs(self) -> Need:
        return TASKS[self.task].needs

    @cached_property
    def solved_on(self) -> Space | None:
        """The space, or the one well-mixed place that stands in for it."""
        if self.space or not self.needs & scheme_for(type(self.model)).in_one_place:
            return self.space
        uneven = [each.key for each in self.model.coefficients() if each.depends_on("x")]
        if uneven:
            raise InputError(f"is missing, though {uneven[0]} varies in space; give one", "mesh")
        return OnePlace()

    @property
    def mesh(self) -> Mesh | None:
        """The one that the fields are on."""
        return self.space.mesh if self.space and Need.WAVE not in self.needs else None

    def data_in_use(self) -> set[str]:
        """The names of `[data]` that a parameter or an initial value reads."""
        return names_used([self.model.given, self.initial], self.model.given_data)

    @property
    def job(self) -> Job:
        return Job(
            self.needs, self.numerics, self.output, self.wave, {} if self.carried else self.initial, self.carried
        )

    def scheme(self, observer: Observer, job: Job | None = None) -> Scheme:
        return scheme_for(type(self.model))(self.model, self.solved_on, job or self.job, observer)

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
            before, now = (each.points if each else np.empty(0) for each in (earlier.mesh, self.mesh))
            if not np.array_equal(before, now):
                raise InputError("is on another mesh; use the same one")
        return earlier.state
