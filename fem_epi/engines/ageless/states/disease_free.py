"""The disease-free state on one piece: what the other species settle to from `ahead`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.engines.ageless.discretisation.formulas import OnNodes, follows_time, reactions_of
from fem_epi.engines.ageless.discretisation.pieces import Piece
from fem_epi.engines.ageless.discretisation.schedule import Timetable
from fem_epi.engines.ageless.discretisation.subsystem import Subsystem, local_matrices
from fem_epi.engines.ageless.states.cycle import PeriodSteps, problem_of
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.states.problem import GONE, Attempt, Start
from fem_epi.solvers.states.pseudo_transient import CAUTIOUS, MEASURED
from fem_epi.solvers.states.search import Search

# Thresholds are as exact as this state, which costs Newton's method at most one more step.
LOOSEST = 1e-8


class NoState(InputError):
    """There is no disease-free state."""


class DiseaseFree:
    """`state` is at phase 0. The `held` species are not renewed and only drain through the boundary.

    They are held at `ahead`, unless they are left to `drain`. `problem` is that of the other species, if there
    are any. They settle from `start`, if there is one. Without seasons, the rates are their means over any `calendar`.
    """

    def __init__(
        self,
        piece: Piece,
        seasons: PeriodSteps | None,
        pace: float,
        tolerance: float,
        iterates: Iterates,
        nearby: Sequence[Array] = (),
        drain: bool = False,
        start: Array | None = None,
        calendar: Timetable | None = None,
    ) -> None:
        self.piece, self._seasons, reactions = piece, seasons, piece.reactions
        change = reactions.without_disease(reactions_of(piece.system.without_imports).change)
        calendar = seasons.calendar if seasons else calendar
        self.state, self.problem = (
            np.broadcast_to(piece.ahead if start is None else start, piece.free.shape).copy(),
            None,
        )
        system = Subsystem(piece, reactions.hosts, change, calendar, pace)
        draining = system.totals.draining if reactions.hosts else []
        self.held = sorted({k for members in draining if self.state[members].any() for k in members})
        if drain:
            self.state[self.held], self.held = 0.0, []
        if self.held:
            system = Subsystem(piece, [k for k in reactions.hosts if k not in self.held], change, calendar, pace)
        if system.species:
            first = self.state[system.species]
            self.problem = problem_of(system, self.state, seasons, first)
            warm = [each[system.species] for each in nearby]
            warm = [each for each in warm if each.any() or self.held]
            search = Search(self.problem, min(tolerance, LOOSEST), iterates)
            starts = [Start(first, MEASURED), Start(first, CAUTIOUS)]
            self._settle(search.run(warm, [Start(first), *starts] if _is_only_carried(system, self.state) else starts))
        self._refuse_imports(change)

    @property
    def is_periodic(self) -> bool:
        return bool(self.problem and self.problem.period_map and self.state.any())

    def has_died_out(self, rows: Sequence[int]) -> bool:
        return bool(self.piece.ahead[list(rows)].any() and not self.state[list(rows)].any())

    def course(self, counts: Array) -> Array:
        """The state after each of those counts of the period's operations."""
        states = np.broadcast_to(self.state, (len(counts), *self.state.shape))
        if self.is_periodic and self.problem and self.problem.period_map:
            states = states.copy()
            self.problem.period_map.follow(self.state, lambda count, state: states.__setitem__(counts == count, state))
        return states

    @cached_property
    def host_fields(self) -> list[int]:
        return self.piece.reactions.fields_of(self.piece.reactions.hosts)

    @cached_property
    def middles(self) -> Array:
        """The `host_fields` in the middle of each reaction of the period, or just once if they are steady."""
        is_timed = follows_time(list(self.piece.reactions.integrands_of(self.piece.reactions.hosts).values()))
        if not (self._seasons and (self.is_periodic or is_timed)):
            return self.piece.fields(self.state)[None, self.host_fields]
        operations, before = self._seasons.operations, self.state.copy()
        numbers = np.cumsum([each.kind == "react" for each in operations])
        middles = np.empty((numbers[-1], len(self.host_fields), len(self.piece.nodes)))

        def visit(count: int, state: Array) -> None:
            if count and (last := operations[count - 1]).kind == "react":
                fields = self.piece.fields((before + state) / 2, (last.start + last.end) / 2)
                middles[numbers[count - 1] - 1] = fields[self.host_fields]
            before[:] = state

        if self.is_periodic and self.problem and self.problem.period_map:
            self.problem.period_map.follow(self.state, visit)
        else:
            for count in range(len(operations) + 1):
                visit(count, self.state)
        return middles

    def _settle(self, found: Attempt) -> None:
        assert self.problem
        system, state = self.problem.system, self.problem.whole(found.state)
        if found.converged:
            for rows in self.piece.system.population_rows:
                state[rows] *= state[rows].max() > GONE * self.state[rows].max()
            self.state = state
        elif found.outcome == "died" or 0 < state.max() <= GONE * self.state.max():
            # Hosts that die only by crowding fade too slowly for the search to converge.
            self.state = system.with_values(self.state, np.zeros(1))
        elif name := system.negative_species(state):
            key = self.piece.system.key_of(self.piece.system.compartments[name][0])
            raise NoState(self.problem.flaw(found.state) or "", key)
        elif found.outcome == "unbounded":
            raise NoState(
                "without disease the hosts grow without bound; add deaths, or let births fall with crowding",
                "parameters",
            )
        else:
            raise NoState(
                "no disease-free state was found; the hosts may cycle by themselves, or need a start nearer to it",
                "parameters",
            )

    def _refuse_imports(self, change: Sequence) -> None:  # type: ignore[type-arg]
        piece, times = self.piece, self._seasons.calendar.samples()[0] if self._seasons else np.zeros(1)
        for k in (k for k in piece.reactions.infected if change[k].value != 0):
            source = OnNodes([change[k]], piece.reactions.fields, piece.sites)
            fields, name = piece.fields(self.state), piece.system.compartment_of(piece.system.species[k])
            if any(source(fields, clock)[0][piece.free[k]].any() for clock in source.clocks(times)):
                raise NoState(
                    f"is not 0 where there are no infected, so there is no disease-free state; "
                    f'leave out the source of {name}, or use task = "evolve"',
                    piece.system.key_of(k),
                )


def _is_only_carried(system: Subsystem, state: Array) -> bool:
    """Whether they drift, and their reactions are linear and let nothing grow. Newton's method settles those."""
    piece, formulas = system.piece, system.jacobian_formulas.values()
    if not any(piece.system.movements[k].drifts for k in system.species) or any(each.symbols for each in formulas):
        return False
    matrices = local_matrices(system.rates(state)[1], system.species, piece.reactions.sources)
    return bool(matrices.sum(axis=1).max() <= 0)
