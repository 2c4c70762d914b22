"""What happens to one block beside its flows: movement, coming of age, pulses, and the end of a fixed stay."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.cells import When
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.grid import DIGITS, GAP, CohortGrid, moved_shares
from fem_epi.engines.cohort.discretisation.movement import STILL
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse, apply_pulse
from fem_epi.engines.cohort.stepping.times import StepTimes, Stretch
from fem_epi.kernels.compiling.compiler import aligned
from fem_epi.models.compartments.system import Flow, Pulse

# So many patterns of empty slots are kept ready.
PATTERNS = 1024
OPENING, CLOSING, ENDING = range(3)
# No piece ever lies in the last slot, so it can hold a part of the next cohort until that opens.
NEXT = -1


class Lump(NamedTuple):
    """So many hosts by node, who take that way out of their block at an instant."""

    way: Flow | Pulse
    hosts: Array


class Passage:
    """On a block's `state` of (compartments, slots, nodes), in place. A slot is empty unless it `is_held`."""

    def __init__(self, cohorts: Cohorts, times: StepTimes) -> None:
        self.cohorts, self.block, self._times, self._grid = cohorts, cohorts.block, times, cohorts.grid
        self.names, self._has_ages = cohorts.block.compartments, bool(cohorts.block.max_age)
        self._moves_by_age = any(cohorts.model.movements[name].depends_on("a") for name in self.names)
        self.state = aligned(len(self.names), *cohorts.shape[1:])
        self.is_held = np.zeros(self._grid.size, bool)
        # It is told of those whom each pulse by age moves, by node, and of the step.
        self.on_age_pulse: Callable[[Pulse, Array, int], None] | None = None
        self._moves, self._endings = lru_cache(PATTERNS)(self._find_moves), lru_cache(4)(self._find_endings)
        self._crossings, self._fixed_share = cache(self._find_crossings), cache(cohorts.share_by_age)

    def find_held(self) -> None:
        self.is_held[:] = self.state.any(axis=(0, 2)) | (not self._has_ages)

    def pulse(self, timed_pulse: TimedPulse) -> Array:
        """Returns those whom it moves, as (slots, nodes)."""
        before = apply_pulse(self.state, self.names, timed_pulse.pulse, share := self.cohorts.share_on(timed_pulse))
        assert before is not None
        return np.asarray(share * before)

    def enter(self, name: str, hosts: Array, step: int, closing: bool = False) -> None:
        """All at once, as that step opens or closes.

        Between two cohorts they join both, so that in the mean they are of the right age. That keeps the order 2.
        """
        late = (step % self._grid.stride + closing) / self._grid.stride if self._has_ages else 0.5
        older, younger = max(0.5 - late, 0.0), 0.5 * (late == 1)
        for slot, share in (1, older), (0, 1 - older - younger), (NEXT, younger):
            if share:
                self.add(name, share * hosts, slot)

    def add(self, name: str, hosts: Array, slot: int = 0) -> None:
        self.state[self.names.index(name), slot] += hosts
        self.is_held[slot] = True

    def youngest(self, step: int) -> int:
        """As that step opens, the slot of the cohort that was born in the step before."""
        return int(self._has_ages and step % self._grid.stride == 0)

    @contextmanager
    def as_aged(self, slot: int) -> Iterator[None]:
        """Those who have entered a cohort that has not yet opened, in that slot, are for a while in the one before."""
        slots = [slot, slot + 1]
        state, is_held = self.state[:, slots], self.is_held[slots]
        self.state[:, slot], self.state[:, slot + 1], self.is_held[slots] = 0, state.sum(axis=1), (False, True)
        try:
            yield
        finally:
            self.state[:, slots], self.is_held[slots] = state, is_held

    def open(self, step: int) -> list[Lump]:
        """Returns those who come of age into another block."""
        return self._cross(step, OPENING)

    def age(self, step: int) -> None:
        """If a cohort is complete as that step opens, all move on by a slot."""
        if self.youngest(step):
            slots = self.is_held.nonzero()[0]
            older, following = self.state[:, slots], (slots + 1) % len(self.is_held)
            self.state[:, slots], self.is_held[:] = 0, False
            self.state[:, following], self.is_held[following] = older, True

    def close(self, step: int) -> list[Lump]:
        """As `open`, up to the instant that opens that step."""
        return self._cross(step, CLOSING)

    def ending(self, stretch: Stretch) -> Array:
        """Of each slot of a clock, as (3, slots, 1): the share whose stay ends in that stretch, and when it does.

        They leave evenly, after the second of those shares of the stretch and over the third.
        """
        return self._endings(stretch.opens, stretch.closes)

    def let_go(self, stretch: Stretch) -> None:
        """The slots of a clock that have emptied in that stretch."""
        self.is_held &= self.ending(stretch)[0, :, 0] < 1

    def outflow(self, step: int) -> Array:
        """The rate at which hosts come to the end of a clock's stay, in the mean over that step if none are lost."""
        shares = self._crossings(step % self._grid.stride, ENDING)
        return sum((share * self.state[0, slot] for _, slot, share in shares), 0 * self.state[0, 0]) / self._times.dt

    def exits(self, survivors: Array, when: When) -> list[Lump]:
        """A clock's survivors, shared among the flows that end it."""
        assert self.block.clock
        shares = [(each, self.cohorts.model.formula(each.rate)) for each in self.block.clock.exits]
        means = self.cohorts.birth_means
        return [Lump(flow, survivors * (share.value or means(share, when, None)[0, 0])) for flow, share in shares]

    def move(self, step: int, half: int) -> None:
        # Unless movement follows age, the rows change only where a piece fills or empties.
        ages = (step % self._grid.stride, half) if self._moves_by_age else None
        if self.cohorts.movement_kinds.is_timed:
            self._find_moves(self.is_held.tobytes(), ages, self._times.whole(step))()
        else:
            self._moves(self.is_held.tobytes(), ages)()

    def _cross(self, step: int, moment: int) -> list[Lump]:
        state, is_held, lumps = self.state, self.is_held, list[Lump]()
        for segment, slot, share in self._crossings(step % self._grid.stride, moment):
            if not is_held[slot]:
                continue
            if segment < len(self._grid.cuts):
                moving = share * state[:, slot]
                for pulse in self.cohorts.age_pulses[segment]:
                    before = apply_pulse(moving, self.names, pulse, moved := self._share(pulse, step)[0])
                    if before is not None and self.on_age_pulse:
                        self.on_age_pulse(pulse, moved * before, step)
                    if before is not None and pulse.target not in (*self.names, None):
                        lumps.append(Lump(pulse, moved * before))
                state[:, slot + GAP] += moving
                is_held[slot + GAP] = True
            elif self.block.clock:
                lumps += self.exits(share * state[0, slot], self._times.instant(step))
            state[:, slot] *= 1 - share
            is_held[slot] = share < 1
        return lumps

    def _share(self, pulse: Pulse, step: int) -> Array:
        if pulse.share.depends_on("t"):
            return self.cohorts.share_by_age(pulse, self._times.instant(step))
        return self._fixed_share(pulse)

    @cached_property
    def _passing(self) -> list[Array]:
        """The share of each piece that passes on as a step opens, as it closes, and at the end of a stay.

        A clock's survivors leave among the flows, so that they are an even inflow wherever they go. Only those who pass
        a cut as the step closes are left for then.
        """
        grid = self._grid
        assert isinstance(grid, CohortGrid)
        if not self.block.clock:
            return [grid.openings, grid.closings]
        opened, ended = grid.passed.copy(), grid.passed.copy()
        opened[:, -1] = grid.passed_at[:, -1]
        ended[:, -1] = np.minimum(np.append(grid.passed_at[1:, -1], 1.0), grid.passed[:, -2])
        is_end = np.arange(len(grid.cuts) + 1) == len(grid.cuts)
        closings = moved_shares(np.vstack([np.eye(1, ended.shape[1]), ended[:-1]]), grid.passed_at)
        return [grid.openings * ~is_end, closings, moved_shares(opened, ended)]

    def _find_crossings(self, phase: int, moment: int) -> list[tuple[int, int, float]]:
        """Each segment and slot that hosts leave, the youngest first, and their share."""
        if not self._has_ages:
            return []
        shares, slots = (each[phase :: self._grid.stride] for each in (self._passing[moment], self._grid.slots))
        segments, cohorts = shares.T.nonzero()
        found = segments, slots[cohorts, segments], shares[cohorts, segments]
        return list(zip(*(each.tolist() for each in found), strict=True))

    def _find_endings(self, opens: float, closes: float) -> Array:
        """Between those shares of a step. A clock has a cohort for each step, whose oldest leave first."""
        assert self.block.clock and self._grid.dt and self._grid.stride == 1
        found, stay = np.zeros((3, self._grid.size, 1)), round(self.block.clock.after / self._grid.dt, DIGITS)
        for segment, slot, share in self._crossings(0, ENDING):
            first, last = np.clip(stay - (slot - GAP * segment) + np.arange(2), 0, 1)
            low, high = np.clip([opens, closes], first, last)
            if high > low:
                before, after = 1 - share * ((np.array([low, high]) - first) / (last - first))
                found[:, slot, 0] = 1 - after / before, *np.array([low - opens, high - low]) / (closes - opens)
        return found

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
        kinds = np.array([self.cohorts.movement_kinds.kinds[name][intervals] for name in self.names])
        kinds = self.cohorts.movement_kinds.during(kinds, when) if when else kinds
        rows = grid.size * np.arange(len(self.names))[:, None] + slots
        if (kinds == STILL).all():
            return lambda: None
        return self.cohorts.movement.half_step(self.state.reshape(-1, self.state.shape[-1]), rows, kinds)
