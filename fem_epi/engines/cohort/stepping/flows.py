"""The flows of one block of cohorts, or of all the compartments without age, over a stretch of a step in time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property, lru_cache, partial, reduce
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, Term, apply, substitute, symbol, total
from fem_epi.engines.cohort.discretisation.blocks import ONE, BlockSystem
from fem_epi.engines.cohort.discretisation.cells import Means, When
from fem_epi.engines.cohort.discretisation.equations import REPLACEMENT, FlowEquations, births, flow_rate, flows
from fem_epi.engines.cohort.discretisation.flow_step import (
    SIZE,
    SPAN,
    FlowStep,
    NegativeRate,
    at_densities,
    running_minima,
    watched,
    weights,
)
from fem_epi.engines.cohort.stepping.passage import PATTERNS, Passage
from fem_epi.engines.cohort.stepping.sums import BlockSums, Totals
from fem_epi.engines.cohort.stepping.times import Stretch
from fem_epi.engines.program import Bound, Program
from fem_epi.kernels.compiling.compiler import aligned
from fem_epi.kernels.compiling.schedule import as_cells
from fem_epi.models.compartments.system import Flow, FlowSystem, Pulse

# 1 in the first slot, and 0 in the others.
YOUNGEST = "_youngest"
# Those who have come to the end of a clock so far, and the three numbers of `Passage.ending`.
SURVIVORS, ENDING = "_survivors", ("_ending", "_ending_from", "_ending_over")
# A flow, a pulse, or the name of a compartment for the births into it.
Way = Flow | Pulse | str


def without_tallies(model: BlockSystem) -> BlockSystem:
    """With the flows and the formulas as they were declared, since a step in time passes hosts on by itself."""
    declared = {each.name: getattr(model.whole, each.name) for each in fields(FlowSystem)}
    return replace(model, **declared, tallies={}, arrivals={})


def infections(model: FlowSystem) -> dict[str, list[Way]]:
    """The ways of each population's new infections. A flow belongs to the population that it leads into."""
    return {
        home: [
            *(way for way in model.transfers if way.target in each.compartments and model.infects(way)),
            *(name for name in model.newborn or () if name in each.compartments and name in model.infected),
        ]
        for home, each in model.populations.items()
    }


def flows_out_of(model: FlowSystem, names: Sequence[str], ways: Mapping[str, Collection[Way]]) -> dict[str, list[Flow]]:
    """Those of the ways that are flows at a rate from those compartments, under the keys that have any."""
    own = [flow for flow in model.transitions if flow.source in names]
    return {key: found for key, each in ways.items() if (found := [flow for flow in own if flow in each])}


def _births_into(names: Sequence[str], ways: Mapping[str, Collection[Way]]) -> dict[str, list[int]]:
    return {key: rows for key, each in ways.items() if (rows := [k for k, name in enumerate(names) if name in each])}


class BlockFlows:
    """Of the compartments of those `passages`. A rate may read the total of any compartment without age by its name.

    Those who leave for another block are added to the `arrivals` of their target, by node. What is there when the
    youngest slot has its turn flows in evenly over the stretch. The ends add to the `counts` too. A clock
    keeps its `survivors` by node, for whoever shares them out.
    """

    sums: BlockSums

    def __init__(
        self, model: BlockSystem, passages: Sequence[Passage], replacement: Mapping[str, Array], extinction: bool
    ) -> None:
        self._model, self._extinction, self.passage = model, extinction, passages[0]
        self.cohorts, self._grid, nodes = passages[0].cohorts, passages[0].cohorts.grid, passages[0].state.shape[-1]
        self.contents = {name: row for each in passages for name, row in zip(each.names, each.state, strict=True)}
        self.names, self._has_age = list(self.contents), bool(self.passage.block.population.max_age)
        self._equations = flows(model, extinction)
        homes = {name: model.home(name).name for name in self.names}
        self._replacement = {(REPLACEMENT, home): replacement[home] for home in homes.values()}
        self._births = self._births_of(model)
        own = self._equations.within(self.names)
        self.read = {name for each in (*own.losses.values(), *self._births.outputs) for name in each.symbols}
        self.reads_own_state = self._has_age and bool(self.read & set(self.names))
        entered = {each.target for each in (*model.transitions, *model.exits) if each.source not in self.names}
        self.arrivals = {name: aligned(nodes) for name in self.names if name in entered}
        self.receives, self.survivors = bool(self.arrivals), aligned(nodes) if self.passage.block.clock else None
        self._open = np.concatenate([each.cohorts.openness(each.names) for each in passages])
        self._is_youngest = np.eye(self._grid.size, 1)
        self._least = {key: aligned(nodes) for key in own.checked}
        self._instants = Means(self._grid.instants, self.cohorts.place.sites, self.cohorts.jumps.ages)
        self._bound: dict[Any, Bound] = {}
        self._widths = lru_cache(PATTERNS)(lambda cells, phase: (cells.width[phase, :, None], cells.width[phase] > 0))
        self._cells = lru_cache(PATTERNS)(lambda held: as_cells(0, 0, np.frombuffer(held, bool).nonzero()[0]))
        self._born, self._has_born = np.zeros((len(self.names), 1, 1, nodes)), False
        self._births_vary = any(
            "t" in each.variables or each.symbols - set(self._replacement) for each in self._births.outputs
        )
        self._infections = flows_out_of(model, self.names, infections(model))
        self._infected_births = _births_into(self.names, infections(model))
        self._infected_homes = list({**self._infections, **self._infected_births})
        self.taken: dict[Flow, Array] = {}
        self._census = aligned(len(self.names) + len(self._infected_homes) + 1, nodes, by_rows=True)

    def join(
        self,
        sums: BlockSums,
        arrivals: Mapping[str, Array],
        ways: Mapping[str, Collection[Way]],
        counts: Mapping[str, Array],
    ) -> None:
        """To the `arrivals` of all blocks, and to the `counts` by node of those who take some `ways`."""
        self.sums, self._counts = sums, counts
        self._counted, self._counted_births = (
            flows_out_of(self._model, self.names, ways),
            _births_into(self.names, ways),
        )
        leaving = [ends for ends in self._equations.gains if ends[1] in self.names and ends[0] not in self.names]
        self._sent = {target: arrivals[target] for target, _ in leaving}
        # Where the sums take each slot's means at once and nothing else reads them, one row serves for all slots.
        self._keeps_means = self.reads_own_state or self.receives or not sums.are_compiled or self._stages[0].calls
        rows = self._grid.size if self._keeps_means else 1
        self._means = aligned(len(self.names), rows, self._census.shape[-1], by_rows=True)
        self._named_means = dict(zip(self.names, self._means, strict=True))

    def itemise(self, ways: Collection[Way]) -> None:
        """From now on, `taken` has those who take each of these flows in a stretch, as (slots, nodes)."""
        own = [flow for flow in self._model.transitions if flow.source in self.names and flow in ways]
        if own != list(self.taken):
            self.taken = {flow: aligned(*self.passage.state.shape[1:]) for flow in own}
            self._bound.pop(True, None)
            vars(self).pop("_stages", None)

    def entering(self, totals: Totals) -> dict[str, Array]:
        """Those who come in at age 0 in this stretch, before its pulses. Ask before it `finish`es."""
        values, stretch = self.sums.at_birth(totals) | self._replacement, self._stretch
        born = stretch.span * self.cohorts.newborn(self._unpulsed_births, values, stretch.when)[:, 0, 0]
        rows = zip(self.names, born, self._open[:, 0, 0], strict=True)
        return {name: (each + self.arrivals.get(name, 0.0)) * is_open for name, each, is_open in rows}

    @cached_property
    def _unpulsed_births(self) -> Program:
        return self._births_of(replace(self._model, instants=[]))

    def _births_of(self, model: BlockSystem) -> Program:
        born = births(model, extinction=self._extinction)
        default = {name: {symbol(REPLACEMENT): symbol((REPLACEMENT, model.home(name).name))} for name in self.names}
        return Program([substitute([born[name]], default[name])[0] for name in self.names])

    def prepare(self, step: int, stretch: Stretch) -> None:
        phase, self._stretch = [step % len(self._grid.cells.width)], stretch
        width, self._is_piece = self._widths(self._grid.cells, phase[0])
        self.sums.take(self._grid.cells, step, stretch.when)
        self._known: dict[Any, Any] = {SIZE: width, SPAN: stretch.span}
        self._known |= self.cohorts.means.for_program(self._stages[1], stretch.when, phase)
        if self.survivors is not None:
            self._known |= zip(ENDING, self.passage.ending(stretch), strict=True)

    def gather_start(self) -> None:
        self.sums.gather(self.contents, self.passage.is_held & self._is_piece)

    def begin(self, totals: Totals, to_ends: bool) -> None:
        """Works out the means over the stretch, or its ends, in the slots that nobody arrives in."""
        stretch, is_held = self._stretch, self.passage.is_held
        born = self._newborn(totals, stretch.when)
        is_held[0] = is_held[0] or self.receives or born.any()
        self._is_chosen, values = is_held & self._is_piece, self.sums.on_cells(totals) | self._known
        if self.survivors is not None:
            self.survivors[:] = 0
            # They arrive evenly, so to the sums they leave evenly. A total of both ends then counts each of them once.
            values |= {} if to_ends else {ENDING[1]: 0.0, ENDING[2]: 1.0}
        if to_ends not in self._bound:
            self._bound[to_ends] = self._bind(values, to_ends)
        bound = self._bound[to_ends].update(values)
        for each in self.taken.values() if to_ends else ():
            each[~self._is_chosen] = 0
        if not (to_ends or self._keeps_means):
            self.sums.gather(self._named_means, self._is_chosen, bound)
        elif not self.receives:
            bound(self._cells(self._is_chosen.tobytes()))
        elif self._is_chosen[1:].any():
            bound(self._cells(b"\0" + self._is_chosen[1:].tobytes()))
        for key, rows in self._counted_births.items() if to_ends else ():
            self._counts[key][:] += stretch.span * born[rows, 0, 0].sum(axis=0)

    def finish(self, to_ends: bool) -> None:
        """The youngest slot, which takes in the `arrivals` so far."""
        if self.receives:
            self._bound[to_ends](self._cells(b"\1"))
            for each in self.arrivals.values():
                each[:] = 0

    def gather_means(self, for_sums: bool) -> None:
        if self._keeps_means:
            self._means[:, ~self._is_chosen] = 0
            if for_sums:
                self.sums.gather(self._named_means, self._is_chosen)

    def check_rates(self) -> None:
        for key, least in self._least.items():
            if not least.min() >= 0:
                for each in self._least.values():
                    each[:] = 0
                raise NegativeRate(key)

    def gather_instant(self, step: int, when: When, within_step: bool) -> None:
        """For a `census` as that step opens, or within it."""
        self._counted_on = self.cohorts.means if within_step else self._instants
        cells = self._counted_on.cells
        self._is_counted = self.passage.is_held & self._widths(cells, step % len(cells.width))[1]
        self.sums.take(cells, step, when)
        self.sums.gather(self.contents, self._is_counted)

    def census(self, step: int, when: When, totals: Totals, by_slot: bool) -> tuple[Array, dict[str, Array], float]:
        """Each compartment by node, the incidence by the population that it is of, and the least content of any piece.

        The incidence is (slots, nodes) if it is `by_slot`, and has one row otherwise. The next call overwrites them.
        """
        means, census, count = self._counted_on, self._census, len(self.names)
        phase = [step % len(means.cells.width)]
        width, is_piece = self._widths(means.cells, phase[0])
        incidence = self._incidence if by_slot else census[count:-1, None]
        values = self.sums.on_cells(totals) | means.for_program(self._counting, when, phase) | {SIZE: width}
        census[:-1], census[-1], incidence[:] = 0, np.inf, 0
        if ("census", by_slot) not in self._bound:
            targets = [*census[:count], *incidence, census[-1]]
            fixed = self._rows("start", self.contents) | {("count", k): each for k, each in enumerate(targets)}
            self._bound["census", by_slot] = Bound(
                self._counting, values | fixed, targets, self.passage.state.shape[1:]
            )
        self._bound["census", by_slot].update(values)(self._cells(self._is_counted.tobytes()))
        by_home = dict(zip(self._infected_homes, incidence, strict=True))
        for home, rows in self._infected_births.items():
            by_home[home][is_piece.argmax() * by_slot] += self._newborn(totals, when)[rows, 0, 0].sum(axis=0)
        has_gaps = self._is_counted.tobytes() != is_piece.tobytes()
        return census[:count], by_home, min(float(census[-1].min()), 0.0 if has_gaps else np.inf)

    def _newborn(self, totals: Totals, when: When) -> Array:
        """They are worked out once if they follow neither time nor the hosts."""
        if self._births_vary or not self._has_born:
            values = self.sums.at_birth(totals) | self._replacement
            self._born[:], self._has_born = self.cohorts.newborn(self._births, values, when) * self._open, True
        return self._born

    def _bind(self, values: Mapping[Any, Any], to_ends: bool) -> Bound:
        about = self._named_means if to_ends else self.contents
        counts = [self._counts[key] for key in self._counted if to_ends]
        counts += self.taken.values() if to_ends else ()
        fixed = self._rows("start", self.contents) | self._rows("about", about) | self._rows("least", self._least)
        fixed |= self._rows("born", dict(zip(self.names, self._born, strict=True))) | {YOUNGEST: self._is_youngest}
        fixed |= self._rows("open", dict(zip(self.names, self._open, strict=True)))
        fixed |= self._rows("arrivals", {**self.arrivals, **self._sent}) | self._rows("counts", self._counts)
        own = self.contents if to_ends else self._named_means
        survivors = {} if self.survivors is None else {SURVIVORS: self.survivors}
        outputs = [*own.values(), *self._sent.values(), *survivors.values(), *counts, *self._least.values()]
        return Bound(self._stages[to_ends], {**values, **fixed, **survivors}, outputs, self.passage.state.shape[1:])

    @staticmethod
    def _rows(part: str, arrays: Mapping[str, Array]) -> dict[Any, Any]:
        return {(part, name): each for name, each in arrays.items()}

    @cached_property
    def _incidence(self) -> Array:
        return np.zeros((len(self._infected_homes), *self.passage.state.shape[1:]))

    def _inflows(self) -> dict[str, Formula]:
        """Those who arrive at age 0 meet its pulses, as the newborn do."""
        inflows = {name: symbol(SPAN) * symbol(YOUNGEST) * symbol(("born", name)) for name in self.names}
        if self.receives:
            arriving: dict[Flow | Pulse, Formula] = {
                Flow("", name, ONE): symbol(("arrivals", name)) for name in self.arrivals
            }
            pulsed = births(replace(self._model, newborn=None, arrivals=arriving))
            for name in self.names:
                arrived = substitute([pulsed[name]], {symbol(REPLACEMENT): 0.0})[0]
                inflows[name] = inflows[name] + symbol(YOUNGEST) * symbol(("open", name)) * arrived
        return inflows

    @cached_property
    def _stages(self) -> list[Program]:
        """For the means, and for the ends."""
        about = {name: symbol(("about", name)) for name in self.names if self._has_age}
        whole, densities = at_densities(self._equations, about), _densities(about)
        inner = {ends: rate for ends, rate in whole.gains.items() if ends[1] in self.names}
        equations = replace(whole, gains=inner).within(self.names)
        step, checks = FlowStep(equations, self._inflows()), running_minima(watched(equations, []))
        survivors = [_end_the_stay(step, equations)] if self.passage.block.clock else []
        # The very products that the sources lose, so that nobody is lost between two blocks or missed by a count.
        moved = {ends: symbol(SPAN) * rate * step.means[ends[1]] for ends, rate in inner.items()}
        sent = [
            symbol(("arrivals", name)) + total(each for (target, _), each in moved.items() if target == name)
            for name in self._sent
        ]

        def taking(flow: Flow) -> Formula:
            rate = substitute([flow_rate(self._model, flow, self._extinction)], densities)[0]
            return symbol(SPAN) * rate * step.means[flow.source]

        counts = [symbol(("counts", key)) + total(map(taking, each)) for key, each in self._counted.items()]
        counts += map(taking, self.taken)
        means, ends = ([each[name] for name in self.names] for each in (step.means, step.ends))
        return [Program([*means, *sent, *survivors, *checks]), Program([*ends, *sent, *survivors, *counts, *checks])]

    @cached_property
    def _counting(self) -> Program:
        """Adds a piece to the total of each compartment and to each incidence, and keeps the least content."""
        contents = {name: symbol(("start", name)) for name in self.names}
        incidence = [
            total(
                flow_rate(self._model, flow, self._extinction) * contents[flow.source]
                for flow in self._infections.get(home, ())
            )
            for home in self._infected_homes
        ]
        added = [*contents.values(), *substitute(incidence, _densities(contents if self._has_age else {}))]
        least = reduce(partial(apply, "minimum"), contents.values(), symbol(("count", len(added))))
        return Program([*(symbol(("count", k)) + each for k, each in enumerate(added)), least])


def _end_the_stay(step: FlowStep, equations: FlowEquations) -> Formula:
    """Takes those whose stay ends out of a clock's step, and returns its survivors with them.

    Until they leave they meet the other flows as all do, so the content still falls by its mean times the loss.
    """
    (name,), (share, after, over) = equations.names, map(symbol, ENDING)
    leaving, loss = share * symbol(("start", name)), symbol(SPAN) * equations.losses[name]
    (waited, waiting, _), (_, first, second) = weights(after * loss), weights(over * loss)
    step.means[name] = (1 - share) * step.means[name] + leaving * (after * waiting + waited * over * second)
    step.ends[name] = (1 - share) * step.ends[name]
    return symbol(SURVIVORS) + leaving * waited * first


def _densities(contents: Mapping[str, Formula]) -> dict[Formula, Term]:
    return {symbol(name): each / symbol(SIZE) for name, each in contents.items()}
