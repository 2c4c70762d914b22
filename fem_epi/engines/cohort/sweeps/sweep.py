"""One sweep along the characteristics, from birth to `max_age`, with the sums given. An adjoint runs it backwards."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.threads import in_parallel, thread_count
from fem_epi.data.expressions.formula import substitute, symbol
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.equations import FlowEquations
from fem_epi.engines.cohort.discretisation.flow_step import AFTER, BEFORE, NegativeRate
from fem_epi.engines.cohort.discretisation.grid import CohortGrid
from fem_epi.engines.cohort.discretisation.pulses import alternatives, apply_pulse
from fem_epi.engines.cohort.discretisation.sums import Contents
from fem_epi.engines.cohort.sweeps.events import ComingOfAge, Entry, Events, Pulses
from fem_epi.kernels.compiling.compiler import aligned
from fem_epi.kernels.compiling.schedule import Calls, Schedule, as_cells

# Threads share the lanes of a sweep whose contents have so many entries, in at most so many teams. Each team gathers
# its own sums, so that those are added in one order on any number of threads.
SHARED, MOST_TEAMS = 2_000_000, 4
# The key of the lumps after each step as the opening has them, which comes before any pulse at phase 0.
AT_OPENING = "_lump_at_opening"


class AgeSweep:
    """All cohorts of one cycle go side by side, as lanes. `state` is (segments, compartments, lanes, nodes).

    A subclass has the flows and the movement. Its `contents` are the means over each step, as (compartments, phases,
    slots, nodes); run backwards, they are the adjoint variables. Lanes in which nobody is born are passed over.
    """

    def __init__(self, cohorts: Cohorts, equations: FlowEquations) -> None:
        self.cohorts, self.equations, self.grid, self.names = cohorts, equations, cohorts.grid, list(equations.names)
        segments, lanes, nodes = len(self.grid.cuts) + 1, self.grid.lanes, len(cohorts.place)
        # Those who leave at the greatest age pass into one more segment.
        self._segments = aligned(segments + 1, len(self.names), lanes, nodes)
        self.state, self.contents = self._segments[:-1], np.zeros((len(self.names), *cohorts.shape))
        self.openness = cohorts.openness(self.names)
        self.least = {key: aligned(nodes) for key in equations.checked}
        self._rows = self._by_piece(self.state)
        self._last = int(self.grid.pieces[0][-1])
        # Where movement follows time, each lane waits for its birth. All are then at one phase, and move together.
        self._waits = self.grid.stride * np.arange(lanes) * cohorts.movement_kinds.is_timed
        self._crossings = [ComingOfAge(cohorts, equations, self._segments, each) for each in range(segments)]
        self._pulses = [
            Pulses(cohorts, equations, self._rows, each)
            for each in cohorts.timed_pulses
            if each.pulse.source in self.names
        ]
        self._schedules: dict[Any, list[Schedule]] = {}
        self._teams = min(lanes, MOST_TEAMS) if self.contents.size >= SHARED else 1
        self._weight, self._opening, self._filled = 1.0, np.empty(0), np.zeros(lanes, bool)
        hosts = [each for each in equations.symbols if isinstance(each, tuple) and each[0] == "disease_free"]
        sources = substitute(equations.sources.values(), dict.fromkeys(map(symbol, hosts), 0.0))
        self._hosts = None if equations.backwards or any(each.value != 0 for each in sources) else hosts

    def run(
        self,
        values: Mapping[Any, Any],
        newborn: Array | None,
        tape: list[Entry] | None = None,
        opening: Array | None = None,
    ) -> dict[str, Array]:
        """The contents by name, which the next run overwrites. `newborn` is (compartments, phases, 1, nodes).

        A `tape` gets an entry for each use of a pulse, and `opening` the state at phase 0, as (compartments, slots,
        nodes).
        """
        is_held = self._held_lanes(values, newborn) | (tape is not None)
        if (self._filled > is_held).any():
            self.contents[:] = 0
        self._filled, youngest = is_held, None
        if opening is not None and self.equations.lumped and self.cohorts.block.max_age:
            youngest = np.zeros_like(opening)
            self._swept((), self.contents, is_held, self._at_opening(values), newborn, None, youngest)
        self._mixture = self._swept((), self.contents, is_held, values, newborn, tape, opening)
        if opening is not None and youngest is not None:
            opening[:, 1] = youngest[:, 1]
        if not self.openness.all():
            self._mixture *= self.openness
        return dict(zip(self.names, self._mixture, strict=True))

    def for_sums(self, sums: Sequence[str], values: Mapping[Any, Any], newborn: Array | None) -> dict[str, Contents]:
        """For each of those sums, as much of the contents of a `run` as it reads."""
        return dict.fromkeys(sums, self.run(values, newborn))

    @property
    def adjoint_at_birth(self) -> Array:
        """After a backward run, the adjoint of the birth rate, as (compartments, phases, 1, nodes)."""
        return self._mixture[:, :, :1] if self.grid.dt else self.state[0][:, None] * self.openness

    def _bind(self, sums: tuple[str, ...], values: Mapping[Any, Any], newborn: Array | None) -> None:
        raise NotImplementedError

    def _flows(self, sums: tuple[str, ...], lanes: Array, teams: Array) -> list[Calls]:
        """They fill the `contents`, or with `sums` only what those read. Each of the lanes has its team."""
        raise NotImplementedError

    def _moves(self, lanes: Array, is_eventful: Array) -> tuple[list[Calls], list[Calls]]:
        """Before and after the events between two steps. `is_eventful` is (steps, lanes), as the step opens."""
        return [], []

    def _at_opening(self, values: Mapping[Any, Any]) -> dict[Any, Any]:
        return {**values, **{(AFTER, name): values[AT_OPENING, name] for name in self.equations.lumped}}

    def _by_piece(self, state: Array) -> dict[str, Array]:
        """Each compartment's rows, among which a piece's is `lane + segment × compartments × lanes`."""
        rows, lanes = state.reshape(-1, 1, 1, state.shape[-1]), self.grid.lanes
        reach = len(self.grid.cuts) * len(self.names) + 1
        return {name: rows[k * lanes : (k + reach) * lanes] for k, name in enumerate(self.names)}

    def _held_lanes(self, values: Mapping[Any, Any], newborn: Array | None) -> Array:
        """A linearisation also has sources wherever the disease-free state has hosts."""
        if self._hosts is None or newborn is None or self.grid.lanes == 1:
            return np.ones(self.grid.lanes, bool)
        is_born = np.zeros(self.grid.phases, bool)
        lumps = [(side, name) for side in (BEFORE, AFTER, AT_OPENING) for name in self.equations.lumped]
        for each in (*newborn, *(values[key] for key in (*self._hosts, *lumps))):
            is_born |= each[:, 0].any(axis=1)
        return np.asarray(is_born.reshape(self.grid.lanes, -1).any(axis=1))

    def _swept(
        self,
        sums: tuple[str, ...],
        out: Array,
        is_held: Array,
        values: Mapping[Any, Any],
        newborn: Array | None,
        tape: list[Entry] | None = None,
        opening: Array | None = None,
    ) -> Array:
        """What the flows leave in `out`, in the mean over the alternatives."""
        self._opening = np.empty(0) if opening is None else opening
        newborn = None if newborn is None else newborn * self.openness
        self._bind(sums, values, newborn)
        sweeps, mixture = alternatives(each.timed_pulse for each in self._pulses), np.zeros(1)
        sweeps = alternatives(self.cohorts.timed_pulses) if tape is not None else sweeps
        for least in self.least.values():
            least[:] = 0
        for self._weight, mark in sweeps:
            if sums:
                out[:] = 0
            if (key := (sums, is_held.tobytes(), mark, opening is not None)) not in self._schedules:
                self._schedules[key] = self._shared_out(sums, is_held, *key[2:])
            self._run(self._schedules[key], newborn)
            mixture = mixture + self._weight * out if len(sweeps) > 1 else out
            if tape is not None:
                kinds: list[Events] = [*self._crossings, *self._pulses]
                entries = [entry for each in kinds for entry in each.entries((self._weight, mark))]
                tape += entries[:: -1 if self.equations.backwards else 1]
        for name, least in self.least.items():
            if not least.min() >= 0:
                raise NegativeRate(name)
        return mixture

    def _run(self, schedules: list[Schedule], newborn: Array | None) -> None:
        self._segments[:] = 0
        if newborn is not None and not self.grid.dt:
            self.state[0] = newborn[:, 0]
        in_parallel(Schedule.__call__, schedules, SHARED)

    def _shared_out(self, sums: tuple[str, ...], is_held: Array, mark: float, keeps_opening: bool) -> list[Schedule]:
        """Cohorts do not meet, so each thread can take some. On a large mesh they share the nodes and rows instead."""
        teams = (np.cumsum(is_held) - 1) * self._teams // max(is_held.sum(), 1)
        whole = self._schedule(sums, is_held, teams, mark, keeps_opening)
        threads = teams * min(thread_count(), self._teams) // self._teams
        if not whole.is_one_call or len(used := np.unique(threads[is_held])) < 2:
            return [whole]
        return [self._schedule(sums, is_held & (threads == each), teams, mark, keeps_opening) for each in used]

    def _schedule(
        self, sums: tuple[str, ...], is_held: Array, teams: Array, mark: float, keeps_opening: bool
    ) -> Schedule:
        """Pulses later in their step than the `mark` close it, and the others open it."""
        grid, is_eventful = self.grid, np.zeros((self._last + 2, self.grid.lanes), bool)
        closing = [(each, 1) for each in self._pulses if each.timed_pulse.late > mark]
        opening: list[tuple[Events, int]] = [(each, 0) for each in self._crossings]
        opening += [(each, 0) for each in self._pulses if each.timed_pulse.late <= mark]
        for each, delay in (*closing, *opening):
            is_eventful[each.steps + delay, each.lanes] = True
        steps = np.arange(grid.stride, (self._last + 2) * keeps_opening, grid.stride)
        lanes = -steps % grid.phases // grid.stride
        steps, lanes = steps[is_held[lanes]], lanes[is_held[lanes]]
        is_eventful[steps, lanes] = True
        before, after = self._moves(is_held.nonzero()[0], is_eventful)
        parts = [
            *before,
            *(each.calls(is_held, self._waits + delay) for each, delay in closing),
            Calls(self._keep_openings, steps + self._waits[lanes], as_cells(steps, lanes)),
            *(each.calls(is_held, self._waits + delay) for each, delay in opening),
            *after,
            *self._flows(sums, is_held.nonzero()[0], teams[is_held]),
        ]
        return Schedule([each.in_order() for each in parts], len(self.cohorts.place), self.equations.backwards)

    def _keep_openings(self, cells: Array) -> None:
        for step, lane, _ in cells:
            self._keep_opening(step, lane)

    def _keep_opening(self, step: int, lane: int) -> None:
        grid = self.grid
        assert isinstance(grid, CohortGrid)
        pieces = self.state[:, :, lane].copy()
        for segment in grid.closings[step].nonzero()[0]:
            moving = grid.closings[step, segment] * pieces[segment]
            pieces[segment] -= moving
            for pulse in self.cohorts.age_pulses[segment]:
                apply_pulse(moving, self.names, pulse, self.cohorts.share_by_age(pulse)[0])
            pieces[segment + 1 : segment + 2] += moving
        self._opening[:, grid.slots[step]] += self._weight * pieces.transpose(1, 0, 2)
