"""The same job again with other steps or on a coarser mesh, solved loosely, to be compared with."""

import gc
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from fem_epi.analysis.errors.figures import THRESHOLDS, Values, apart, from_threshold, scale_of, values_of
from fem_epi.analysis.errors.step_sizes import FARTHEST_RATIO
from fem_epi.analysis.observers import Aside, HeldBack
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
# A tolerance that follows the accuracy is this share of it, and no looser than that.
SHARE_OF_ACCURACY, LOOSEST = 0.01, 1e-4
# A figure may be off by so many times the tolerance, since the error of an iteration is itself an estimate.
SOLVER_ERROR = 3.0
# But no more than so many times its other error. What no run moves, as a population may be, owes nothing to it.
UNMOVED = 100.0
# A residual hides an error of the state that is larger by 1/|r0 − 1|. That is allowed for down to this distance.
NEAREST = 0.01
# On more nodes than this, the fields of a run are too many to hold back.
HELD_NODES = 15_000
# A run that needs fewer bytes than this takes a moment, so it is made wherever it makes an estimate surer.
CHEAP_BYTES = 50e6
# A collection takes about a tenth of a second, so it waits until earlier runs may hold so much.
UNCOLLECTED_BYTES = 150e6
# The first steps of a run are often divided. On more nodes than this, a share so small is not worth another run.
FEW_NODES, FEW_DIVIDED = 128, 0.1


class Failed(ArithmeticError):
    """An auxiliary run gave no figures. The message says why."""


class AuxiliaryRuns:
    """Each is solved once, by the second-order scheme, and starts from the state of the finest so far.

    They are on the job's own space, or on a coarser one that stands in for it. If the job `is_loose`, its own
    tolerance follows its accuracy, as theirs does.
    """

    def __init__(
        self, task: Task, scheme: Scheme, observer: Observer, coarse_space: Space | None = None, is_loose: bool = False
    ) -> None:
        self._task, self._scheme, self._space, self._is_loose = task, scheme, coarse_space or scheme.space, is_loose
        self._observer = Aside(observer, "error estimate")
        self._held: tuple[Steps, Solution, HeldBack] | None = None
        self._distance, self._uncollected = 1.0, 0.0
        self._solved: list[tuple[Steps, Values]] = []
        self._state: Mapping[str, Any] | None = None
        self._divided: dict[float, float] = {}

    @property
    def tolerance(self) -> float:
        """Of the job itself."""
        numerics = self._scheme.job.numerics
        loose = min(SHARE_OF_ACCURACY * numerics.accuracy, LOOSEST) * self._distance
        return float(max(loose * self._is_loose, numerics.tolerance))

    def with_solver_error(self, errors: Values, values: Values) -> Values:
        """The iterations of a run in time are each solved well within the tolerance, and add nothing."""
        if self._scheme.job.is_run or not (self._is_loose or self.tolerance > TOLERANCE):
            return errors
        total, linear = {}, {*THRESHOLDS, *THRESHOLDS.values()}
        for name, error in errors.items():
            size = scale if math.isfinite(scale := scale_of(name, values)) else abs(values[name])
            size = min(size, 1 - size) if apart(name)[1][0] == "shares" else size
            share = SOLVER_ERROR * self.tolerance / (1.0 if name[0] in linear else self._distance)
            total[name] = math.copysign(abs(error) + min(share * size, UNMOVED * abs(error)), error)
        return total

    def guess_on(self, space: Space | None) -> Mapping[str, Any] | None:
        scheme = self._scheme
        if self._state is not None and (space is self._space or scheme.takes_guess_from_any_mesh):
            return self._state
        return scheme.job.guess if space is scheme.space else None

    def memory(self, steps: Steps) -> float:
        """That the job itself would need with those steps."""
        return self._job_on(self._scheme.space, steps).memory()

    def is_cheap(self, steps: Steps) -> bool:
        return self.memory(steps) < CHEAP_BYTES

    def is_dearer_to_save(self, steps: Steps) -> bool:
        """Than to solve, as where one place stands for a large mesh."""
        return self._space is self._scheme.space and not _is_small(self._space, FEW_NODES) and self.is_cheap(steps)

    def _job_on(self, space: Space | None, steps: Steps, **flags: Any) -> Scheme:
        scheme, job = self._scheme, self._scheme.job
        tolerance = min(self.tolerance if self._is_loose else TOLERANCE, SHARE_OF_ACCURACY * job.numerics.accuracy)
        numerics = job.numerics.replace(**steps, scheme="second-order", method=None, tolerance=tolerance)
        carried = job.carried if space is scheme.space else None
        job = replace(job, numerics=numerics, carried=carried, guess=self.guess_on(space), is_auxiliary=True)
        return type(scheme)(scheme.model, space, replace(job, **flags), self._observer)

    def figures(self, steps: Steps, space: Space | None = None, in_full: bool = False) -> Values:
        """On the auxiliary runs' space, or on another. Raises `Failed`, from the refusal if there was one.

        A run in time that is made `in_full` can be `released` as the job's own. A state needs no such care, since the
        job goes on from it.
        """
        if space is None and (known := [values for each, values in self._solved if each == steps]):
            return known[0]
        scheme, own = self._scheme, self._scheme.space
        if in_full and scheme.job.is_run and scheme.order == 2 and own is self._space and _is_small(own, HELD_NODES):
            held = HeldBack(self._observer)
            self._held = dict(steps), self._solution(own, steps, held), held
            return self.add(steps, self._held[1])
        is_coarser = bool(space and self._space and space.nodes < self._space.nodes)
        solution = self._solution(space or self._space, steps, on_coarser_mesh=is_coarser)
        return self.figures_of(solution) if space else self.add(steps, solution)

    def released(self, steps: Steps, observer: Observer) -> Solution | None:
        """The run with those steps, if it was made in full. The observer then gets all that it missed."""
        held, self._held = self._held, None
        if held is None or held[0] != steps:
            return None
        held[2].release(observer)
        return held[1]

    def with_finer_substeps(self, steps: Steps) -> Values | None:
        """None if the runs with about those steps divided too few of them to matter."""
        dt, is_small = steps.get("dt", 0.0), _is_small(self._space, FEW_NODES)
        divided = max((share for step, share in self._divided.items() if dt <= step < 3 * dt), default=0.0)
        if divided <= (0 if is_small else FEW_DIVIDED):
            return None
        return self.figures_of(self._solution(self._space, steps, with_finer_substeps=True))

    def own_job(self, steps: Steps, observer: Observer) -> Scheme:
        """The job itself, with those steps if they were chosen."""
        scheme, job = self._scheme, self._scheme.job
        chosen: dict[str, Any] = {**steps, "scheme": scheme.name} if steps else {}
        chosen |= {"tolerance": self.tolerance} if self._is_loose else {}
        job = replace(job, numerics=job.numerics.replace(**chosen), guess=self.guess_on(scheme.space))
        job = replace(job, is_compared=bool(steps) or job.numerics.estimate_error)
        return type(scheme)(scheme.model, scheme.space, job, observer)

    def solved(self, scheme: Scheme) -> Solution:
        """A discretisation refers to itself, so the arrays of earlier runs stay until they are collected."""
        if self._uncollected > UNCOLLECTED_BYTES:
            gc.collect()
            self._uncollected = 0.0
        solution = self._task(scheme)
        self._uncollected += scheme.memory()
        return solution

    def _solution(self, space: Space | None, steps: Steps, held: HeldBack | None = None, **flags: Any) -> Solution:
        try:
            scheme = self.own_job(steps, held) if held else self._job_on(space, steps, **flags)
            if scheme.memory() > memory_limit():
                raise Failed("it would not fit in memory")
            solution = self.solved(scheme)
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
        if all(sum(steps.values()) <= sum(each.values()) for each, _ in self._solved):
            self._state, self._distance = solution.state, max(from_threshold(values), NEAREST)
        self._solved = [(dict(steps), values), *(pair for pair in self._solved if pair[0] != steps)]
        return values

    def coarsest_with(self, key: str, steps: Steps) -> Steps:
        """Of the runs so far with the same step `key`, that whose other steps are longest, but not far longer."""
        known = [each for each, _ in self._solved if each[key] == steps[key]]
        near = [each for each in known if all(step <= FARTHEST_RATIO * steps[name] for name, step in each.items())]
        return max([steps, *near], key=lambda each: sum(each.values()))

    def somewhat_longer(self, steps: Steps) -> Steps:
        """Those of a run so far with a longer first step, which is cheaper and has much the same error in space."""
        for key, step in list(steps.items())[:1]:
            known = self.along(key, steps)
            longer = [each for each in known if step < each < FARTHEST_RATIO * step]
            return {**steps, key: min(longer, default=max(known, default=step))}
        return steps

    def along(self, key: str, steps: Steps) -> dict[float, Values]:
        """The figures so far by that step, where the others are as in `steps`."""
        return {each[key]: values for each, values in self._solved if {**each, key: steps[key]} == steps}


def _is_small(space: Space | None, nodes: int) -> bool:
    return space is None or space.nodes <= nodes
