"""What happens to the cohorts of a sweep as a step opens or closes: coming of age, and pulses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import symbol
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.equations import FlowEquations
from fem_epi.engines.cohort.discretisation.pulses import PASSING, TimedPulse, crossing_formulas, pulse_formulas
from fem_epi.engines.program import Bound, Program
from fem_epi.kernels.compiling.schedule import Calls
from fem_epi.models.compartments.system import Pulse


@dataclass(frozen=True)
class Entry:
    """A tape's record of one use of a pulse: what `apply_pulse` returned, as (phases, nodes)."""

    pulse: Pulse | TimedPulse
    alternative: tuple[float, float]
    phases: Array
    slot: int
    values: Array


class Events:
    """Of one kind. Each has its step of age, its lane, and a cell of the `routine`."""

    steps: Array
    lanes: Array
    cells: Array
    routine: Bound

    def calls(self, is_held: Array, delays: Array) -> Calls:
        """In the lanes that hold hosts, each so many steps after its step opens."""
        chosen = is_held[self.lanes]
        return Calls(self.routine, (self.steps + delays[self.lanes])[chosen], self.cells[chosen])

    def entries(self, alternative: tuple[float, float]) -> list[Entry]:
        """Of the last sweep."""
        raise NotImplementedError


class ComingOfAge(Events):
    """A share of one segment of the `state` passes to the next, through the pulses at that age."""

    def __init__(self, cohorts: Cohorts, equations: FlowEquations, state: Array, segment: int) -> None:
        grid, names, self._backwards = cohorts.grid, equations.names, equations.backwards
        self._pulses = [each for each in cohorts.age_pulses[segment] if each.source in names]
        steps = grid.transfers[: grid.pieces[0][-1] + 1, segment].nonzero()[0]
        self._shares, self._slots = grid.transfers[steps, segment], grid.slots[steps, min(segment + 1, len(grid.cuts))]
        event, self.lanes = np.indices((len(steps), grid.lanes)).reshape(2, -1)
        self.steps = steps[event]
        self.cells = np.column_stack([(self.steps + grid.stride * self.lanes) % grid.phases, event, self.lanes])
        self._records = np.zeros((len(self._pulses), len(steps), grid.lanes, state.shape[-1]))
        values = _by_name("here", names, state[segment]) | _by_name("beyond", names, state[segment + 1])
        targets = [*values.values(), *self._records]
        values |= {("share", k): cohorts.share_by_age(each)[:, None, None] for k, each in enumerate(self._pulses)}
        program, shape = (
            Program(crossing_formulas(names, list(map(cohorts.model.within_block, self._pulses)), self._backwards)),
            (grid.phases, len(steps), 1, 1),
        )
        self.routine = Bound(program, values | {PASSING: self._shares[:, None, None]}, targets, shape)

    def entries(self, alternative: tuple[float, float]) -> list[Entry]:
        phases, parts = self.cells[:, 0].reshape(self._records.shape[1:3]), self._shares if self._backwards else None
        return [
            Entry(pulse, alternative, phases[k], slot, record[k] / (1 if parts is None else parts[k]))
            for pulse, record in zip(self._pulses, self._records, strict=True)
            for k, slot in enumerate(self._slots)
        ]


class Pulses(Events):
    """One pulse by phase, as the cohorts meet it. The `rows` have a row for each of the grid's pieces and lanes."""

    def __init__(
        self, cohorts: Cohorts, equations: FlowEquations, rows: Mapping[str, Array], timed_pulse: TimedPulse
    ) -> None:
        grid, names, self.timed_pulse = cohorts.grid, equations.names, timed_pulse
        self.steps, segments = (each[(timed_pulse.step - grid.pieces[0]) % grid.stride == 0] for each in grid.pieces)
        self.lanes = (timed_pulse.step - self.steps) % grid.phases // grid.stride
        firsts, slots = segments * len(names) * grid.lanes, grid.slots[self.steps, segments]
        self.cells = np.column_stack([firsts + self.lanes, slots, np.arange(len(slots))])
        self._record = np.zeros((len(slots), len(cohorts.place)))
        after, records = pulse_formulas(
            [symbol(name) for name in names],
            names,
            [cohorts.model.within_block(timed_pulse.pulse)],
            equations.backwards,
        )
        values: dict[Any, Any] = {**rows, ("share", 0): cohorts.share_on(timed_pulse)[:, None]}
        self.routine = Bound(Program([*after, *records]), values, [*rows.values(), self._record], (grid.size, 1, 1))

    def entries(self, alternative: tuple[float, float]) -> list[Entry]:
        phases, pairs = np.array([self.timed_pulse.step]), zip(self.cells[:, 1], self._record.copy(), strict=True)
        return [Entry(self.timed_pulse, alternative, phases, slot, values[None]) for slot, values in pairs]


def _by_name(part: str, names: Sequence[str], arrays: Array) -> dict[Any, Array]:
    return {(part, name): each for name, each in zip(names, arrays, strict=True)}
