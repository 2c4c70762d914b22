"""What happens to all cohorts between the flows of two steps: movement, coming of age, and pulses."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.cells import When
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.grid import SLIVER, CohortGrid
from fem_epi.engines.cohort.discretisation.movement import STILL, Groups
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse, apply_pulse


class Stretch(NamedTuple):
    """A part of a step: its length, its times, and the time of the cut that ends it, if one does."""

    span: float
    when: When
    jump: float | None


class Passage:
    """On states of (compartments, slots, nodes), in place. If it `repeats`, times are read in the first period."""

    def __init__(self, cohorts: Cohorts, repeats: bool) -> None:
        assert isinstance(cohorts.grid, CohortGrid)
        self._cohorts, self._grid, self._repeats = cohorts, cohorts.grid, repeats
        self._names, self._period = cohorts.model.compartments, cohorts.model.period if repeats else None
        self._breaks = cohorts.jumps.phases if repeats else cohorts.jumps.times
        # A cycle takes the means over whole steps, as does the sweep that found it.
        self._cuts = np.empty(0) if repeats else self._breaks.cuts
        self._always = None if any(each.depends_on("t") for each in cohorts.model.rates) else When(0)
        self._moves_by_age = any(each.depends_on("a") for each in cohorts.model.movements.values())
        self._groups: dict[object, Groups] = {}
        self._crossings = cache(self._find_crossings)

    def during(self, step: int) -> list[Stretch]:
        """A run cuts a step where a rate jumps or has a narrow peak."""
        start, dt = self._time(step), self._grid.dt
        if self._always:
            return [Stretch(dt, self._always, None)]
        first, last = np.searchsorted(self._cuts, [start + SLIVER * dt, start + (1 - SLIVER) * dt])
        stretches = []
        for low, high in pairwise([start, *self._cuts[first:last], start + dt]):
            below, above = np.searchsorted(self._cuts, [high - SLIVER * dt, high + SLIVER * dt])
            span = high - low if last > first else dt
            stretches.append(Stretch(span, When([low, high], self._breaks), high if above > below else None))
        return stretches

    def instant(self, step: int) -> When:
        return self._always or When(self._time(step))

    def timed_pulses(self, step: int) -> list[TimedPulse]:
        """The pulses by phase or time within that step, in order."""
        found, dt, period = [], self._grid.dt, self._cohorts.model.period or 0.0
        for pulse in self._cohorts.pulses:
            times = [pulse.at] if pulse.moment == "time" and not self._repeats else []
            if pulse.moment == "phase":
                times = [pulse.at + period * round(((step + 0.5) * dt - pulse.at) / period)]
            found += [TimedPulse.of(pulse, dt, time, pulse.at if self._repeats else time) for time in times]
        return sorted((each for each in found if each.step == step), key=lambda each: each.late)

    def pulse(self, state: Array, timed_pulses: Sequence[TimedPulse]) -> Array | float:
        """Returns those whom they infect, by node."""
        infected: Array | float = 0.0
        for each in timed_pulses:
            before = apply_pulse(state, self._names, each.pulse, share := self._cohorts.share_on(each))
            if before is not None and self._cohorts.model.infects(each.pulse):
                infected = infected + (share * before).sum(axis=0)
        return infected

    def open(self, state: Array, step: int) -> None:
        self._cross(state, step, self._crossings(step % self._grid.stride, False))

    def close(self, state: Array, step: int) -> None:
        """Up to the instant that opens that step."""
        self._cross(state, step, self._crossings(step % self._grid.stride, True))

    def move(self, state: Array, step: int, half: int) -> None:
        phase = step % self._grid.stride
        # Unless movement follows age, the rows change only where a piece fills or empties.
        key = (phase, half) if self._moves_by_age else self._grid.cells.width[phase].astype(bool).tobytes()
        if key not in self._groups:
            self._groups[key] = self._find_groups(phase, half)
        for kind, chosen in self._groups[key]:
            self._cohorts.movement(state.reshape(-1, state.shape[-1]), kind, 1, chosen=chosen)

    def _time(self, step: int) -> float:
        return self._grid.dt * (step % round(self._period / self._grid.dt) if self._period else step)

    def _cross(self, state: Array, step: int, crossings: list[tuple[int, Array, Array, Array | None]]) -> None:
        for segment, slots, shares, beyond in crossings:
            moving = shares * state[:, slots]
            state[:, slots] *= 1 - shares
            for pulse in self._cohorts.age_pulses[segment]:
                apply_pulse(moving, self._names, pulse, self._cohorts.share_by_age(pulse, self.instant(step)))
            if beyond is not None:
                state[:, beyond] += moving

    def _find_crossings(self, phase: int, closing: bool) -> list[tuple[int, Array, Array, Array | None]]:
        """For each cut: the slots that hosts leave, their shares, and the slots that they enter."""
        grid, found = self._grid, []
        shares, slots = (
            each[phase :: grid.stride] for each in (grid.closings if closing else grid.openings, grid.slots)
        )
        for segment in np.flatnonzero(shares.any(axis=0)).tolist():
            cohorts = shares[:, segment].nonzero()[0]
            beyond = slots[cohorts, segment + 1] if segment < len(grid.cuts) else None
            found.append((segment, slots[cohorts, segment], shares[cohorts, segment, None], beyond))
        return found

    def _find_groups(self, phase: int, half: int) -> Groups:
        """The rows that move alike."""
        grid = self._grid
        cohorts, segments = np.nonzero(np.diff(grid.passed[phase :: grid.stride]) < 0)
        steps = phase + grid.stride * cohorts
        ages = grid.half_step_ages(2 * steps + half)
        kinds = np.array([self._cohorts.diffusions.kinds[name][ages] for name in self._names])
        rows = grid.size * np.arange(len(self._names))[:, None] + grid.slots[steps, segments]
        return self._cohorts.movement.groups(kinds, rows) if (kinds != STILL).any() else []
