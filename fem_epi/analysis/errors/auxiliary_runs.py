"""The same job again with other steps or on a coarser mesh, solved loosely, to be compared with."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from fem_epi.analysis.errors.figures import Values, values_of
from fem_epi.core.errors import InputError
from fem_epi.core.memory import memory_limit
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.interface import Scheme
from fem_epi.operators.space import Space

Steps = Mapping[str, float]
Task = Callable[[Scheme], Solution]

# An error need be right only down to 1e-5 of its figure.
TOLERANCE = 1e-6
# The first steps of a run are often divided. On more nodes than this, a share so small is not worth another run.
FEW_NODES, FEW_DIVIDED = 128, 0.1


class Failed(ArithmeticError):
    """An auxiliary run gave no figures. The message says why."""


class AuxiliaryRuns:
    """Each is solved once, by the second-order scheme, and starts from the state of the finest so far.

    They are on the job's own space, or on a coarser one that stands in for it.
    """

    def __init__(self, task: Task, scheme: Scheme, observer: Observer, coarse_space: Space | None = None) -> None:
        self._task, self._scheme, self._observer, self._space = task, scheme, observer, coarse_space or scheme.space
        self._solved: list[tuple[Steps, Values]] = []
        self._state: Mapping[str, Any] | None = None
        self._divided: dict[float, float] = {}

    def guess_on(self, space: Space | None) -> Mapping[str, Any] | None:
        scheme = self._scheme
        if self._state is not None and (space is self._space or scheme.takes_guess_from_any_mesh):
            return self._state
        return scheme.job.guess if space is scheme.space else None

    def memory(self, steps: Steps) -> float:
        """That the job itself would need with those steps."""
        return self._job_on(self._scheme.space, steps).memory()

    def _job_on(self, space: Space | None, steps: Steps, **flags: Any) -> Scheme:
        scheme, job = self._scheme, self._scheme.job
        tolerance = min(TOLERANCE, max(job.numerics.accuracy / 100, 1e-13))
        numerics = job.numerics.replace(**steps, scheme="second-order", method=None, tolerance=tolerance)
        carried = job.carried if space is scheme.space else None
        job = replace(job, numerics=numerics, carried=carried, guess=self.guess_on(space), is_auxiliary=True)
        return type(scheme)(scheme.model, space, replace(job, **flags), self._observer)

    def figures(self, steps: Steps, space: Space | None = None) -> Values:
        """On the auxiliary runs' space, or on another. Raises `Failed`, from the refusal if there was one."""
        if space is None and (known := [values for each, values in self._solved if each == steps]):
            return known[0]
        is_coarser = bool(space and self._space and space.nodes < self._space.nodes)
        solution = self._solution(space or self._space, steps, on_coarser_mesh=is_coarser)
        return self.figures_of(solution) if space else self.add(steps, solution)

    def with_finer_substeps(self, steps: Steps) -> Values | None:
        """None if the runs with about those steps divided too few of them to matter."""
        dt, is_small = steps.get("dt", 0.0), self._space is None or self._space.nodes <= FEW_NODES
        divided = max((share for step, share in self._divided.items() if dt <= step < 3 * dt), default=0.0)
        if divided <= (0 if is_small else FEW_DIVIDED):
            return None
        return self.figures_of(self._solution(self._space, steps, with_finer_substeps=True))

    def _solution(self, space: Space | None, steps: Steps, **flags: Any) -> Solution:
        try:
            scheme = self._job_on(space, steps, **flags)
            if scheme.memory() > memory_limit():
                raise Failed("it would not fit in memory")
            solution = self._task(scheme)
        except (InputError, ArithmeticError, MemoryError) as error:
            raise Failed(str(error) or "the memory ran out") from error
        if solution.status != DONE:
            raise Failed("a run to compare with did not converge")
        return solution

    def figures_of(self, solution: Solution) -> Values:
        return values_of(solution, self._scheme.job.is_run)

    def add(self, steps: Steps, solution: Solution) -> Values:
        """Takes in a second-order solution with those steps."""
        values = self.figures_of(solution)
        self._divided[steps.get("dt", 0.0)] = solution.divided
        if not self._scheme.job.is_run and all(sum(steps.values()) <= sum(each.values()) for each, _ in self._solved):
            self._state = solution.state
        self._solved = [(dict(steps), values), *(pair for pair in self._solved if pair[0] != steps)]
        return values

    def coarsest_with(self, key: str, steps: Steps, ratio: float) -> Steps:
        """Of the runs so far with the same step `key`, that whose other steps are longest, up to that ratio."""
        known = [each for each, _ in self._solved if each[key] == steps[key]]
        near = [each for each in known if all(step <= ratio * steps[name] for name, step in each.items())]
        return max([steps, *near], key=lambda each: sum(each.values()))

    def along(self, key: str, steps: Steps) -> dict[float, Values]:
        """The figures so far by that step, where the others are as in `steps`."""
        return {each[key]: values for each, values in self._solved if {**each, key: steps[key]} == steps}
