"""The same job again with other steps or on a coarser mesh, solved loosely, to be compared with."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from fem_epi.analysis.figures import Values, values_of
from fem_epi.core.errors import InputError
from fem_epi.core.memory import memory_limit
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.fem.space import Space
from fem_epi.schemes.interface import Scheme

Steps = Mapping[str, float]
Task = Callable[[Scheme], Solution]

# An error need be right only down to 1e-5 of its figure.
TOLERANCE = 1e-6


class Failed(ArithmeticError):
    """A companion gave no figures. The message says why."""


class Companions:
    """Each is solved once, by the second-order scheme. `guess` is the state of the finest so far."""

    def __init__(self, task: Task, scheme: Scheme, observer: Observer) -> None:
        self._task, self._scheme, self._observer = task, scheme, observer
        self._solved: list[tuple[Steps, Values]] = []
        self.guess: Mapping[str, Any] | None = None

    def scheme(self, steps: Steps, space: Space | None = None) -> Scheme:
        job, numerics = self._scheme.job, self._scheme.job.numerics
        tolerance = min(TOLERANCE, max(numerics.accuracy / 100, 1e-13))
        numerics = numerics.replace(**steps, scheme="second-order", method=None, tolerance=tolerance)
        job = replace(job, numerics=numerics, guess=None if space else self.guess or job.guess, companion=True)
        if space and job.task != "evolve":
            job = replace(job, carried=None)
        return type(self._scheme)(self._scheme.model, space or self._scheme.space, job, self._observer)

    def figures(self, steps: Steps, space: Space | None = None) -> Values:
        """Raises `Failed`, from the refusal if there was one."""
        if space is None and (known := next((values for each, values in self._solved if each == steps), None)):
            return known
        try:
            scheme = self.scheme(steps, space)
            if scheme.memory() > memory_limit():
                raise Failed("it would not fit in memory")
            solution = self._task(scheme)
        except (InputError, ArithmeticError, MemoryError) as error:
            raise Failed(str(error) or "the memory ran out") from error
        if solution.status != DONE:
            raise Failed("a run to compare with did not converge")
        return self.figures_of(solution) if space else self.add(steps, solution)

    def figures_of(self, solution: Solution) -> Values:
        return values_of(solution, self._scheme.job.task == "evolve")

    def add(self, steps: Steps, solution: Solution) -> Values:
        """Takes in a second-order solution with those steps."""
        values = self.figures_of(solution)
        if self._scheme.job.task != "evolve" and all(
            sum(steps.values()) <= sum(each.values()) for each, _ in self._solved
        ):
            self.guess = solution.state
        self._solved = [(dict(steps), values), *(pair for pair in self._solved if pair[0] != steps)]
        return values

    def along(self, key: str, steps: Steps) -> dict[float, Values]:
        """The figures so far by that step, where the others are as in `steps`."""
        return {each[key]: values for each, values in self._solved if {**each, key: steps[key]} == steps}
