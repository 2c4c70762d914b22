"""One sweep along the characteristics, from birth to `max_age`, with the sums given. An adjoint runs it backwards."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.equations import FlowEquations
from fem_epi.engines.cohort.discretisation.flow_step import NegativeRate
from fem_epi.engines.cohort.discretisation.grid import CohortGrid
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse, alternatives, apply_pulse
from fem_epi.models.compartments.parts import Pulse


@dataclass(frozen=True)
class Entry:
    """A tape's record of one use of a pulse: what `apply_pulse` returned, as (phases, nodes)."""

    pulse: Pulse | TimedPulse
    alternative: tuple[float, float]
    phases: Array
    slot: int
    values: Array


class AgeSweep:
    """All cohorts of one cycle go side by side, as lanes. `state` is (segments, compartments, lanes, nodes).

    A subclass has the flows and the movement. Its `contents` are the means over each step, as (compartments, phases,
    slots, nodes); run backwards, they are the adjoint variables.
    """

    # Whether hosts move between the flows of one step and the next.
    _is_split = False

    def __init__(self, cohorts: Cohorts, equations: FlowEquations) -> None:
        self.cohorts, self.equations, self.grid, self.names = cohorts, equations, cohorts.grid, list(equations.names)
        self.state = np.zeros((len(self.grid.cuts) + 1, len(self.names), self.grid.lanes, len(cohorts.place)))
        self.contents = np.zeros((len(self.names), *cohorts.shape))
        self.openness = cohorts.openness(self.names)
        self.least: dict[str, Array] = {}
        self._last = int(self.grid.pieces[0][-1])
        self._age_shares = {each: cohorts.share_by_age(each) for pulses in cohorts.age_pulses for each in pulses}
        self._shares = {each: cohorts.share_on(each) for each in cohorts.timed_pulses}
        self._tape: list[Entry] | None = None
        self._plans: dict[Any, list[Callable[[], Any]]] = {}
        self._alternative, self._opening = (1.0, 0.0), np.empty(0)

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
        self._tape, self._opening = tape, np.empty(0) if opening is None else opening
        newborn = None if newborn is None else newborn * self.openness
        self._bind(values, newborn)
        sweeps, mixture = alternatives(self.cohorts.timed_pulses), np.zeros(1)
        for least in self.least.values():
            least[:] = 0
        for weight, mark in sweeps:
            self._alternative, self.state[:] = (weight, mark), 0
            if newborn is not None and not self.grid.dt:
                self.state[0] = newborn[:, 0]
            if (key := (mark, opening is not None)) not in self._plans:
                self._plans[key] = self._plan(*key)
            for action in self._plans[key]:
                action()
            mixture = mixture + weight * self.contents if len(sweeps) > 1 else self.contents
        for name, least in self.least.items():
            if not least.min() >= 0:
                raise NegativeRate(name)
        if not self.openness.all():
            mixture *= self.openness
        self._mixture = mixture
        return dict(zip(self.names, mixture, strict=True))

    @property
    def adjoint_at_birth(self) -> Array:
        """After a backward run, the adjoint of the birth rate, as (compartments, phases, 1, nodes)."""
        return self._mixture[:, :, :1] if self.grid.dt else self.state[0][:, None] * self.openness

    def _bind(self, values: Mapping[Any, Any], newborn: Array | None) -> None:
        raise NotImplementedError

    def _flows(self, first: int, last: int) -> Callable[[], Any]:
        """Through the steps from `first` up to `last`."""
        raise NotImplementedError

    def _moves(self, step: int, halves: tuple[int, ...]) -> list[Callable[[], Any]]:
        """Of the pieces of that step, in those half steps since birth."""
        return []

    def _plan(self, mark: float, keeps_opening: bool) -> list[Callable[[], Any]]:
        """Steps with nothing between them are run as one."""
        plan, first = self._between(0, mark, keeps_opening), 0
        steps, stride = np.arange(1, self._last + 2), self.grid.stride
        eventful = np.append(self.grid.transfers[steps[:-1]].any(axis=1), True) | self._is_split
        beside_pulses = [(each.step + after) % stride for each in self.cohorts.timed_pulses for after in (0, 1)]
        for step in steps[eventful | np.isin(steps % stride, [0] * keeps_opening + beside_pulses)].tolist():
            if (between := self._between(step, mark, keeps_opening)) or step > self._last:
                plan += [self._flows(first, step), *between]
                first = step
        return plan[::-1] if self.equations.backwards else plan

    def _between(self, step: int, mark: float, keeps_opening: bool) -> list[Callable[[], Any]]:
        """From the flows of the step before to those of this one."""
        grid, timed_pulses = self.grid, self.cohorts.timed_pulses
        events = [
            self._pulse(each, step - 1) for each in timed_pulses if each.late > mark and self._meets(each, step - 1)
        ]
        if keeps_opening and step % grid.stride == 0 and step:
            events.append(lambda: self._keep_opening(step))
        if step <= self._last:
            events += [self._transfer(step, segment) for segment in grid.transfers[step].nonzero()[0]]
        events += [self._pulse(each, step) for each in timed_pulses if each.late <= mark and self._meets(each, step)]
        if not 0 < step <= self._last:
            return [*self._moves(step - 1, (2 * step - 1,)), *events] if step else events
        if not events:
            return self._moves(step, (2 * step - 1, 2 * step))
        return [*self._moves(step - 1, (2 * step - 1,)), *events, *self._moves(step, (2 * step,))]

    def _meets(self, timed_pulse: TimedPulse, step: int) -> bool:
        return 0 <= step <= self._last and (timed_pulse.step - step) % self.grid.stride == 0

    def _pulse(self, timed_pulse: TimedPulse, step: int) -> Callable[[], None]:
        grid = self.grid
        lane, segments = (
            (timed_pulse.step - step) % grid.phases // grid.stride,
            np.flatnonzero(np.diff(grid.passed[step])),
        )

        def act() -> None:
            for segment in segments[:: -1 if self.equations.backwards else 1]:
                slot, state = grid.slots[step, segment], self.state[segment, :, lane : lane + 1]
                self._apply(
                    timed_pulse,
                    timed_pulse.pulse,
                    state,
                    self._shares[timed_pulse][slot],
                    np.array([timed_pulse.step]),
                    slot,
                )

        return act

    def _transfer(self, step: int, segment: int) -> Callable[[], None]:
        grid, pulses, backwards = self.grid, self.cohorts.age_pulses[segment], self.equations.backwards
        share, phases = grid.transfers[step, segment], (step + grid.stride * np.arange(grid.lanes)) % grid.phases
        here, slot = self.state[segment], grid.slots[step, min(segment + 1, len(grid.cuts))]
        beyond = self.state[segment + 1] if segment < len(grid.cuts) else None

        def act() -> None:
            if beyond is None:
                here[:] *= 1 - share
                return
            moving = share * (beyond if backwards else here)
            for pulse in pulses[:: -1 if backwards else 1]:
                shares = self._age_shares[pulse]
                self._apply(pulse, pulse, moving, shares[phases % len(shares)], phases, slot, share if backwards else 1)
            here[:] *= 1 - share
            (here if backwards else beyond)[:] += moving

        return act

    def _apply(
        self, key: Any, pulse: Pulse, state: Array, share: Array, phases: Array, slot: int, part: float = 1
    ) -> None:
        values = apply_pulse(state, self.names, pulse, share, self.equations.backwards)
        if self._tape is not None and values is not None:
            self._tape.append(Entry(key, self._alternative, phases, slot, values / part))

    def _keep_opening(self, step: int) -> None:
        grid = self.grid
        assert isinstance(grid, CohortGrid)
        pieces = self.state[:, :, -step % grid.phases // grid.stride].copy()
        for segment in grid.closings[step].nonzero()[0]:
            moving = grid.closings[step, segment] * pieces[segment]
            pieces[segment] -= moving
            for pulse in self.cohorts.age_pulses[segment]:
                apply_pulse(moving, self.names, pulse, self._age_shares[pulse][0])
            pieces[segment + 1 : segment + 2] += moving
        self._opening[:, grid.slots[step]] += self._alternative[0] * pieces.transpose(1, 0, 2)
