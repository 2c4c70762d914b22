"""One block on a grid of ages and phases and on a place: the numbers that its formulas are worked out with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, Term, number
from fem_epi.engines.cohort.discretisation.blocks import Block, BlockSystem
from fem_epi.engines.cohort.discretisation.cells import Cells, Means, When
from fem_epi.engines.cohort.discretisation.equations import WIDTH
from fem_epi.engines.cohort.discretisation.flow_step import NegativeRate
from fem_epi.engines.cohort.discretisation.forms import Form, FormSlopes
from fem_epi.engines.cohort.discretisation.grid import SLIVER, AgeGrid
from fem_epi.engines.cohort.discretisation.movement import STILL, CohortMovement, MovementKinds, movement_tolerance
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse, checked_share
from fem_epi.engines.cohort.discretisation.sums import AgeSum, SumAges
from fem_epi.engines.program import Bound, Program
from fem_epi.models.compartments.system import Pulse
from fem_epi.operators.timeline.averages import Breaks
from fem_epi.solvers.options import Numerics


@dataclass(frozen=True)
class Jumps:
    """Where any rate jumps or is steep: in age, within the first period, and over a run."""

    ages: Breaks
    phases: Breaks
    times: Breaks


class Cohorts:
    """Over one cycle of the grid's phases, with the rates of the first period, or without a period those of t = 0.

    `sum_ages` gives the ages of a sum by its name. The `numerics` say how far a step of movement may be cut short.
    Without them it is not.
    """

    def __init__(
        self,
        model: BlockSystem,
        block: Block,
        place: Place,
        grid: AgeGrid,
        jumps: Jumps,
        sum_ages: Callable[[str], SumAges],
        numerics: Numerics | None = None,
        with_pulses: bool = True,
    ) -> None:
        self._numerics, self._sum_ages = numerics or Numerics(tolerance=1e-13), sum_ages
        self.pulses = [each for each in model.instants if each.source in block.names]
        # The steps of a pyramid have no name, and are part of the life table.
        self.pulses = [each for each in self.pulses if with_pulses or not each.name]
        self.model, self.block, self.place, self.grid, self.jumps = model, block, place, grid, jumps
        self.phases = np.arange(grid.phases) % grid.stride
        self.cells, self.shape = grid.cells.at(self.phases), (grid.phases, grid.size, len(place))
        self.means, self.birth_means = (Means(each, place.sites, jumps.ages) for each in (grid.cells, grid.birth))
        self.when = self.starts = When(0)
        self.periods = round(grid.phases * grid.dt / model.period) if grid.dt and model.period else 0
        if grid.dt and model.period and self.periods:
            edges = grid.dt * np.arange(grid.phases + 1)
            repeats = jumps.phases.repeated(model.period, edges[-1])
            self.when, self.starts = When(edges, repeats, model.period), When(edges[:-1], None, model.period)
        self._shares: dict[Any, Any] = {}
        self._generators: dict[tuple[int, bool], sparse.csr_array] = {}
        self._at_birth: dict[tuple[Program, int], tuple[Bound, Array]] = {}

    def on(self, place: Place, with_pulses: bool = True) -> "Cohorts":
        return Cohorts(
            self.model, self.block, place, self.grid, self.jumps, self._sum_ages, self._numerics, with_pulses
        )

    def inputs(self, program: Program) -> dict[Any, Array]:
        """All but the state, for a program on the cells."""
        return self.means.for_program(program, self.when, self.phases) | {WIDTH: self.cells.width[..., None]}

    def on_cells(self, formulas: Sequence[Formula], values: Mapping[Any, Any]) -> Array:
        """(formulas, phases, slots, nodes), for formulas that are needed only once."""
        return OnCells(self, formulas)(values)

    def scattered(self, totals: Mapping[str, Array], key: Callable[[str], Any] = str) -> tuple[dict[Any, Any], ...]:
        """Those of the sums that concern this block, on its cells and at birth, each under its `key`."""
        sums = {name: each for name, each in self.sums.items() if name in totals}
        on_cells = {key(name): each.scattered(totals[name]) for name, each in sums.items()}
        return on_cells, {key(name): each.at_birth(totals[name]) for name, each in sums.items()}

    def adjoint_of_contents(self, name: str, jacobian: FormSlopes, adjoint: Array) -> dict[str, Array]:
        """As that of the sum, for the compartments of this block."""
        return self.sums[name].adjoint_of_contents(jacobian, adjoint, self.place.mass, self.block.names)

    def at_birth(self, program: Program, values: Mapping[Any, Any], when: When | None = None) -> Array:
        """(outputs, times, 1, nodes), by default over the cycle."""
        times = len(when) if when else self.shape[0]
        values = {**self.birth_means.for_program(program, when or self.when, None), **values}
        if (program, times) not in self._at_birth:
            out = np.empty((len(program.outputs), times, 1, self.shape[2]))
            self._at_birth[program, times] = Bound(program, values, list(out)), out
        bound, out = self._at_birth[program, times]
        bound.update(values)()
        return out.copy()

    def newborn(self, program: Program, values: Mapping[Any, Any], when: When | None = None) -> Array:
        """As `at_birth`, for births themselves."""
        if not (born := self.at_birth(program, values, when)).min() >= 0:
            raise NegativeRate(f"{self.block.population.key}.births")
        return born

    def openness(self, names: Sequence[str]) -> Array:
        """(names, 1, 1, nodes)"""
        return np.array([self.place.open_to(self.model, name) for name in names])[:, None, None]

    @cached_property
    def _forms(self) -> dict[str, Form]:
        return {
            name: Form(each.form, self.place.space, self.place.sites) for name, each in self.model.integrals.items()
        }

    def age_sum(self, name: str, cells: Cells, when: When) -> AgeSum:
        return AgeSum.on(self.model.integrals[name], self._sum_ages(name), cells, when, self._forms[name])

    @cached_property
    def sums(self) -> dict[str, AgeSum]:
        """Those that read the block or that it reads. With one block that is all of them."""
        model, read = self.model, self.model.sums_read_by(self.block)
        names = [name for name in model.integrals if name in read or self.block in model.sources(name)]
        sums = {name: self.age_sum(name, self.cells, self.when) for name in names}
        if name := model.survivors.get(self.block.names[0]):
            sums[name] = self._weighted_sum(name, self.grid.exit_weights)
        for name, pulse in model.lumps.items():
            if pulse.moment == "phase" and pulse.source in self.block.names:
                sums[name] = self._weighted_sum(name, self.grid.pulse_weights)
        return sums

    def _weighted_sum(self, name: str, weights: Array) -> AgeSum:
        """With weights that are laid out as the grid's cells."""
        ones, gather = np.ones((1, 1, 1)), weights[self.phases if len(weights) > 1 else slice(None), None]
        return AgeSum(self.model.integrals[name], (gather, ones, ones), self._forms[name])

    @cached_property
    def movement_kinds(self) -> MovementKinds:
        own = replace(self.model, movements={name: self.model.movements[name] for name in self.block.names})
        return MovementKinds(own, self.place, self.grid.edges, self.jumps.ages)

    def generator(self, kind: int, backwards: bool = False) -> sparse.csr_array:
        """Of that kind of movement, or of its adjoint."""
        if (key := (kind, backwards)) not in self._generators:
            still = sparse.csr_array((len(self.place),) * 2)
            self._generators[key] = still if kind == STILL else self.movement_kinds.transport(*key).generator()
        return self._generators[key]

    @cached_property
    def movement(self) -> CohortMovement:
        assert self.grid.dt
        lives = [each.max_age / 4 for each in self.model.blocks if each.max_age]
        horizon = min(self.model.period or np.inf, max(lives))
        return CohortMovement(
            self.movement_kinds, self.place, self.grid.dt, horizon, movement_tolerance(self._numerics)
        )

    @cached_property
    def age_pulses(self) -> list[list[Pulse]]:
        """At the end of each segment."""
        by_age = [each for each in self.pulses if each.moment == "age"]
        return [[each for each in by_age if each.at == cut] for cut in (*self.grid.cuts, None)]

    @cached_property
    def timed_pulses(self) -> list[TimedPulse]:
        """The pulses by phase in one cycle, in order."""
        period, dt = self.model.period or 0.0, self.grid.dt or 0.0
        by_phase = sorted((each for each in self.pulses if each.moment == "phase"), key=lambda each: each.at)
        return [
            TimedPulse.of(each, dt, k * period + each.at, each.at) for k in range(self.periods) for each in by_phase
        ]

    def share_by_age(self, pulse: Pulse, when: When | None = None) -> Array:
        """(times, nodes), by default as each step of the cycle opens."""
        if pulse not in self._shares:
            cells = Cells.between(pulse.at + np.array([0, SLIVER * self.grid.edges[1]]))
            self._shares[pulse] = Means(cells, self.place.sites, Breaks())
        share = self._shares[pulse](self.model.formula(pulse.share), when or self.starts, slice(None))
        return checked_share(pulse, share[:, 0])

    def share_on(self, timed_pulse: TimedPulse) -> Array:
        """(slots, nodes)"""
        if timed_pulse.late not in self._shares:
            self._shares[timed_pulse.late] = Means(
                self.grid.cells_at(timed_pulse.late), self.place.sites, self.jumps.ages
            )
        formula, phase = self.model.formula(timed_pulse.pulse.share), [timed_pulse.step % self.grid.stride]
        share = checked_share(
            timed_pulse.pulse, self._shares[timed_pulse.late](formula, When(timed_pulse.time), phase)[0]
        )
        return np.broadcast_to(share, (self.grid.size, share.shape[1]))


class OnCells:
    """Works out some formulas as (formulas, phases, slots, nodes), in an array that each call overwrites."""

    def __init__(self, cohorts: Cohorts, formulas: Sequence[Term]) -> None:
        self._cohorts, self._program = cohorts, Program(list(map(number, formulas)))
        self._out, self._bound = np.empty((len(formulas), *cohorts.shape)), list[Bound]()

    def __call__(self, values: Mapping[Any, Any]) -> Array:
        if self._bound:
            self._bound[0].update(values)()
        elif len(self._out):
            self._bound.append(Bound(self._program, {**self._cohorts.inputs(self._program), **values}, list(self._out)))
            self._bound[0]()
        return self._out
