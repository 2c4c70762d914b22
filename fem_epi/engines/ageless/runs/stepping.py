"""`evolve` for a reaction-diffusion system: half a step of reaction, a step of movement, half a step of reaction."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.formula import Formula, apply, symbol
from fem_epi.engines.ageless.discretisation.formulas import NonlocalTerms, OnNodes
from fem_epi.engines.ageless.discretisation.pieces import Landscape, Piece
from fem_epi.engines.ageless.discretisation.schedule import SAME, Operation, Timetable, check_rates
from fem_epi.engines.ageless.discretisation.splitting import (
    CANNOT_STEP,
    STIFF,
    Instructions,
    ReactionEquations,
    Splitting,
)
from fem_epi.engines.snapshots import Watcher
from fem_epi.models.host_system import SpeciesCount
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import Space
from fem_epi.operators.timeline.averages import breaks_in_time
from fem_epi.solvers.options import Job

ROUND_OFF = 1e-14
# Times the fastest rate: the longest substep, which keeps Euler's steps positive, and one that is short.
LONGEST, SHORT = 0.95, 1 / 32
# The fastest rate is known only roughly, so it takes this many substeps too before they count as short.
FEW_SUBSTEPS, MOST_HALVED = 8, 4096
# A step that is longer than the fastest stay does not control the reactions' error. Their substeps then do, with this
# share of the accuracy in place of STIFF.
SUBSTEP_SHARE = 0.05
# The most that the fastest rate may be, times the length of the run.
STIFFEST = 1e8
# Where the rates follow time, up to so many steps and substeps are planned at once.
AHEAD, SUBSTEPS_AHEAD = 32, 512
CAN_BE_INFECTED = "can be infected"


class SplitStepper:
    """A reaction takes substeps that suit `pace`, about its fastest rate, and is taken again in halves if it would
    turn negative or is stiff. So many steps were `divided` like that.

    Each population has its `cases` so far on each node, added up in the same stages that move them. `breaks` has
    `_totals` before and after each jump and pulse. The declared counts are added up as the cases are. A cycle that
    `repeats` has no pulses by date.
    """

    def __init__(
        self,
        system: ReactionDiffusion,
        space: Space,
        start: Array,
        dt: float,
        horizon: float,
        pace: float,
        job: Job,
        repeats: bool = False,
    ) -> None:
        numerics = job.numerics
        self._system, self._dt, self._extinction = system, dt, numerics.extinction or 0.0
        self._piece = piece = Landscape(system, space).whole()
        self._calendar = Timetable(system, space.sites, numerics.end_time + dt, with_dates=not repeats)
        if pace * numerics.end_time > STIFFEST:
            raise InputError(
                f"is {numerics.end_time:g} and the fastest rate about {pace:.2g}, but their product may be "
                f"{STIFFEST:.0e} at most; check their units, or leave out a stage that is so short",
                "numerics.end_time",
            )
        check_rates(system, space.sites, np.minimum(self._calendar.samples()[0], numerics.end_time))
        if system.period:
            check_rates(system, space.sites, Timetable(system, space.sites, system.period).samples()[0])
        self._counts: Sequence[SpeciesCount] = getattr(system, "counts", ())
        self._equations, self._infected = _equations(piece, self._extinction), piece.reactions.infected
        self._can_be_infected = piece.can_be_infected
        if system.has_hosts:
            masks = [(CAN_BE_INFECTED, k) for k in range(len(system.populations))]
            counts = [each * symbol(mask) for each, mask in zip(self._new_formulas(), masks, strict=True)]
            counts += self._count_formulas()
            self._equations = replace(self._equations, counts=counts, constants=masks)
        self._splitting = Splitting(piece, self._equations, horizon)
        self._splitting.constants[:] = self._can_be_infected
        ends = [len(system.species), len(self._splitting.state) - len(self._counts)]
        self._densities, self._count, self._declared = np.split(self._splitting.state, ends)
        self._counted, self._is_stepping = self._declared.copy(), False
        self._watch: Callable[[float, float], AbstractContextManager[None]] = lambda start, end: nullcontext()
        timed_shares = [share for each in self._counts for share in each.shares if share.depends_on("t")]
        self._marks = breaks_in_time(timed_shares, self._calendar.end, system.period, space.sites).cuts.tolist()
        self._pace, self._refinement = pace, 1 + job.with_finer_substeps
        self._stiff = STIFF if dt * pace <= 1 else SUBSTEP_SHARE * min(numerics.accuracy, 1e-3)
        self._plans: dict[tuple[Operation, int], Instructions] = {}
        self._steps: dict[int, list[Operation]] = {}
        self._clocks: dict[float, Array] = {}
        self._is_timed, self._last_step = bool(system.varies_in_time or timed_shares), math.ceil(numerics.end_time / dt)
        self.state = {"densities": start * piece.free}
        self.mass, self.time, self.cases, self.divided = piece.mass, 0.0, self._cases(), 0
        self.breaks, self._is_compared = list[Array](), job.is_compared

    def densities(self) -> dict[str, Array]:
        return dict(zip(self._system.compartments, self._system.folded(self.state["densities"]), strict=True))

    def contents(self) -> Array:
        return (self._densities if self._is_stepping else self.state["densities"])[:, None]

    @property
    def counted(self) -> Array:
        cases, declared = (self._count, self._declared) if self._is_stepping else (self.cases, self._counted)
        return np.vstack([np.atleast_2d(cases)[:1], declared])[:, None]

    @counted.setter
    def counted(self, values: Array) -> None:
        self._counted = values[1:, 0]

    def report_to(self, watcher: Watcher) -> None:
        self._marks, self._watch = sorted({*self._marks, *watcher.times.tolist()}), watcher.watch

    def count_rates(self) -> Array:
        """Of each that is `counted`, at the start."""
        formulas, unknowns = [self._new_formulas()[0], *self._count_formulas()], self._equations.unknowns
        rates = OnNodes(formulas, [*unknowns, *self._equations.convolutions], self._piece.sites)
        found = rates(self._nonlocal.added_to(self.state["densities"], 0.0))
        found[0] *= self._can_be_infected[0]
        return found[:, None]

    def _count_formulas(self) -> list[Formula]:
        infections = [each.infections for each in self._counts]
        infections = self._piece.reactions.above(infections, self._extinction) if self._extinction else infections
        return [new + each.others for new, each in zip(infections, self._counts, strict=True)]

    def tracked(self) -> Array:
        first, *others = (self.state["densities"][row] for row in self._system.tracked)
        return sum(others, first)

    def smallest(self) -> float:
        return float(self.state["densities"].min())

    def incidence(self, time: float) -> Array:
        """(populations, nodes), just after that time."""
        return self._incidence(self.state["densities"], time + SAME * self._dt)

    def _incidence(self, u: Array, time: float) -> Array:
        fields = self._nonlocal.added_to(u, time)
        return self._new_infections(fields, self._clocks.get(time, time)) * self._can_be_infected

    @cached_property
    def _nonlocal(self) -> NonlocalTerms:
        return NonlocalTerms(self._equations.convolutions, self._equations.unknowns, self._piece.sites)

    @cached_property
    def _new_infections(self) -> OnNodes:
        return OnNodes(
            self._new_formulas(), [*self._equations.unknowns, *self._equations.convolutions], self._piece.sites
        )

    def _new_formulas(self) -> list[Formula]:
        reactions = self._piece.reactions
        counted = reactions.above(reactions.incidence, self._extinction) if self._extinction else reactions.incidence
        return reactions.by_population(counted)

    def _cases(self) -> Array:
        return self._count.copy() if len(self._count) > 1 else self._count.sum(axis=0)

    def advance(self, time: float) -> None:
        self._declared[:], self._is_stepping = self._counted, True
        try:
            self._advance(time)
        finally:
            self._is_stepping = False
        self._counted = self._declared.copy()

    def _advance(self, time: float) -> None:
        splitting, u, breaks = self._splitting, self._densities, list[Array]()
        u[:], self._count[:] = self.state["densities"], self.cases
        operations = self._operations(round(time / self._dt) if self._is_timed else 0)
        is_divided = False
        for operation in operations:
            if operation.kind == "move":
                splitting.move(operation.end - operation.start, operation.start)
            elif operation.kind == "pulse":
                before = self._totals(operation.start, -1)
                with self._watch(operation.start, operation.start):
                    self._pulse(operation.number, operation.start)
                breaks.append(np.array([before, self._totals(operation.start, 1)]))
            else:
                is_divided |= self._react_between_marks(operation, 0.0 if self._is_timed else time)
                if self._is_cut(operation.end):
                    breaks.append(np.array([self._totals(operation.end, side) for side in (-1, 1)]))
        self.breaks += breaks
        self.state["densities"], self.cases = u.copy(), self._cases()
        self.time, self.divided = time + self._dt, self.divided + is_divided

    def _operations(self, step: int) -> list[Operation]:
        if step not in self._steps:
            ahead = range(step, max(step + 1, min(step + AHEAD, self._last_step) * self._is_timed))
            self._steps = {k: self._calendar.step(k * self._dt, k * self._dt + self._dt) for k in ahead}
            self._plans = {}
            if len(self._count):
                ends = [k * self._dt + self._dt + SAME * self._dt for k in ahead]
                self._clocks = dict(zip(ends, self._new_infections.clocks(np.array(ends)), strict=True))
        return self._steps[step]

    def _plan_from(self, operation: Operation, substeps: int) -> None:
        """The reactions after it too, since their rates cost less when they are worked out together."""
        reactions = [each for step in self._steps.values() for each in step if each.kind == "react"]
        reactions = reactions[reactions.index(operation) :] if operation in reactions else [operation]
        reactions = reactions[: max(1, SUBSTEPS_AHEAD // substeps)]
        plans = self._splitting.plan(reactions, substeps).parts(len(reactions))
        self._plans |= {(each, substeps): plan for each, plan in zip(reactions, plans, strict=True)}

    def _react_between_marks(self, operation: Operation, offset: float) -> bool:
        """It stops where a count is read, or a count's share jumps. Its times are the run's less the `offset`."""
        start, end, near = operation.start + offset, operation.end + offset, SAME * self._dt
        marks = self._marks[bisect_right(self._marks, start + near) : bisect_left(self._marks, end - near)]
        is_divided = False
        for low, high in pairwise([operation.start, *(each - offset for each in marks), operation.end]):
            with self._watch(low + offset, high + offset):
                is_divided |= self._react(Operation("react", low, high))
        return is_divided

    def _react(self, operation: Operation) -> bool:
        """Whether it took more than one substep."""
        splitting, span = self._splitting, operation.end - operation.start
        before, fewest = splitting.state.copy(), math.ceil(span * self._pace / LONGEST) * self._refinement
        substeps = fewest
        while True:
            if (key := (operation, substeps)) not in self._plans:
                self._plan_from(operation, substeps)
            short = substeps >= FEW_SUBSTEPS * self._refinement and span * self._pace / substeps <= SHORT
            stiff = (STIFF if short else self._stiff) / self._refinement**3
            if splitting.run(self._plans[key], checked=True, stiff=stiff, short=short):
                return substeps > 1
            if substeps >= MOST_HALVED * self._refinement and short:
                raise ArithmeticError(CANNOT_STEP)
            splitting.state[:], substeps = before, 2 * substeps

    def _pulse(self, number: int, time: float) -> None:
        source, target = self._piece.pulse_ends(number)
        share = self._piece.pulse_share(number, time)
        if target in self._infected and source not in self._infected:
            population = next(k for k, rows in enumerate(self._system.population_rows) if target in rows)
            self._count[population : population + 1] += share * self._densities[source] * self._piece.free[target]
        for row, count in zip(self._declared, self._counts, strict=True):
            if number in count.pulses:
                row += count.pulses[number](self._piece.sites, t=time)[:, 0] * share * self._densities[source]
        self._splitting.pulse(number, share)

    def _is_cut(self, time: float) -> bool:
        """At a jump, or within a short window, where a total may peak between two steps."""
        cuts, near = self._calendar.cuts, SAME * self._dt
        return bisect_left(cuts, time - near) < bisect_right(cuts, time + near)

    def _totals(self, time: float, side: int) -> Array:
        """The time, the total of each species, and each incidence on that side of the time."""
        u = self._densities
        incidence = np.full(len(self._count) or 1, np.nan)
        if len(self._count) and self._is_compared:
            incidence = self._incidence(u, max(time + side * SAME * self._dt, 0)) @ self.mass
        return np.array([time, *(u @ self.mass), *incidence])


def _equations(piece: Piece, extinction: float) -> ReactionEquations:
    reactions = piece.reactions
    if not extinction:
        return ReactionEquations.of(piece, reactions.species, reactions.change)
    if not piece.system.incidence:
        cure = "give parameters.incidence, the part of the reactions that is new infection"
        raise InputError(
            f"stops new infections, and the model does not say which they are; {cure}", "numerics.extinction"
        )
    parts = zip(reactions.change, reactions.incidence, reactions.above(reactions.incidence, extinction), strict=True)
    equations = ReactionEquations.of(
        piece, reactions.species, [_less(change, every) + above for change, every, above in parts]
    )
    above = {
        (reactions.fields[k], "above"): (piece.convolutions[k], reactions.above([each], extinction)[0])
        for k, each in reactions.integrands_of(reactions.infected).items()
    }
    return replace(equations, convolutions={**equations.convolutions, **above})


def _less(whole: Formula, part: Formula) -> Formula:
    """Exactly 0 where the two are equal but for the order of their arithmetic."""
    rest = whole - part
    return apply(
        "where", apply("less", apply("maximum", rest, -rest), ROUND_OFF * apply("maximum", part, -part)), 0, rest
    )
