"""The one stepping loop."""

import math
from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.core.observer import Observer, Snapshot
from fem_epi.core.solution import Solution
from fem_epi.solvers.options import Job

MOST_FRAMES = 64


class Stepper(Protocol):
    def advance(self, step: int) -> None:
        """From the step before to this one. Raises `ArithmeticError` if it cannot, and then keeps its state."""

    def totals(self, step: int) -> dict[str, float]:
        """One row of the series."""

    def fields(self, step: int) -> dict[str, Array]: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...

    def describe(self, solution: Solution, step: int) -> None:
        """Adds the figures and the state at the last step to a solution that has the series."""


def step_count(job: Job) -> int:
    """The steps that reach `end_time`."""
    dt = job.numerics.required("dt", "give the time step")
    steps = job.numerics.required("end_time", "say how long to run") / dt
    require_memory(steps * 200, f"the totals of {steps:.3g} steps", "use a larger dt or an earlier end", "numerics.dt")
    return max(1, math.ceil(steps - 1e-6))


def march(stepper: Stepper, job: Job, observer: Observer, solution: Solution) -> int:
    """Steps to `end_time`, from the observer's snapshot if it has one. Adds the series and returns the last step."""
    dt, steps = job.numerics.dt, step_count(job)
    if abs(steps * dt - job.numerics.end_time) > 1e-5 * dt:
        solution.warnings.append(f"dt does not divide end_time, so the run goes on to {steps * dt:g}")
    # Powers of two, so that a run that is extended keeps a subset of its frames.
    stride = job.output.every / dt if job.output.every else 2 ** math.ceil(math.log2(max(1, steps / MOST_FRAMES)))

    def is_frame(step: int) -> bool:
        is_due = step == steps or math.floor(step / stride + 1e-9) > math.floor((step - 1) / stride + 1e-9)
        return is_due and not job.is_auxiliary

    def record() -> None:
        series[step] = [step * dt, *stepper.totals(step).values()]
        if is_frame(step):
            observer.frame(step, step * dt, stepper.fields(step))

    def snapshot() -> Snapshot:
        return {**stepper.snapshot(), "series": series[: step + 1], "columns": np.array(names)}

    names = ["time", *stepper.totals(0)]
    series = np.empty((steps + 1, len(names)))
    recalled = observer.recall()
    step = len(recalled["series"]) - 1 if recalled else 0
    if step > steps:
        raise InputError(f"the saved run has already reached {step * dt:g}; end there or later", "numerics.end_time")
    observer.retain(lambda earlier: earlier < step and is_frame(earlier))
    if recalled:
        stepper.restore(recalled)
        series[: step + 1] = recalled["series"]
        if is_frame(step):
            observer.frame(step, step * dt, stepper.fields(step))
    else:
        record()
    del recalled
    while step < steps:
        observer.offer(snapshot)
        try:
            stepper.advance(step + 1)
        except ArithmeticError as error:
            solution.give_up(f"stopped at time {step * dt:g}: {error or 'a solve did not converge'}; try a smaller dt")
            observer.frame(step, step * dt, stepper.fields(step))
            break
        step += 1
        record()
        observer.progress("steps", step, steps)
    observer.offer(snapshot, final=True)
    solution.tables["series"] = dict(zip(names, series[: step + 1].T, strict=True))
    solution.figures |= {"steps": step, "end_time": step * dt}
    return step
