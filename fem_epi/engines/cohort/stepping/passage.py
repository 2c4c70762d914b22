"""What happens to all cohorts between the flows of two steps: movement, coming of age, and pulses."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.cells import NumberedSteps, OneOf, When
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.grid import GAP, SLIVER, CohortGrid
from fem_epi.engines.cohort.discretisation.movement import STILL
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse, apply_pulse
from fem_epi.kernels.compiling.compiler import aligned
from fem_epi.models.compartments.system import Pulse

# The rates of so many steps are worked out at once.
AHEAD = 128
# So many patterns of empty slots are kept ready.
PATTERNS = 1024


class Stretch(NamedTuple):
    """A part of a step: its length, its times, and the time of the cut that ends it, if one does."""

    span: float
    when: When
    jump: float | None


class Passage:
    """On the `state` of (compartments, slots, nodes), in place. A slot is empty unless it `is_held`.

    If it `repeats`, times are read in the first period. Otherwise rates are read ahead only up to the `end_time`.
    """

    def __init__(self, cohorts: Cohorts, repeats: bool, end_time: float = 0.0) -> None:
        assert isinstance(cohorts.grid, CohortGrid)
        self._cohorts, self._grid, self._repeats = cohorts, cohorts.grid, repeats
        self._names, self._period = cohorts.model.compartments, cohorts.model.period if repeats else None
        self._breaks = cohorts.jumps.phases if repeats else cohorts.jumps.times
        # A cycle takes the means over whole steps, as does the sweep that found it.
        self._cuts = np.empty(0) if repeats else self._breaks.cuts
        self._always = None if any(each.depends_on("t") for each in cohorts.model.rates) else When(0)
        self._moves_by_age = any(each.depends_on("a") for each in cohorts.model.movements.values())
        self._has_timed_pulses = any(each.moment != "age" for each in cohorts.pulses)
        self.state = aligned(len(self._names), *cohorts.shape[1:])
        self.is_held = np.zeros(self._grid.size, bool)
        dt, stride = self._grid.dt, self._grid.stride
        self._cycle = math.lcm(round(self._period / dt), stride) if self._period else 0
        self._known_steps = self._cycle or math.floor(end_time / dt + SLIVER)
        self._moves, self._steps = lru_cache(PATTERNS)(self._find_moves), lru_cache(4)(self._find_steps)
        self._crossings, self._fixed_share = cache(self._find_crossings), cache(cohorts.share_by_age)

    def load(self, state: Array) -> None:
        self.state[:], self.is_held[:] = state, state.any(axis=(0, 2))

    def during(self, step: int) -> list[Stretch]:
        """A run cuts a step where a rate jumps or has a narrow peak."""
        start, dt = self._time(step), self._grid.dt
        if self._always or not len(self._cuts):
            return [Stretch(dt, self._always or self._when(step, True), None)]
        first, last = np.searchsorted(self._cuts, [start + SLIVER * dt, start + (1 - SLIVER) * dt])
        stretches = []
        for low, high in pairwise([start, *self._cuts[first:last], start + dt]):
            below, above = np.searchsorted(self._cuts, [high - SLIVER * dt, high + SLIVER * dt])
            span, when = (high - low, When([low, high], self._breaks)) if last > first else (dt, self._when(step, True))
            stretches.append(Stretch(span, when, high if above > below else None))
        return stretches

    def instant(self, step: int) -> When:
        return self._always or self._when(step, False)

    def timed_pulses(self, step: int) -> list[TimedPulse]:
        """The pulses by phase or time within that step, in order."""
        if not self._has_timed_pulses:
            return []
        found, dt, period = [], self._grid.dt, self._cohorts.model.period or 0.0
        for pulse in self._cohorts.pulses:
            times = [pulse.at] if pulse.moment == "time" and not self._repeats else []
            if pulse.moment == "phase":
                times = [pulse.at + period * round(((step + 0.5) * dt - pulse.at) / period)]
            found += [TimedPulse.of(pulse, dt, time, pulse.at if self._repeats else time) for time in times]
        return sorted((each for each in found if each.step == step), key=lambda each: each.late)

    def pulse(self, timed_pulses: Sequence[TimedPulse]) -> Array | float:
        """Returns those whom they infect, by node."""
        infected: Array | float = 0.0
        for each in timed_pulses:
            before = apply_pulse(self.state, self._names, each.pulse, share := self._cohorts.share_on(each))
            if before is not None and self._cohorts.model.infects(each.pulse):
                infected = infected + (share * before).sum(axis=0)
        return infected

    def open(self, step: int) -> None:
        self._cross(step, False)

    def age(self, step: int) -> None:
        """If a cohort is complete as that step opens, all move on by a slot."""
        if step % self._grid.stride == 0:
            slots = self.is_held[:-1].nonzero()[0]
            older = self.state[:, slots]
            self.state[:, self.is_held], self.is_held[:] = 0, False
            self.state[:, slots + 1], self.is_held[slots + 1] = older, True

    def close(self, step: int) -> None:
        """Up to the instant that opens that step."""
        self._cross(step, True)

    def move(self, step: int, half: int) -> None:
        # Unless movement follows age, the rows change only where a piece fills or empties.
        ages = (step % self._grid.stride, half) if self._moves_by_age else None
        if self._cohorts.movement_kinds.is_timed:
            self._find_moves(self.is_held.tobytes(), ages, self._when(step, True))()
        else:
            self._moves(self.is_held.tobytes(), ages)()

    def _time(self, step: Any) -> Any:
        return self._grid.dt * (step % round(self._period / self._grid.dt) if self._period else step)

    def _when(self, step: int, lasts: bool) -> When:
        """That whole step, or its opening."""
        step = step % self._cycle if self._cycle else step
        first = step - step % AHEAD if step < self._known_steps else step
        return OneOf(self._steps(first, lasts), step - first)

    def _find_steps(self, first: int, lasts: bool) -> NumberedSteps:
        numbers = np.arange(first, max(first + 1, min(first + AHEAD, self._known_steps)))
        return NumberedSteps(numbers, self._time(numbers), self._grid.dt, self._breaks if lasts else None)

    def _cross(self, step: int, closing: bool) -> None:
        state, is_held = self.state, self.is_held
        for segment, slot, share in self._crossings(step % self._grid.stride, closing):
            if not is_held[slot]:
                continue
            if segment < len(self._grid.cuts):
                moving = share * state[:, slot]
                for pulse in self._cohorts.age_pulses[segment]:
                    apply_pulse(moving, self._names, pulse, self._share(pulse, step)[0])
                state[:, slot + GAP] += moving
                is_held[slot + GAP] = True
            state[:, slot] *= 1 - share
            is_held[slot] = share < 1

    def _share(self, pulse: Pulse, step: int) -> Array:
        if pulse.share.depends_on("t"):
            return self._cohorts.share_by_age(pulse, self.instant(step))
        return self._fixed_share(pulse)

    def _find_crossings(self, phase: int, closing: bool) -> list[tuple[int, int, float]]:
        """Each segment and slot that hosts leave, the youngest first, and their share."""
        grid = self._grid
        shares, slots = (
            each[phase :: grid.stride] for each in (grid.closings if closing else grid.openings, grid.slots)
        )
        segments, cohorts = shares.T.nonzero()
        found = segments, slots[cohorts, segments], shares[cohorts, segments]
        return list(zip(*(each.tolist() for each in found), strict=True))

    def _find_moves(self, held: bytes, ages: tuple[int, int] | None, when: When | None = None) -> Callable[[], None]:
        """Half a step of those slots, in that phase and half, or at any age."""
        grid, is_held = self._grid, np.frombuffer(held, bool)
        slots = is_held.nonzero()[0]
        intervals = np.zeros_like(slots)
        if ages:
            (phase, half), stride = ages, grid.stride
            is_piece = np.diff(grid.passed[phase::stride]) < 0
            cohorts, segments = np.nonzero(is_piece & is_held[grid.slots[phase::stride]])
            steps = phase + stride * cohorts
            slots, intervals = grid.slots[steps, segments], grid.half_step_ages(2 * steps + half)
        kinds = np.array([self._cohorts.movement_kinds.kinds[name][intervals] for name in self._names])
        kinds = self._cohorts.movement_kinds.during(kinds, when) if when else kinds
        rows = grid.size * np.arange(len(self._names))[:, None] + slots
        if (kinds == STILL).all():
            return lambda: None
        return self._cohorts.movement.half_step(self.state.reshape(-1, self.state.shape[-1]), rows, kinds)
