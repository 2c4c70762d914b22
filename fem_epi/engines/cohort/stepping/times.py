"""The steps in time that all blocks share: their stretches between jumps, and the pulses within them."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.cells import NumberedSteps, OneOf, When
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.grid import SLIVER
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse

# The rates of so many steps are worked out at once.
AHEAD = 128


class Stretch(NamedTuple):
    """A part of a step: its length, its times, the time of the cut that ends it if one does, and its place in the step.

    It `opens` and `closes` at those shares of the step.
    """

    span: float
    when: When
    jump: float | None = None
    opens: float = 0.0
    closes: float = 1.0


class StepTimes:
    """If it `repeats`, times are read in the first period. Otherwise rates are read ahead only up to the `end_time`."""

    def __init__(self, community: Community, repeats: bool, end_time: float = 0.0) -> None:
        assert community.dt
        model, jumps = community.model.whole, community.blocks[0].jumps
        self.dt, self.repeats, self._model = community.dt, repeats, model
        self._period = model.period if repeats else None
        self._breaks = jumps.phases if repeats else jumps.times
        # A cycle takes the means over whole steps, as does the sweep that found it.
        self._cuts = np.empty(0) if repeats else self._breaks.cuts
        self._always = None if any(each.depends_on("t") for each in model.rates) else When(0)
        self._pulses = [each for each in model.instants if each.moment != "age"]
        strides = [each.grid.stride for each in community.blocks]
        self._cycle = math.lcm(round(self._period / self.dt), *strides) if self._period else 0
        self._known_steps = self._cycle or math.floor(end_time / self.dt + SLIVER)
        self._steps = lru_cache(4)(self._find_steps)

    def during(self, step: int, marks: Array) -> list[Stretch]:
        """Its stretches. They end at those `marks` too, where a count is read."""
        if not len(marks):
            return self._between_jumps(step)
        first, last = np.searchsorted(marks, self.dt * np.array([step + SLIVER, step + 1 - SLIVER]))
        if last == first:
            return self._between_jumps(step)
        stretches, start, inner = [], self._time(step), marks[first:last] / self.dt - step
        for each in self._between_jumps(step):
            shares = inner[(inner > each.opens + SLIVER) & (inner < each.closes - SLIVER)]
            for low, high in pairwise([each.opens, *shares, each.closes]):
                when = self._always or When(start + self.dt * np.array([low, high]), self._breaks)
                jump = each.jump if high == each.closes else None
                stretches.append(Stretch(self.dt * (high - low), when, jump, low, high))
        return stretches

    def _between_jumps(self, step: int) -> list[Stretch]:
        """A run cuts a step where a rate jumps or has a narrow peak."""
        start, dt = self._time(step), self.dt
        if self._always or not len(self._cuts):
            return [Stretch(dt, self.whole(step))]
        first, last = np.searchsorted(self._cuts, [start + SLIVER * dt, start + (1 - SLIVER) * dt])
        edges, stretches = [start, *self._cuts[first:last], start + dt], []
        shares = [0.0, *(self._cuts[first:last] - start) / dt, 1.0]
        for (low, high), within in zip(pairwise(edges), pairwise(shares), strict=True):
            below, above = np.searchsorted(self._cuts, [high - SLIVER * dt, high + SLIVER * dt])
            span, when = (high - low, When([low, high], self._breaks)) if last > first else (dt, self.whole(step))
            stretches.append(Stretch(span, when, high if above > below else None, *within))
        return stretches

    def whole(self, step: int) -> When:
        return self._always or self._when(step, True)

    def instant(self, step: int) -> When:
        """That opens the step."""
        return self._always or self._when(step, False)

    def timed_pulses(self, step: int) -> list[TimedPulse]:
        """The pulses by phase or time within that step, in order."""
        if not self._pulses:
            return []
        found, dt, period = [], self.dt, self._model.period or 0.0
        for pulse in self._pulses:
            times = [pulse.at] if pulse.moment == "time" and not self.repeats else []
            if pulse.moment == "phase":
                times = [pulse.at + period * round(((step + 0.5) * dt - pulse.at) / period)]
            found += [TimedPulse.of(pulse, dt, time, pulse.at if self.repeats else time) for time in times]
        return sorted((each for each in found if each.step == step), key=lambda each: each.late)

    def _time(self, step: Any) -> Any:
        return self.dt * (step % round(self._period / self.dt) if self._period else step)

    def _when(self, step: int, lasts: bool) -> When:
        """That whole step, or its opening."""
        step = step % self._cycle if self._cycle else step
        first = step - step % AHEAD if step < self._known_steps else step
        return OneOf(self._steps(first, lasts), step - first)

    def _find_steps(self, first: int, lasts: bool) -> NumberedSteps:
        numbers = np.arange(first, max(first + 1, min(first + AHEAD, self._known_steps)))
        return NumberedSteps(numbers, self._time(numbers), self.dt, self._breaks if lasts else None)
