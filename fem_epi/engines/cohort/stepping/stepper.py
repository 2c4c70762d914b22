"""Steps all blocks through time: half a step of movement, the flows, and half a step of movement.

The flows are taken twice. With the sums as the step opens they give the mean over the step, and with the sums of that
mean they give its end. Each time the older cohorts go first, since nobody arrives among them. Then come all the
compartments without age together, and last the youngest cohorts. So whoever leaves one block flows into another within
the same step. Only those who join a youngest cohort and leave it again at once, who are of order dt², wait for its end.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.cells import When
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse, alternatives
from fem_epi.engines.cohort.stepping.counts import CohortCounts, Slots
from fem_epi.engines.cohort.stepping.flows import BlockFlows, Way, without_tallies
from fem_epi.engines.cohort.stepping.passage import NEXT, Lump, Passage
from fem_epi.engines.cohort.stepping.sides import AFTER, BEFORE, StepSides
from fem_epi.engines.cohort.stepping.snapshot import BlockSnapshot, CohortSnapshot
from fem_epi.engines.cohort.stepping.sums import BlockSums, StepSums, Totals
from fem_epi.engines.cohort.stepping.times import StepTimes, Stretch
from fem_epi.kernels.compiling.compiler import aligned
from fem_epi.models.compartments.system import Flow, Pulse


class Census(NamedTuple):
    """Each compartment and then each population's incidence, by node; and the least content of any piece."""

    columns: Array
    smallest: float


class CohortStepper:
    """Its `contents` are those of each compartment's pieces at an instant, as (slots, nodes). `load` sets them.

    If it `repeats`, rates are those of the first period and there are no single pulses. `totals` are the sums' in the
    last step, and `counts` has a row by node for each key of the `ways`, with those who took them in that step. A run
    has an `end_time`, and also the `sides` of that step's jumps and pulses. `replacement` has each block's default
    births. The sides have the incidence only if the run `is_compared` with others.
    """

    is_compared = True

    def __init__(
        self,
        community: Community,
        replacement: Sequence[Array],
        repeats: bool,
        extinction: float | None = None,
        end_time: float = 0.0,
        ways: Mapping[str, Collection[Way]] | None = None,
    ) -> None:
        self.community, self._model = community, without_tallies(community.model)
        model, self._times, nodes = self._model, StepTimes(community, repeats, end_time), len(community.mass)
        self._passages = [Passage(each, self._times) for each in community.blocks]
        self._passage_of = {name: each for each in self._passages for name in each.names}
        self._clocks = [each for each in self._passages if each.block.clock]
        default = {
            each.block.population.name: births
            for each, births in zip(self._passages, replacement, strict=True)
            if each.block.population.compartments[0] in each.names
        }
        groups = [[each for each in self._passages if not each.block.max_age]]
        groups += [[each] for each in self._passages if each.block.max_age]
        self._flows = [BlockFlows(model, each, default, bool(extinction)) for each in groups if each]
        rows = {name: row for each in self._flows for name, row in each.contents.items()}
        self.contents = {name: rows[name] for name in model.compartments}
        self._arrivals = {name: row for each in self._flows for name, row in each.arrivals.items()}
        self._ways = ways or {}
        self._counting = aligned(len(self._ways), nodes, by_rows=True)
        self._count_of = dict(zip(self._ways, self._counting, strict=True))
        read = set[object]().union(*(each.read for each in self._flows))
        for each in self._flows:
            sums = BlockSums(each.cohorts, each.names, each.read, read, repeats, extinction)
            each.join(sums, self._arrivals, self._ways, self._count_of)
        self._sums = StepSums(community.model, [each.sums for each in self._flows], read, extinction)
        self._reads_own_state = any(each.reads_own_state for each in self._flows)
        self._columns = [_as_index([model.compartments.index(name) for name in each.names]) for each in self._flows]
        self._incidence_column = {name: len(self.contents) + k for k, name in enumerate(model.populations)}
        self.totals: Totals = {}
        self._declared: CohortCounts | None = None
        self._weight = 1.0
        self.counts, self.sides = np.zeros_like(self._counting), list[Array]()

    @property
    def state(self) -> Array:
        """A copy of the `contents`, one below the other."""
        return self.packed(self.contents)

    @property
    def counts_so_far(self) -> Array:
        """Within a step."""
        return np.asarray(self.counts + self._weight * self._counting)

    def count_in(self, declared: CohortCounts) -> None:
        """It is told of all who take its ways, and watches each stretch and each timed pulse."""
        self._declared = declared
        for flows in self._flows:
            flows.itemise(declared.ways)
        for passage in self._passages:
            passage.on_age_pulse = lambda pulse, hosts, step: declared.add(
                pulse, hosts, pulse.at, step * self._times.dt
            )

    def packed(self, contents: Mapping[str, Array]) -> Array:
        """As the `state`. A compartment that is not among those contents is empty."""
        rows = [contents[name] if name in contents else np.zeros_like(each) for name, each in self.contents.items()]
        return np.concatenate(rows)

    def load(self, state: Array | Mapping[str, Array]) -> None:
        """Contents by name, or as the `state` has them."""
        rows = self.packed(state) if isinstance(state, Mapping) else state.reshape(-1, state.shape[-1])
        first = 0
        for each in self.contents.values():
            each[:], first = rows[first : first + len(each)], first + len(each)
        for passage in self._passages:
            passage.find_held()

    def advance(self, step: int, totals: Mapping[str, Array] | None = None) -> None:
        """From the instant that opens that step to the next. With `totals` for the sums, those are not worked out."""
        times, passages, timed_pulses = self._times, self._passages, self._times.timed_pulses(step)
        marks = self._declared.marks if self._declared else np.empty(0)
        stretches, dt, orders = times.during(step, marks), times.dt, alternatives(timed_pulses)
        is_eventful = not times.repeats and (timed_pulses or any(each.jump for each in stretches))
        sides = StepSides(partial(self._within, step) if is_eventful else None, self._by_node, step * dt, dt)
        self.counts, self._now = np.zeros(self._counting.shape), (step + 0.5) * dt

        def pulse(chosen: list[TimedPulse], weight: float, closing: bool) -> None:
            for late, together in groupby(chosen, lambda each: each.late):
                sides.add((step + late) * dt, weight, BEFORE)
                for each in together:
                    with self._watch(*[(step + late) * dt] * 2):
                        self._pulse(each, closing)
                sides.add((step + late) * dt, weight, AFTER)

        def through(weight: float, mark: float) -> None:
            self._weigh(weight)
            sides.shift(0, weight)
            self._hand_over([lump for each in passages for lump in each.open(step)])
            sides.shift(0, -weight)
            if timed_pulses:
                pulse([each for each in timed_pulses if each.late <= mark], weight, False)
            for passage in passages:
                passage.move(step, 0)
            for stretch in stretches:
                with self._watch((step + stretch.opens) * dt, (step + stretch.closes) * dt):
                    # Given totals are means over the whole step.
                    self._flow(step, stretch, totals if len(stretches) == 1 else None)
                if stretch.jump:
                    sides.add(stretch.jump, weight, BEFORE, AFTER)
            for passage in passages:
                passage.move(step, 1)
            if timed_pulses:
                pulse([each for each in timed_pulses if each.late > mark], weight, True)
            sides.shift(1, -weight)
            self._add_counts(weight)

        self._counting[:] = 0
        if len(orders) == 1:
            through(*orders[0])
        else:
            start, mixture = self.state, np.zeros(1)
            for weight, mark in orders:
                self.load(start)
                through(weight, mark)
                mixture = mixture + weight * self.state
            self.load(mixture)
        self._weigh(1.0)
        for passage in passages:
            passage.age(step + 1)
        if lumps := [lump for each in passages for lump in each.close(step + 1)]:
            self._hand_over(lumps, step + 1)
            self._add_counts(1.0)
        sides.shift(1, 1.0)
        self.sides = sides.rows(self.community.mass)

    def census(self, step: int) -> Census:
        """As that step opens."""
        when = self._times.instant(step)
        with self._at_instant(step):
            return self._summed(self._counted(step, when), step, when)

    def snapshot(self, step: int) -> CohortSnapshot:
        """At the instant that opens that step."""
        parts, when = [], self._times.instant(step)
        with self._at_instant(step):
            for flows, (_, incidence, _) in zip(self._flows, self._counted(step, when, by_slot=True), strict=True):
                cells = flows.cohorts.grid.instants.at([step % flows.cohorts.grid.stride])
                slots = cells.width[0].nonzero()[0]
                edges = np.append(cells.lower[0, slots, 0], cells.upper[0, slots[-1], 0])
                contents = {name: each[slots] for name, each in flows.contents.items()}
                incidence = {home: each[slots] for home, each in incidence.items()}
                parts.append(BlockSnapshot(flows.cohorts, edges, contents, incidence))
            return CohortSnapshot(self._model, parts, list(self._infected_by_exits(step, when)))

    def _pulse(self, timed_pulse: TimedPulse, closing: bool) -> None:
        pulse, source = timed_pulse.pulse, self._passage_of[timed_pulse.pulse.source]
        moved, grid = source.pulse(timed_pulse), source.cohorts.grid
        self._count(lump := Lump(pulse, moved.sum(axis=0)))
        if self._declared and pulse in self._declared.ways:
            cells = grid.cells_at(timed_pulse.late)
            self._declared.add(pulse, moved, Slots(cells, timed_pulse.step % len(cells.width)), timed_pulse.time)
        if pulse.target and pulse.target not in source.names:
            self._passage_of[pulse.target].enter(pulse.target, lump.hosts, timed_pulse.step, closing)

    def _hand_over(self, lumps: Iterable[Lump], next_step: int | None = None) -> None:
        """To the cohorts that are born in this step, which have aged if it has closed before the `next_step`."""
        for lump in lumps:
            self._count(lump)
            if self._declared and isinstance(lump.way, Flow):
                self._declared.add(lump.way, lump.hosts, 0.0, self._now)
            if (name := lump.way.target) is not None:
                target = self._passage_of[name]
                target.add(name, lump.hosts, 0 if next_step is None else target.youngest(next_step))

    def _watch(self, start: float, end: float) -> AbstractContextManager[None]:
        return self._declared.watch(start, end) if self._declared else nullcontext()

    def _weigh(self, weight: float) -> None:
        self._weight = weight
        if self._declared:
            self._declared.weight = weight

    def _count(self, lump: Lump) -> None:
        for key, ways in self._ways.items():
            if lump.way in ways:
                self._count_of[key] += lump.hosts

    def _infects(self, way: Flow | Pulse) -> str | None:
        """The population whose new infections take that way, if any do."""
        return self._model.home(way.target).name if way.target and self._model.infects(way) else None

    def _add_counts(self, weight: float) -> None:
        self.counts += weight * self._counting
        self._counting[:] = 0

    def _flow(self, step: int, stretch: Stretch, given: Mapping[str, Array] | None) -> None:
        is_gathered = self._sums.is_needed and not given
        for flows in self._flows:
            flows.prepare(step, stretch)
            if is_gathered:
                flows.gather_start()
        self.totals = self._sums.given(given) if given else self._sums.totals()
        if is_gathered or self._reads_own_state:
            self._stage(step, stretch, to_ends=False)
            for flows in self._flows:
                flows.gather_means(is_gathered)
            self.totals = self._sums.totals() if is_gathered else self.totals
        self._stage(step, stretch, to_ends=True)
        for flows in self._flows:
            flows.check_rates()
        for clock in self._clocks:
            clock.let_go(stretch)

    def _stage(self, step: int, stretch: Stretch, to_ends: bool) -> None:
        declared, time = (
            self._declared if to_ends else None,
            (step + (stretch.opens + stretch.closes) / 2) * self._times.dt,
        )
        for each in self._arrivals.values():
            each[:] = 0
        for flows in self._flows:
            flows.begin(self.totals, to_ends)
        for flows in self._flows:
            for lump in () if flows.survivors is None else flows.passage.exits(flows.survivors, stretch.when):
                if lump.way.target:
                    self._arrivals[lump.way.target] += lump.hosts
                if to_ends:
                    self._count(lump)
                if declared:
                    declared.add(lump.way, lump.hosts, 0.0, time)
        for flows in self._flows:
            if declared and declared.at_birth.intersection(flows.names):
                declared.add_at_birth(flows.entering(self.totals), time)
            flows.finish(to_ends)
            cells = flows.cohorts.grid.cells
            for flow, hosts in flows.taken.items() if declared else ():
                declared.add(flow, hosts, Slots(cells, step % len(cells.width)), time)  # type: ignore[union-attr]
        for name, late in self._arrivals.items() if to_ends else ():
            self._passage_of[name].add(name, late)

    def _by_node(self) -> Array:
        return np.array([each.sum(axis=0) for each in self.contents.values()])

    def _at_instant(self, step: int) -> AbstractContextManager[Any]:
        return _as_aged([each for each in self._passages if each.youngest(step) and each.is_held[0]], 0)

    def _within(self, step: int, time: float) -> Array:
        """The columns of a `Census` within that step, with the rates of that time."""
        with _as_aged([each for each in self._passages if each.block.max_age and each.is_held[NEXT]], NEXT):
            if not self.is_compared:
                contents = self._by_node()
                return np.vstack([contents, np.full((len(self._incidence_column), contents.shape[1]), np.nan)])
            return self._summed(self._counted(step, When(time), within_step=True), step, When(time)).columns

    def _counted(self, step: int, when: When, within_step: bool = False, by_slot: bool = False) -> list[Any]:
        """The `census` of each block."""
        for flows in self._flows:
            flows.gather_instant(step, when, within_step)
        totals = self._sums.totals()
        return [each.census(step, when, totals, by_slot) for each in self._flows]

    def _summed(self, counted: Sequence[Any], step: int, when: When) -> Census:
        columns = np.zeros((len(self.contents) + len(self._incidence_column), len(self.community.mass)))
        for rows, (contents, incidence, _) in zip(self._columns, counted, strict=True):
            columns[rows] = contents
            for home, each in incidence.items():
                columns[self._incidence_column[home]] += each[0]
        for home, each in self._infected_by_exits(step, when):
            columns[self._incidence_column[home]] += each
        return Census(columns, min(each[2] for each in counted))

    def _infected_by_exits(self, step: int, when: When) -> Iterable[tuple[str, Array]]:
        """The incidence at the ends of fixed stays, each with its population."""
        for clock in self._clocks:
            assert clock.block.clock
            if any(map(self._infects, clock.block.clock.exits)):
                for lump in clock.exits(clock.outflow(step), when):
                    if home := self._infects(lump.way):
                        yield home, lump.hosts


def _as_aged(passages: Sequence[Passage], slot: int) -> AbstractContextManager[Any]:
    if not passages:
        return nullcontext()
    stack = ExitStack()
    for each in passages:
        stack.enter_context(each.as_aged(slot))
    return stack


def _as_index(rows: list[int]) -> slice | Array:
    """A slice is the quicker, where they are adjacent."""
    return slice(rows[0], rows[-1] + 1) if rows == list(range(rows[0], rows[-1] + 1)) else np.array(rows)
