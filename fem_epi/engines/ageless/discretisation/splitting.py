"""Carries out a schedule of reactions, movements and pulses, for a system or for one of its linearisations."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.threads import in_parallel
from fem_epi.data.expressions.formula import Formula, substitute, symbol
from fem_epi.engines.ageless.discretisation.formulas import Nonlocal, NonlocalTerms, OnNodes
from fem_epi.engines.ageless.discretisation.pieces import Piece
from fem_epi.engines.ageless.discretisation.schedule import SAME, Operation
from fem_epi.kernels.splitting import FAILED, LOAD, MOVE, PAUSE, run_lines
from fem_epi.operators.transport.transport import Propagator

# How far the results of order 2 and 3 may differ, against a species' largest value, before a step counts as stiff.
STIFF = 3e-3
# A species that fills from nothing, some flows down a chain, has no correct digit at first however short the step.
# So once the steps are short, one that is below this share of the largest is judged against that share.
FAINT = 1e-3
# Unless more is known, the steps are short when a reaction is cut into so many.
MANY_SUBSTEPS = 64
# Up to this many nodes, a step of movement as a full matrix costs less than a call from Python.
SMALL_MESH = 128
# Steps of so many lengths are kept ready.
KEPT_MOVES = 32
# The steps of a movement that follows the season are kept up to so many nodes in all.
KEPT_NODES = 2_000_000
# Where in its step each Runge–Kutta stage reads the rates.
STAGE_TIMES = np.array([SAME, 1 - SAME, 0.5])
INTEGRAND = "integrand"
CANNOT_STEP = "the reactions blow up, or take a species below 0 however short the step"


@dataclass(frozen=True)
class ReactionEquations:
    """`change` has a formula for each of the `unknowns`, which move as the `species` do.

    They may read the fields that are `given` for each reaction, the `constants`, and the `convolutions`: fields that
    are worked out in turn before each stage, from all those and the time. An `adjoint` runs its schedule backwards.
    `counts` are rates that are only added up, each in a row after the unknowns.
    """

    species: Sequence[int]
    unknowns: Sequence[Any]
    change: Sequence[Formula]
    given: Sequence[Any] = ()
    constants: Sequence[Any] = ()
    convolutions: Mapping[Any, Nonlocal] = field(default_factory=dict)
    adjoint: bool = False
    counts: Sequence[Formula] = ()

    @classmethod
    def of(cls, piece: Piece, species: Sequence[int], change: Sequence[Formula], **others: Any) -> "ReactionEquations":
        """For those species of the system itself. `change` has a formula for every species."""
        names, integrands = piece.reactions.fields, piece.reactions.integrands_of(species)
        convolutions = {names[k]: (piece.convolutions[k], each) for k, each in integrands.items()}
        return cls(
            species, [names[k] for k in species], [change[k] for k in species], convolutions=convolutions, **others
        )


@dataclass(frozen=True)
class Instructions:
    """Lines for the compiled loop. A pause calls the action with its index."""

    lines: Array
    values: Array
    matrices: Array
    actions: list[Callable[[], None]]
    substeps: int

    def parts(self, count: int) -> list["Instructions"]:
        """One for each of the `count` reactions that it consists of."""
        pairs = zip(np.split(self.lines, count), np.split(self.values, count), strict=True)
        return [Instructions(lines, values, self.matrices, self.actions, self.substeps) for lines, values in pairs]


class Splitting:
    """Works in place on `state`. `horizon` is as for `Piece.move`; without one, any signs are allowed."""

    def __init__(self, piece: Piece, equations: ReactionEquations, horizon: float | None) -> None:
        self._piece, self._equations, self._horizon = piece, equations, horizon
        free, count = piece.free[list(equations.species)], len(equations.species)
        masks = {row: ("free", row) for row in range(count) if not free[row].all()}
        change = [each * symbol(masks[row]) if row in masks else each for row, each in enumerate(equations.change)]
        change += equations.counts
        names = [*equations.unknowns, *(("count", k) for k in range(len(equations.counts))), *equations.given]
        # What is met at home is often the integrand of what is met away, and need not be worked out again.
        kept = {
            name: integrand
            for name, (_, integrand) in equations.convolutions.items()
            if integrand.operation != "symbol" and not set(equations.convolutions).isdisjoint(integrand.symbols)
        }
        change = substitute(change, {each: symbol((INTEGRAND, name)) for name, each in kept.items()})
        names += [*equations.constants, *equations.convolutions, *((INTEGRAND, name) for name in kept), *masks.values()]
        self._floors = np.where(np.arange(len(change)) < count, 0.0, np.inf)
        count = len(change)
        self._reactions = OnNodes(change, names, piece.sites)
        rows, known = self._reactions.rows, count + len(equations.given)
        rows[len(names) - len(masks) : len(names)] = free[list(masks)]
        self.state, self.given, self.constants, _ = np.split(rows, [count, known, known + len(equations.constants)])
        fields = names[: known + len(equations.constants)]
        integrands = dict(zip(kept, rows[len(fields) + len(equations.convolutions) :], strict=False))
        self._convolve_all = NonlocalTerms(equations.convolutions, fields, piece.sites, rows, integrands).fill
        arrays = *self._reactions.for_compiled_loop(), rows.ravel(), np.empty(2 * self.state.size)
        self._run = partial(run_lines[1], *arrays, *self.state.shape)
        self._is_timed, self._timed_moves = piece.moves_in_time(equations.species), dict[Any, Propagator | None]()
        self._moves = lru_cache(KEPT_MOVES)(self._made_moves)
        self._kept_matrices = lru_cache(KEPT_MOVES)(lambda span: np.array(self._matrices(span)))

    def plan(
        self,
        operations: Sequence[Operation],
        substeps: int,
        after: Callable[[int], Callable[[], None] | None] = lambda number: None,
        loads: Sequence[int] | None = None,
    ) -> Instructions:
        """`after` may give an action to follow the operation with that number. `loads` has each one's given fields."""
        blocks: list[Any] = []
        actions: list[Callable[[], None]] = []
        spans: dict[float, int] = {}
        backwards, convolutions = self._equations.adjoint, bool(self._equations.convolutions)

        def pause(action: Callable[[], None]) -> None:
            blocks.append((PAUSE, len(actions), 0.0, 0.0))
            actions.append(action)

        stages = np.tile(np.arange(len(STAGE_TIMES)), substeps)
        offsets = (np.arange(len(stages)) // len(STAGE_TIMES) + STAGE_TIMES[stages]) / substeps
        for number, (kind, start, end, pulse) in list(enumerate(operations))[:: -1 if backwards else 1]:
            if kind == "react":
                blocks += [] if loads is None else [(LOAD, loads[number], 0.0, 0.0)]
                if self._reactions.reads_data:
                    pause(partial(self._reactions.refresh, (start + end) / 2))
                lines = np.zeros((len(stages), 4))
                lines[:, 0], lines[:, 2] = stages, (end - start) / substeps
                lines[:, 3] = end - offsets * (end - start) if backwards else start + offsets * (end - start)
                for line in lines if convolutions else [lines]:
                    if convolutions:
                        pause(partial(self._convolve_all, float(line[3])))
                    blocks.append(line)
            elif kind == "pulse":
                pause(partial(self.pulse, pulse, self._piece.pulse_share(pulse, start)))
            elif self.state.shape[1] <= SMALL_MESH and not self._is_timed:
                blocks.append((MOVE, spans.setdefault(_rounded(end - start), len(spans)), 0.0, 0.0))
            else:
                pause(partial(self.move, end - start, start))
            if action := after(number):
                pause(action)
        table = np.concatenate([np.empty(0), *blocks], axis=None).reshape(-1, 4)
        values = np.column_stack([table[:, 2], self._reactions.clocks(table[:, 3])])
        matrices = np.array([self._matrices(span) for span in spans], float).ravel()
        return Instructions(np.ascontiguousarray(table[:, :2], np.int64), values, matrices, actions, substeps)

    def run(
        self,
        plan: Instructions,
        checked: bool,
        loaded: Array | None = None,
        stiff: float = STIFF,
        short: bool | None = None,
    ) -> bool:
        """False, with the state spoilt, if it is `checked` and a stage is negative or stiff. For `short` see FAINT."""
        floors = self._floors
        if checked and (plan.substeps >= MANY_SUBSTEPS if short is None else short):
            floors = floors + FAINT * self.state[: len(self._equations.species)].max()
        stored, line = np.empty(0) if loaded is None else loaded.ravel(), 0
        arguments = (plan.lines, plan.values, plan.matrices, stored, len(self.given), stiff * checked, floors)
        has_change = False
        while (line := self._run(*arguments, line, has_change)) not in (FAILED, len(plan.lines)):
            if has_change := bool(plan.lines[line, 0] != PAUSE):
                self._reactions.bound()
            else:
                plan.actions[plan.lines[line, 1]]()
                line += 1
        return line != FAILED

    def move(self, span: float, start: float = 0.0) -> None:
        span, middle = _rounded(span), start + span / 2
        if self.state.size * self.state.shape[1] <= SMALL_MESH**2 and not self._is_timed:
            self.state[:] = (self.state[:, None] @ self._kept_matrices(span))[:, 0]
            return
        steps = self._moves_at(span, middle) if self._is_timed else self._moves(span)
        # A species is often absent, as the recovered are without the disease. One node mostly shows that it is not.
        pairs = zip(steps, self.state, strict=False)
        moves = [(move, row) for move, row in pairs if move and (row[len(row) // 2] or row.any())]
        in_parallel(lambda pair: pair[0](pair[1][:, None]), moves, self.state.size)

    def pulse(self, number: int, share: Array) -> None:
        species, free = list(self._equations.species), self._piece.free
        source, target = self._piece.pulse_ends(number)
        if source in species:
            giving = self.state[species.index(source)]
            taking = self.state[species.index(target)] if target in species else None
            if self._equations.adjoint:
                giving += share * ((0 if taking is None else taking * free[source]) - giving)
            else:
                if taking is not None:
                    taking += share * giving * free[target]
                giving *= 1 - share

    def _moves_at(self, span: float, time: float) -> list[Propagator | None]:
        """Once the store is full, each new step takes the place of the newest, since a season comes round in order."""
        piece, kept, moves = self._piece, self._timed_moves, []
        most = max(KEPT_NODES // len(piece.nodes) if piece.system.period else 0, KEPT_MOVES)
        for k in self._equations.species:
            movement = piece.landscape.movements[k]
            if (key := (piece.transports[k], span, piece.landscape.signature(movement, time))) not in kept:
                kept[key] = piece.move(k, span, self._horizon, self._equations.adjoint, time)
            moves.append(kept[key])
        if len(kept) > most + len(moves):
            for key in list(kept)[most : -len(moves)]:
                del kept[key]
        return moves

    def _made_moves(self, span: float) -> list[Propagator | None]:
        piece, species = self._piece, self._equations.species
        # Species that move alike share a step.
        shared = {piece.transports[k]: k for k in species}
        made = {each: piece.move(k, span, self._horizon, self._equations.adjoint) for each, k in shared.items()}
        moves = [made[piece.transports[k]] for k in species]
        return moves + [None] * len(self._equations.counts)

    def _matrices(self, span: float) -> list[Array]:
        blocks = [np.eye(self.state.shape[1]) for _ in self.state]
        for move, block in zip(self._moves(span), blocks, strict=True):
            if move:
                move(block)
        return [block.T for block in blocks]


def _rounded(span: float) -> float:
    """Steps that differ by the round-off in their ends are one."""
    fraction, exponent = math.frexp(span * 1.2345)
    return math.ldexp(round(fraction, 9), exponent) / 1.2345
